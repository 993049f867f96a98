//! An application that we did not write: the example `kvstore_38` of `tower-abci`. `make test-abci`
//! builds it, and runs this with its path in `KVSTORE`.

use std::{
    path::PathBuf,
    process::Stdio,
    sync::{Arc, Mutex},
};

use tendermint_proto::v0_38::abci::{Request, Response, request::Value as Asked};
use tokio::{
    net::{UnixListener, UnixStream},
    process::{Child, Command},
    sync::oneshot,
};

use super::wire::{read, write};
use crate::support::{Net, bounded, eventually};

const VICTIM: usize = 3;
const STAGES: [&str; 7] =
    ["Info", "InitChain", "CheckTx", "ProcessProposal", "FinalizeBlock", "Commit", "Query"];

fn start_kvstore(socket: PathBuf) -> Child {
    _ = std::fs::remove_file(&socket);
    let mut command = Command::new(std::env::var("KVSTORE").expect("run `make test-abci`"));
    command.arg("--uds").arg(socket).stdout(Stdio::null()).stderr(Stdio::null());
    command.kill_on_drop(true).spawn().unwrap()
}

/// Where the tap holds a call for good: before the application has it, or after it has answered.
struct Trap {
    stage: &'static str,
    is_after: bool,
    sprung: oneshot::Sender<()>,
}

/// What passes between the victim and its application.
#[derive(Default)]
struct Tap {
    trap: Option<Trap>,
    /// How often the application has been started anew.
    run: u32,
    /// The height of each block that this run of the application has committed.
    committed: Vec<i64>,
    finalized: Option<i64>,
}

impl Tap {
    fn springs(&mut self, stage: &str, is_after: bool) -> bool {
        let trap = self.trap.take_if(|trap| (trap.stage, trap.is_after) == (stage, is_after));
        trap.is_some_and(|trap| trap.sprung.send(()).is_ok())
    }
}

async fn pass_on(mut replica: UnixStream, behind: PathBuf, tap: Arc<Mutex<Tap>>) -> Option<()> {
    let mut application = UnixStream::connect(behind).await.ok()?;
    let run = tap.lock().unwrap().run;
    loop {
        let request: Request = read(&mut replica).await?;
        let asked = request.value.clone()?;
        let stage = format!("{asked:?}").split('(').next()?.to_owned();
        if tap.lock().unwrap().springs(&stage, false) {
            break;
        }
        write(&mut application, &request).await?;
        let response: Response = read(&mut application).await?;
        {
            let mut tap = tap.lock().unwrap();
            match asked {
                _ if tap.run != run => {}
                Asked::FinalizeBlock(block) => tap.finalized = Some(block.height),
                Asked::Commit(_) => {
                    let height = tap.finalized.take().unwrap_or(-1);
                    tap.committed.push(height);
                }
                _ => {}
            }
            if tap.springs(&stage, true) {
                break;
            }
        }
        write(&mut replica, &response).await?;
    }
    // Until either is killed.
    let replica_ends = async { while read::<Request>(&mut replica).await.is_some() {} };
    tokio::select! {
        () = replica_ends => None,
        _ = read::<Response>(&mut application) => None,
    }
}

struct Rig {
    net: Net,
    behind: PathBuf,
    application: Child,
    replica: Child,
    tap: Arc<Mutex<Tap>>,
}

impl Rig {
    fn assert_each_block_once(&self) {
        let committed = self.tap.lock().unwrap().committed.clone();
        assert!(committed.iter().copied().eq(1..=committed.len() as i64), "{committed:?}");
    }

    async fn restart(&mut self, application: bool, replica: bool) {
        if replica {
            self.replica.kill().await.unwrap();
        }
        if application {
            self.application.kill().await.unwrap();
            self.assert_each_block_once();
            self.tap.lock().unwrap().run += 1;
            self.tap.lock().unwrap().committed.clear();
            self.application = start_kvstore(self.behind.clone());
        }
        if replica {
            self.replica = self.net.spawn_replica(VICTIM);
        }
    }

    async fn kill_at(
        &mut self,
        stage: &'static str,
        is_after: bool,
        (application, replica): (bool, bool),
        key: &str,
    ) {
        let (sprung, has_sprung) = oneshot::channel();
        self.tap.lock().unwrap().trap = Some(Trap { stage, is_after, sprung });
        if matches!(stage, "Info" | "InitChain") {
            self.restart(true, false).await;
        }
        let (client, transaction) = (self.net.at(&[VICTIM, 0]), format!("{key}=done"));
        let work = tokio::spawn(async move {
            client.submit(transaction).await.unwrap();
            client.query("any").await.unwrap().unwrap();
        });
        if stage == "Query" {
            let client = self.net.at(&[VICTIM]);
            tokio::spawn(async move { client.query("any").await });
        }
        bounded(has_sprung).await.unwrap();
        self.restart(application, replica).await;
        bounded(work).await.unwrap();
        self.net.await_answer(VICTIM, key, "done").await;
        self.assert_each_block_once();
    }
}

#[tokio::test]
#[ignore = "it needs the example of tower-abci"]
async fn every_block_takes_effect_once_whichever_is_killed_at_whichever_call() {
    let net = Net::planned_for_abci(&[("idle_interval", "200ms"), ("round_timeout", "300ms")]);
    let _others = [0, 1, 2].map(|node| start_kvstore(net.socket(node)));
    let (behind, tap) = (net.dir.join("behind.sock"), Arc::<Mutex<Tap>>::default());
    let (listener, target, shared) =
        (UnixListener::bind(net.socket(VICTIM)).unwrap(), behind.clone(), tap.clone());
    tokio::spawn(async move {
        while let Ok((replica, _)) = listener.accept().await {
            tokio::spawn(pass_on(replica, target.clone(), shared.clone()));
        }
    });
    let application = start_kvstore(behind.clone());
    net.up().await.unwrap();
    let replica = net.adopt(VICTIM, &mut net.replica(VICTIM)).await;
    let mut rig = Rig { net, behind, application, replica, tap };

    let mut keys = Vec::new();
    for stage in STAGES {
        for is_after in [false, true] {
            for victims in [(true, false), (false, true), (true, true)] {
                keys.push(format!("key-{}", keys.len()));
                rig.kill_at(stage, is_after, victims, &keys[keys.len() - 1]).await;
            }
        }
    }
    for key in keys {
        rig.net.await_answer(VICTIM, &key, "done").await;
    }
    // Its app hash is the number of its keys, and the replicas compare that.
    let last = rig.net.at(&[VICTIM]).execute("last=done").await.unwrap().0.height;
    eventually("it commits the last", async || {
        rig.tap.lock().unwrap().committed.len() as u64 >= last
    })
    .await;
    rig.assert_each_block_once();
    for node in rig.net.indexes() {
        assert!(
            !rig.net.log_of(node).contains("differs") && !rig.net.log_of(node).contains("diverged")
        );
    }
}
