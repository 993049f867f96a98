//! Open-loop load: each transaction is due at a set time, and is timed from then, sent or not.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use futures::{Stream, StreamExt, future::try_join_all};
use parking_lot::Mutex;
use suprabft_client::{Client, Receipt, Verdict, Wait};
use suprabft_kv::{Command, Request};
use tokio::sync::watch;

use super::tally::Tally;

/// The pacer wakes at most this often, and releases all that has fallen due.
const TICK: Duration = Duration::from_millis(1);
/// What is still unsent this long after the end is given up.
const GRACE: Duration = Duration::from_secs(1);
/// Transactions are made in chunks of at most this many, and about this size.
const CHUNK_TRANSACTIONS: usize = 256;
const CHUNK_BYTES: usize = 1 << 20;
const ANSWERS_AT_ONCE: usize = 16_384;
pub const KEYS: u32 = 1_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub rate: u64,
    pub size: usize,
    pub duration: Duration,
    /// Key-value puts, timed until their outcomes are verified.
    pub kv: bool,
}

impl Load {
    pub fn total(&self) -> u64 {
        (self.rate as f64 * self.duration.as_secs_f64()) as u64
    }

    fn due(&self, number: u64) -> Duration {
        Duration::from_secs_f64(number as f64 / self.rate as f64)
    }

    /// Transaction `n` goes through client `n % clients.len()`.
    pub async fn apply(self, clients: &[Client]) -> Result<Tally> {
        let start = Instant::now();
        let lanes = clients.len() as u64;
        let (gates, released): (Vec<_>, Vec<_>) = clients.iter().map(|_| watch::channel(0)).unzip();
        // A thread, since Tokio's timers round up to the millisecond, which would count as latency.
        std::thread::spawn(move || self.pace(start, &gates));
        let tally = Arc::new(Mutex::new(Tally::new(self.duration)?));
        let streams = (0..).zip(clients).zip(released).map(|((lane, client), released)| {
            let input = self.transactions(start, released);
            tokio::spawn(self.collect(client.clone(), input, start, (lane, lanes), tally.clone()))
        });
        for outcome in try_join_all(streams).await? {
            outcome?;
        }
        Ok(Arc::into_inner(tally).expect("all streams have ended").into_inner())
    }

    /// Puts each of the keys once, as fast as the cluster takes them.
    pub async fn fill_store(self, client: &Client) -> Result<()> {
        let mut rng = fastrand::Rng::new();
        let puts = futures::stream::iter(0..KEYS).map(move |key| {
            let mut value = vec![0; self.size];
            rng.fill(&mut value);
            put(key, value.into(), &mut rng)
        });
        let mut answers = client.submit_stream(puts, Wait::Committed);
        while let Some(answer) = answers.next().await {
            ensure!(matches!(answer?.verdict, Verdict::Committed(_)), "a put was not committed");
        }
        Ok(())
    }

    /// Each gate says how many of its client's transactions have fallen due.
    fn pace(self, start: Instant, gates: &[watch::Sender<u64>]) {
        let lanes = gates.len() as u64;
        let mut released = 0;
        while released < self.total() && !gates[0].is_closed() {
            let wait = self.due(released).saturating_sub(start.elapsed());
            std::thread::sleep(if self.due(1) < TICK { TICK } else { wait });
            let due = (start.elapsed().as_secs_f64() * self.rate as f64) as u64 + 1;
            released = due.min(self.total());
            for (lane, gate) in (0..).zip(gates) {
                let share = (released + lanes - 1 - lane) / lanes;
                gate.send_if_modified(|old| std::mem::replace(old, share) != share);
            }
        }
    }

    fn transactions(
        self,
        start: Instant,
        mut released: watch::Receiver<u64>,
    ) -> impl Stream<Item = Bytes> + use<> {
        let largest_chunk = CHUNK_TRANSACTIONS.min(1 + CHUNK_BYTES / self.size) as u64;
        let chunks = async_stream::stream! {
            let mut rng = fastrand::Rng::new();
            let mut made = 0;
            while let Ok(due) = released.wait_for(|due| *due > made).await.map(|due| *due) {
                if start.elapsed() >= self.duration + GRACE {
                    break;
                }
                let count = (due - made).min(largest_chunk);
                made += count;
                yield self.make(count as usize, &mut rng);
            }
        };
        chunks.flat_map(futures::stream::iter)
    }

    fn make(&self, count: usize, rng: &mut fastrand::Rng) -> Vec<Bytes> {
        let mut random = vec![0; count * self.size];
        rng.fill(&mut random);
        let mut random = Bytes::from(random);
        (0..count).map(|_| self.shape(random.split_to(self.size), rng)).collect()
    }

    fn shape(&self, random: Bytes, rng: &mut fastrand::Rng) -> Bytes {
        if !self.kv {
            return random;
        }
        put(rng.u32(..KEYS), random, rng)
    }

    /// The client's transactions are those from `number` on, in steps of `lanes`.
    async fn collect(
        self,
        client: Client,
        input: impl Stream<Item = Bytes> + Send + 'static,
        start: Instant,
        (mut number, lanes): (u64, u64),
        tally: Arc<Mutex<Tally>>,
    ) -> Result<()> {
        let mut answers =
            client.submit_stream(input, Wait::Committed).ready_chunks(ANSWERS_AT_ONCE);
        while let Some(answers) = answers.next().await {
            let receipts = answers.into_iter().map(|answer| match answer?.verdict {
                Verdict::Committed(receipt) => Ok(receipt),
                other => bail!("a transaction was not committed: {other:?}"),
            });
            let receipts = receipts.collect::<Result<Vec<Receipt>>>()?;
            if self.kv {
                let outcomes = client.outcomes(&receipts).await?;
                ensure!(outcomes.iter().all(Result::is_ok), "a put failed");
            }
            let now = start.elapsed();
            let mut tally = tally.lock();
            for receipt in receipts {
                tally.add(&receipt, self.due(number), now)?;
                number += lanes;
            }
        }
        Ok(())
    }
}

fn put(key: u32, value: Bytes, rng: &mut fastrand::Rng) -> Bytes {
    let put = Command::Put(format!("bench-{key}").into(), value);
    Request::Single(put, None).with_nonce(rng.u128(..).to_le_bytes())
}
