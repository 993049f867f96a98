//! How long the application takes for a transaction, as measured.

use std::time::Duration;

use tokio::time::Instant;

/// What a connection's first transactions are taken to need at least, since they may be unlike any
/// before. This has halved after so many of them, so a new stream takes some 50 ms to reach full
/// speed.
const FIRST_SECONDS_EACH: f64 = 100e-6;
const FIRST_TRANSACTIONS: f64 = 256.0;
/// One block that hangs must not stop submissions for as long again.
const MOST_SECONDS_EACH: f64 = 0.1;
/// The weight that the earlier blocks keep in the average, for each new one.
const MEMORY: f64 = 0.9;
/// A block may take this long for other reasons than its transactions, such as waiting for a core.
const ORDINARY_DELAY: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct ExecutionTime {
    /// Of recent blocks.
    seconds: f64,
    transactions: f64,
    /// The block that is being executed: since when, and its transactions.
    current: Option<(Instant, usize)>,
}

impl ExecutionTime {
    pub fn begin_block(&mut self, transactions: usize, now: Instant) {
        self.current = (transactions > 0).then_some((now, transactions));
    }

    /// The block counts as having taken no less than `least`.
    pub fn end_block(&mut self, least: Duration, now: Instant) {
        let Some((began, transactions)) = self.current.take() else { return };
        self.seconds = MEMORY * self.seconds + least.max(now - began).as_secs_f64();
        self.transactions = MEMORY * self.transactions + transactions as f64;
    }

    /// In seconds, for a connection that has submitted so many `earlier` transactions. A slow block
    /// counts before it ends, or a whole stream could be let in meanwhile.
    pub fn per_transaction(&self, earlier: u64, now: Instant) -> f64 {
        let average = self.seconds / self.transactions.max(1.0);
        let so_far = self.current.map_or(0.0, |(began, transactions)| {
            (now - began).saturating_sub(ORDINARY_DELAY).as_secs_f64() / transactions as f64
        });
        let unproven = FIRST_SECONDS_EACH / (1.0 + earlier as f64 / FIRST_TRANSACTIONS);
        average.max(so_far).max(unproven).min(MOST_SECONDS_EACH)
    }
}
