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
use suprabft_client::{
    BlockRef, Client, Error, Receipt, TxId, Verdict, Wait,
    kv::{Command, Reply},
};
use suprabft_crypto::codec::Codec;
use tokio::{task::JoinSet, time::sleep};

use super::{Answer, History, Operation, Submission, judge::RECOVERY_LIMIT};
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
        let (id, began) = (TxId::of(&data), self.now());
        let result = client.submit(data).await;
        self.record(id, began, result.clone().map_or(Answer::None, committed));
        result
    }

    async fn submit_no_wait(&self, client: &Client) {
        let (data, began) = (self.fresh(200), self.now());
        let answer =
            client.submit_no_wait(data.clone()).await.map_or(Answer::None, |_| Answer::Accepted);
        self.record(TxId::of(&data), began, answer);
    }

    async fn stream(&self, client: &Client) {
        let (all, began): (Vec<_>, _) = ((0..100).map(|_| self.fresh(512)).collect(), self.now());
        let mut answers = client.submit_stream(futures::stream::iter(all.clone()), Wait::Committed);
        for data in all {
            match answers.next().await.and_then(Result::ok).map(|answer| answer.verdict) {
                Some(Verdict::Committed(receipt)) => {
                    self.record(TxId::of(&data), began, committed(receipt))
                }
                _ => self.record(TxId::of(&data), began, Answer::None),
            }
        }
    }

    async fn read(&self, client: &Client) {
        if let Ok(block) = client.block(BlockRef::Latest).await {
            self.history.lock().reads.push((block.height, block.digest));
        }
    }

    /// Few keys and values, so that operations collide; new keys now and then, so that checks stay short.
    async fn operate(&self, client: &Client, rng: &mut Rng) {
        let began = self.now();
        let key = Bytes::from(format!("{}-{}", began.as_secs() / 10, rng.u8(..2)));
        let [old, new] = [(); 2].map(|()| Bytes::from(rng.u8(..5).to_string()));
        let command = match rng.u8(..8) {
            0..2 => Command::Put(key, new),
            2..5 => Command::Get(key),
            5..7 => Command::Swap(key, Some(old), new),
            _ => Command::Delete(key),
        };
        let outcome = match self.submit(client, command.to_transaction()).await {
            Ok(receipt) => {
                client.outcomes(&[receipt]).await.ok().and_then(|mut all| all.pop()?.ok())
            }
            Err(_) => None,
        };
        let reply = outcome
            .and_then(|outcome| Reply::decode(outcome).ok())
            .map(|reply| (self.now(), reply));
        self.history.lock().operations.push(Operation { command, began, reply });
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

pub fn start(cluster: &Cluster, recorder: &Arc<Recorder>, seed: u64) -> Result<JoinSet<()>> {
    use Job::*;
    let (mut tasks, mut nodes) = (JoinSet::new(), cluster.indexes());
    for (number, job) in
        (0..).zip([Submit, Submit, Submit, Submit, NoWait, Stream, Read, Kv, Kv, Kv])
    {
        nodes.rotate_left(1);
        let (recorder, listener) = (recorder.clone(), recorder.clone());
        let builder = cluster.client_of(&nodes)?.timeout(RECOVERY_LIMIT);
        let client = builder
            .on_lie(move |lie| listener.history.lock().incidents.push(lie.to_string()))
            .build()?;
        let mut rng = Rng::with_seed(seed.wrapping_add(number));
        tasks.spawn(async move {
            while !recorder.finished.load(Relaxed) {
                match job {
                    Submit => {
                        drop(recorder.submit(&client, recorder.fresh(rng.usize(16..2000))).await)
                    }
                    NoWait => recorder.submit_no_wait(&client).await,
                    Stream => recorder.stream(&client).await,
                    Read => recorder.read(&client).await,
                    Kv => recorder.operate(&client, &mut rng).await,
                }
                sleep(Duration::from_millis(
                    rng.u64(..if matches!(job, Stream) { 200 } else { 40 }),
                ))
                .await;
            }
        });
    }
    Ok(tasks)
}
