//! How fast heavy clients may submit while a light one is active.
//!
//! It is delay-based congestion control. The rate rises while this replica's batches are executed
//! about as promptly as usual, and falls when they take longer. So it needs no setting for the speed
//! of the machines or the length of the links.

use std::time::Duration;

use tokio::time::Instant;

/// In bytes a second. Nothing that another validator does can slow a client below this.
const LEAST_RATE: f64 = (4 << 20) as f64;
/// The rate falls once batches take this many times as long as usual, and so many seconds more.
/// A client's call takes that much longer than its batch anyway.
const TOLERATED_SLOWDOWN: f64 = 2.0;
const TOLERATED_DELAY: f64 = 0.001;
const RISE: f64 = 1.1;
const FALL: f64 = 0.75;
/// The rate is reviewed this often, or once for each batch's latency if that is longer.
const REVIEW_INTERVAL: Duration = Duration::from_millis(50);
/// How far the usual latency moves towards a lower median.
const LEARNING: f64 = 0.3;
/// Links and disks change, so after this many reviews the usual latency is measured afresh, from the
/// least rate up.
const REVIEWS_PER_PROBE: u64 = 200;

pub(super) struct BulkRate {
    bytes_per_second: f64,
    /// In seconds, without heavy load.
    usual_latency: Option<f64>,
    reviews: u64,
    /// These three are since the last review.
    latencies: Vec<Duration>,
    admitted_bytes: f64,
    reviewed_at: Instant,
}

impl BulkRate {
    pub fn new(now: Instant) -> Self {
        Self {
            bytes_per_second: LEAST_RATE,
            usual_latency: None,
            reviews: 0,
            latencies: Vec::new(),
            admitted_bytes: 0.0,
            reviewed_at: now,
        }
    }

    pub fn bytes_per_second(&self) -> f64 {
        self.bytes_per_second
    }

    /// While nobody needs protecting. The next light client then finds the queues drained quickly.
    pub fn reset(&mut self) {
        self.bytes_per_second = LEAST_RATE;
    }

    pub fn note_admitted(&mut self, bytes: f64) {
        self.admitted_bytes += bytes;
    }

    /// One of this replica's batches took so long from its sealing to its execution.
    pub fn note_latency(&mut self, latency: Duration, now: Instant) {
        self.latencies.push(latency);
        if now - self.reviewed_at >= REVIEW_INTERVAL.max(latency) {
            self.review(now);
        }
    }

    fn review(&mut self, now: Instant) {
        let middle = self.latencies.len() / 2;
        let median = self.latencies.select_nth_unstable(middle).1.as_secs_f64();
        let load = self.admitted_bytes / (now - self.reviewed_at).as_secs_f64();
        self.latencies.clear();
        (self.admitted_bytes, self.reviewed_at) = (0.0, now);

        self.reviews += 1;
        if self.reviews.is_multiple_of(REVIEWS_PER_PROBE) {
            (self.usual_latency, self.bytes_per_second) = (None, LEAST_RATE);
        }
        let usual = self.usual_latency.get_or_insert(median);
        *usual -= LEARNING * (*usual - median).max(0.0);
        if median > TOLERATED_SLOWDOWN * *usual + TOLERATED_DELAY {
            self.bytes_per_second = LEAST_RATE.max(FALL * self.bytes_per_second);
        } else if 2.0 * load > self.bytes_per_second {
            self.bytes_per_second *= RISE;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::Instant;

    use super::{BulkRate, LEAST_RATE};

    const CAPACITY: f64 = 50.0 * LEAST_RATE;

    /// Runs a client that sends all it may, on a chain whose latency doubles at half its capacity.
    /// Returns the largest share of the capacity that the client has had in the second minute.
    fn settle(rate: &mut BulkRate, now: &mut Instant, idle_latency: Duration) -> f64 {
        const STEP: Duration = Duration::from_millis(10);
        let shares = (0..12_000).map(|_| {
            *now += STEP;
            let load = rate.bytes_per_second();
            rate.note_admitted(load * STEP.as_secs_f64());
            rate.note_latency(idle_latency.div_f64((1.0 - load / CAPACITY).max(0.01)), *now);
            load / CAPACITY
        });
        shares.skip(6000).fold(0.0, f64::max)
    }

    #[test]
    fn the_rate_settles_where_the_latency_has_doubled_even_after_the_links_change() {
        let mut now = Instant::now();
        let mut rate = BulkRate::new(now);
        for milliseconds in [3, 200, 20] {
            let share = settle(&mut rate, &mut now, Duration::from_millis(milliseconds));
            assert!((0.45..0.75).contains(&share), "{share} at {milliseconds} ms");
        }
    }
}
