//! How often each number came up.

use std::collections::BTreeMap;

use serde::Serialize;

#[derive(Default)]
pub struct Distribution {
    counts: BTreeMap<u64, u64>,
}

#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Summary {
    pub min: u64,
    pub mean: f64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub max: u64,
    /// The upper end of each bucket, with how many fell into it.
    pub histogram: BTreeMap<u64, u64>,
}

impl Distribution {
    pub fn record(&mut self, number: u64) {
        *self.counts.entry(number).or_default() += 1;
    }

    pub fn summary(&self, bucket_of: impl Fn(u64) -> u64) -> Summary {
        let total: u64 = self.counts.values().sum();
        let mut sum = 0.0;
        let mut histogram = BTreeMap::new();
        for (&number, &count) in &self.counts {
            sum += number as f64 * count as f64;
            *histogram.entry(bucket_of(number)).or_default() += count;
        }
        let percentile = |percent: u64| self.at_rank((total * percent).div_ceil(100));
        Summary {
            min: percentile(0),
            mean: sum / total.max(1) as f64,
            p50: percentile(50),
            p90: percentile(90),
            p99: percentile(99),
            max: percentile(100),
            histogram,
        }
    }

    fn at_rank(&self, rank: u64) -> u64 {
        let mut passed = 0;
        for (&number, &count) in &self.counts {
            passed += count;
            if passed >= rank {
                return number;
            }
        }
        0
    }
}

#[cfg(test)]
mod tests {
    use super::Distribution;

    #[test]
    fn the_numbers_up_to_a_hundred_are_their_own_percentiles() {
        let mut numbers = Distribution::default();
        for number in 1..=100 {
            numbers.record(number);
        }
        let summary = numbers.summary(|number| number.next_multiple_of(60));
        let percentiles = [summary.min, summary.p50, summary.p90, summary.p99, summary.max];
        assert_eq!((percentiles, summary.mean), ([1, 50, 90, 99, 100], 50.5));
        assert_eq!(summary.histogram, [(60, 60), (120, 40)].into());
    }
}
