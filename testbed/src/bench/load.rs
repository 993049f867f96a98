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

    /// Transaction `n` goes through client `n % clients.len()`. What is still unsent a second after
    /// the end is given up.
    pub async fn apply(self, clients: &[Client]) -> Result<Tally> {
        let (start, lanes) = (Instant::now(), clients.len() as u64);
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

    fn pace(self, start: Instant, gates: &[watch::Sender<u64>]) {
        let (mut released, lanes) = (0, gates.len() as u64);
        while released < self.total() && !gates[0].is_closed() {
            let wait = self.due(released).saturating_sub(start.elapsed());
            std::thread::sleep(if self.due(1) < TICK { TICK } else { wait });
            released =
                self.total().min((start.elapsed().as_secs_f64() * self.rate as f64) as u64 + 1);
            for (lane, gate) in (0..).zip(gates) {
                let share = (released + lanes - 1 - lane) / lanes;
                gate.send_if_modified(|old| std::mem::replace(old, share) != share);
            }
        }
    }

    fn transactions(
        self,
        start: Instant,
        released: watch::Receiver<u64>,
    ) -> impl Stream<Item = Bytes> + use<> {
        let next = move |(mut released, made, mut rng): (
            watch::Receiver<u64>,
            u64,
            fastrand::Rng,
        )| async move {
            let due = *released.wait_for(|due| *due > made).await.ok()?;
            let count = (due - made).min(256.min(1 + (1 << 20) / self.size as u64));
            let mut random = vec![0; count as usize * self.size];
            rng.fill(&mut random);
            let random = Bytes::from(random);
            let chunk: Vec<_> = (0..count as usize)
                .map(|at| self.shape(random.slice(at * self.size..(at + 1) * self.size), &mut rng))
                .collect();
            let in_time = start.elapsed() < self.duration + Duration::from_secs(1);
            in_time.then(|| (futures::stream::iter(chunk), (released, made + count, rng)))
        };
        futures::stream::unfold((released, 0, fastrand::Rng::new()), next).flatten()
    }

    fn shape(&self, random: Bytes, rng: &mut fastrand::Rng) -> Bytes {
        if !self.kv {
            return random;
        }
        let key = format!("bench-{}", rng.u32(..1_000_000));
        Command::Put(key.into(), random).with_nonce(rng.u128(..).to_le_bytes())
    }

    async fn collect(
        self,
        client: Client,
        input: impl Stream<Item = Bytes> + Send + 'static,
        start: Instant,
        mut number: u64,
        lanes: u64,
    ) -> Result<Tally> {
        let mut answers = client.submit_stream(input, Wait::Committed).ready_chunks(16_384);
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
                ensure!(
                    client.outcomes(&receipts).await?.iter().all(Result::is_ok),
                    "a put failed"
                );
            }
            let now = start.elapsed();
            for Receipt { height, index, .. } in receipts {
                tally.latencies.record(now.saturating_sub(self.due(number)).as_micros() as u64)?;
                tally.positions.push((height as u32, index));
                tally.count(now.as_secs() as usize, 1);
                if now <= self.duration {
                    (tally.in_time, tally.last_height) = (tally.in_time + 1, height);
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
        other
            .by_second
            .iter()
            .enumerate()
            .for_each(|(second, receipts)| self.count(second, *receipts));
        self.in_time += other.in_time;
        self.last_height = self.last_height.max(other.last_height);
        self.positions.append(&mut other.positions);
        Ok(self.latencies.add(other.latencies)?)
    }
}
