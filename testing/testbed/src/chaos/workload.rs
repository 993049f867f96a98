//! The clients that keep a cluster busy, and write down all that they ask and are told.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use bytes::Bytes;
use fastrand::Rng;
use futures::StreamExt;
use parking_lot::Mutex;
use suprabft_client::{BlockRef, Client, Error, Genesis, Receipt, TxId, Verdict, Wait, kv::Entry};
use suprabft_kv::answer;
use tokio::{task::JoinSet, time::sleep};

use super::{Answer, History, Operation, Submission, judge::RECOVERY_LIMIT, requests::Draw};
use crate::Cluster;

pub struct Recorder {
    pub history: Mutex<History>,
    start: Instant,
    counter: AtomicU64,
    finished: AtomicBool,
}

impl Default for Recorder {
    fn default() -> Self {
        Self {
            history: Mutex::default(),
            start: Instant::now(),
            counter: 0.into(),
            finished: false.into(),
        }
    }
}

fn committed(Receipt { height, index, block, .. }: Receipt) -> Answer {
    Answer::Committed { height, index, block }
}

impl Recorder {
    pub fn now(&self) -> Duration {
        self.start.elapsed()
    }

    pub fn finish(&self) {
        self.finished.store(true, Relaxed);
    }

    /// A transaction that has not been sent before.
    pub fn fresh(&self, bytes: usize) -> Bytes {
        format!("{:<bytes$}", self.counter.fetch_add(1, Relaxed)).into()
    }

    fn record(&self, id: TxId, began: Duration, answer: Answer) {
        let submission = Submission { id, began, ended: self.now(), answer };
        self.history.lock().submissions.push(submission);
    }

    pub async fn submit(&self, client: &Client, data: Bytes) -> Result<Receipt, Error> {
        let id = TxId::of(&data);
        let began = self.now();
        let result = client.submit(data).await;
        self.record(id, began, result.clone().map_or(Answer::None, committed));
        result
    }

    async fn submit_no_wait(&self, client: &Client) {
        let data = self.fresh(200);
        let began = self.now();
        let answer =
            client.submit_no_wait(data.clone()).await.map_or(Answer::None, |_| Answer::Accepted);
        self.record(TxId::of(&data), began, answer);
    }

    async fn stream(&self, client: &Client) {
        let all: Vec<_> = (0..100).map(|_| self.fresh(512)).collect();
        let began = self.now();
        let mut answers = client.submit_stream(futures::stream::iter(all.clone()), Wait::Committed);
        for data in all {
            let answer = match answers.next().await {
                Some(Ok(suprabft_client::Answer {
                    verdict: Verdict::Committed(receipt), ..
                })) => committed(receipt),
                _ => Answer::None,
            };
            self.record(TxId::of(&data), began, answer);
        }
    }

    async fn read(&self, client: &Client) {
        if let Ok(block) = client.block(BlockRef::Latest).await {
            self.history.lock().reads.push((block.height, block.digest));
        }
    }

    /// Returns an entry that it has read, if any.
    async fn operate(
        &self,
        client: &Client,
        genesis: &Genesis,
        rng: &mut Rng,
        seen: Option<Entry>,
    ) -> Option<Entry> {
        let began = self.now();
        let request = Draw::at(began, rng).request(seen.as_ref());
        let transaction = request.to_transaction();
        let id = TxId::of(&transaction);
        let outcome = self.execute(client, genesis, transaction).await;
        let reply = outcome.clone().map(|outcome| (self.now(), outcome));
        self.history.lock().operations.push(Operation { id, request, began, reply });
        answer(Ok(outcome?)).ok()?.results.pop()?.entries.pop()
    }

    /// The client verifies the outcome. Its proof must say the same offline.
    async fn execute(
        &self,
        client: &Client,
        genesis: &Genesis,
        transaction: Bytes,
    ) -> Option<Bytes> {
        let (id, began) = (TxId::of(&transaction), self.now());
        let executed = client.execute(transaction).await.ok();
        self.record(id, began, executed.as_ref().map_or(Answer::None, |it| committed(it.0)));
        let (receipt, outcome) = executed?;
        let is_proved = match client.transaction_proof(id).await {
            Ok(proof) => proof.verify_outcome(genesis).is_ok_and(|(proven, executed)| {
                (proven.height, proven.index) == (receipt.height, Some(receipt.index))
                    && executed.is_some_and(|(_, proved)| proved == outcome)
            }),
            // It may be pruned by now.
            Err(_) => true,
        };
        if !receipt.verified || !is_proved {
            self.history.lock().incidents.push(format!("the outcome of {id} is not proved"));
        }
        outcome.ok()
    }
}

#[derive(Clone, Copy)]
enum Job {
    Submit,
    NoWait,
    Stream,
    Read,
    Kv,
}

/// Each job, with how many clients do it.
const CLIENTS: [(Job, usize); 5] =
    [(Job::Submit, 4), (Job::NoWait, 1), (Job::Stream, 1), (Job::Read, 1), (Job::Kv, 3)];

impl Job {
    async fn repeat(self, client: Client, genesis: Genesis, recorder: Arc<Recorder>, mut rng: Rng) {
        let longest_pause_ms = if matches!(self, Self::Stream) { 200 } else { 40 };
        let mut seen = None;
        while !recorder.finished.load(Relaxed) {
            match self {
                Self::Submit => {
                    _ = recorder.submit(&client, recorder.fresh(rng.usize(16..2000))).await
                }
                Self::NoWait => recorder.submit_no_wait(&client).await,
                Self::Stream => recorder.stream(&client).await,
                Self::Read => recorder.read(&client).await,
                Self::Kv => seen = recorder.operate(&client, &genesis, &mut rng, seen).await,
            }
            sleep(Duration::from_millis(rng.u64(..longest_pause_ms))).await;
        }
    }
}

pub fn start(cluster: &Cluster, recorder: &Arc<Recorder>, seed: u64) -> Result<JoinSet<()>> {
    let genesis = Genesis::read(cluster.genesis_path())?;
    let mut tasks = JoinSet::new();
    let mut nodes = cluster.indexes();
    for (job, count) in CLIENTS {
        for _ in 0..count {
            nodes.rotate_left(1);
            let listener = recorder.clone();
            let client = cluster
                .client_of(&nodes)?
                .timeout(RECOVERY_LIMIT)
                .on_lie(move |lie| listener.history.lock().incidents.push(lie.to_string()))
                .build()?;
            let rng = Rng::with_seed(seed.wrapping_add(tasks.len() as u64));
            tasks.spawn(job.repeat(client, genesis.clone(), recorder.clone(), rng));
        }
    }
    Ok(tasks)
}
