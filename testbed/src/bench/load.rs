//! Open-loop load: each transaction is due at a set time, and is timed from then, sent or not.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use futures::{Stream, StreamExt, future::try_join_all};
use hdrhistogram::Histogram;
use suprabft_client::{Client, Receipt, Verdict, Wait, kv::Command};
use tokio::sync::watch;

/// The pacer wakes at most this often, and releases all that has fallen due.
const TICK: Duration = Duration::from_millis(1);
/// What is still unsent this long after the end is given up.
const GRACE: Duration = Duration::from_secs(1);
/// Transactions are made in chunks of at most this many, and about this size.
const CHUNK_TRANSACTIONS: usize = 256;
const CHUNK_BYTES: usize = 1 << 20;
const ANSWERS_AT_ONCE: usize = 16_384;
const KEYS: u32 = 1_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub rate: u64,
    pub size: usize,
    pub duration: Duration,
    /// Key-value puts, timed until replicas have agreed on their outcomes.
    pub kv: bool,
}

pub struct Tally {
    /// In microseconds.
    pub latencies: Histogram<u64>,
    /// Receipts in each second.
    pub by_second: Vec<u64>,
    /// Receipts before the duration was over.
    pub in_time: u64,
    /// Height and index of each receipt.
    pub positions: Vec<(u32, u32)>,
    /// The height of the last receipt that came in time.
    pub last_height: u64,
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
        let streams = (0..).zip(clients).zip(released).map(|((lane, client), released)| {
            let input = self.transactions(start, released);
            tokio::spawn(self.collect(client.clone(), input, start, lane, lanes))
        });
        let mut tallies = try_join_all(streams).await?.into_iter();
        let mut sum = tallies.next().expect("there is a client")?;
        for tally in tallies {
            sum.merge(tally?)?;
        }
        sum.positions.sort_unstable();
        ensure!(sum.positions.is_sorted_by(|a, b| a < b), "two transactions got the same position");
        Ok(sum)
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
        let key = format!("bench-{}", rng.u32(..KEYS));
        Command::Put(key.into(), random).with_nonce(rng.u128(..).to_le_bytes())
    }

    /// The client's transactions are those from `number` on, in steps of `lanes`.
    async fn collect(
        self,
        client: Client,
        input: impl Stream<Item = Bytes> + Send + 'static,
        start: Instant,
        mut number: u64,
        lanes: u64,
    ) -> Result<Tally> {
        let mut answers =
            client.submit_stream(input, Wait::Committed).ready_chunks(ANSWERS_AT_ONCE);
        let latencies = Histogram::new(3)?;
        let mut tally =
            Tally { latencies, by_second: vec![], in_time: 0, positions: vec![], last_height: 0 };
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
            for Receipt { height, index, .. } in receipts {
                tally.latencies.record(now.saturating_sub(self.due(number)).as_micros() as u64)?;
                tally.positions.push((height as u32, index));
                tally.count(now.as_secs() as usize, 1);
                if now <= self.duration {
                    tally.in_time += 1;
                    tally.last_height = height;
                }
                number += lanes;
            }
        }
        Ok(tally)
    }
}

impl Tally {
    fn count(&mut self, second: usize, receipts: u64) {
        self.by_second.resize(self.by_second.len().max(second + 1), 0);
        self.by_second[second] += receipts;
    }

    fn merge(&mut self, mut other: Self) -> Result<()> {
        for (second, receipts) in other.by_second.iter().enumerate() {
            self.count(second, *receipts);
        }
        self.in_time += other.in_time;
        self.last_height = self.last_height.max(other.last_height);
        self.positions.append(&mut other.positions);
        Ok(self.latencies.add(other.latencies)?)
    }
}
