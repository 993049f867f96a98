//! What the receipts of a run add up to. It takes about a bit for each, so a run may last hours.

use std::{collections::BTreeMap, ops::Range, time::Duration};

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use suprabft_client::Receipt;

/// A run is also told in this many equal parts.
pub const PARTS: u32 = 120;

pub struct Tally {
    duration: Duration,
    /// In microseconds: of all, and of those that were due in each part of the run.
    pub latencies: Histogram<u64>,
    pub latencies_by_part: Vec<Histogram<u64>>,
    /// Receipts in each second.
    pub by_second: Vec<u64>,
    /// Receipts before the duration was over.
    pub in_time: u64,
    /// The height of the last receipt that came in time.
    pub last_height: u64,
    /// For each height, a bit for each index that a receipt has named.
    positions: BTreeMap<u64, Vec<u64>>,
}

impl Tally {
    pub fn new(duration: Duration) -> Result<Self> {
        const DIGITS: u8 = 3;
        Ok(Self {
            duration,
            latencies: Histogram::new(DIGITS)?,
            latencies_by_part: vec![Histogram::new(DIGITS)?; PARTS as usize],
            by_second: Vec::new(),
            in_time: 0,
            last_height: 0,
            positions: BTreeMap::new(),
        })
    }

    /// Both times count from the start of the run.
    pub fn add(&mut self, receipt: &Receipt, due: Duration, now: Duration) -> Result<()> {
        self.claim(receipt)?;
        let latency = now.saturating_sub(due).as_micros() as u64;
        self.latencies.record(latency)?;
        let part = (f64::from(PARTS) * due.div_duration_f64(self.duration)) as u32;
        self.latencies_by_part[part.min(PARTS - 1) as usize].record(latency)?;

        let second = now.as_secs() as usize;
        self.by_second.resize(self.by_second.len().max(second + 1), 0);
        self.by_second[second] += 1;
        if now <= self.duration {
            self.in_time += 1;
            self.last_height = self.last_height.max(receipt.height);
        }
        Ok(())
    }

    fn claim(&mut self, &Receipt { height, index, .. }: &Receipt) -> Result<()> {
        let words = self.positions.entry(height).or_default();
        let (word, bit) = ((index / u64::BITS) as usize, 1 << (index % u64::BITS));
        words.resize(words.len().max(word + 1), 0);
        ensure!(words[word] & bit == 0, "two transactions got the same position");
        words[word] |= bit;
        Ok(())
    }

    /// The median latency, in microseconds, of what was due in these `parts` of the run.
    pub fn median_in(&self, parts: Range<u32>) -> Result<Option<u64>> {
        let mut sum = Histogram::<u64>::new_from(&self.latencies);
        for part in parts {
            sum.add(&self.latencies_by_part[part as usize])?;
        }
        Ok((!sum.is_empty()).then(|| sum.value_at_quantile(0.5)))
    }
}
