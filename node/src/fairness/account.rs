//! What one client connection has asked of the replica.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use suprabft_chain::Height;

use super::{
    contention::{Source, Volume},
    memory::{Allowance, Charge},
    turns::Lanes,
};

pub struct Account {
    pub memory: Arc<Allowance>,
    pub(super) source: Source,
    pub(super) submitted: Mutex<Volume>,
    pub(super) transactions: AtomicU64,
    /// Only one of its calls waits at the throttle, so that connections take turns there.
    pub(super) throttle_turn: tokio::sync::Mutex<()>,
    pub(super) lanes: Lanes,
    last_submission: AtomicU64,
}

impl Account {
    pub fn new(memory: Arc<Allowance>) -> Self {
        static NEXT_NUMBER: AtomicU64 = AtomicU64::new(0);
        Self {
            memory,
            source: Source::Connection(NEXT_NUMBER.fetch_add(1, Relaxed)),
            submitted: Mutex::default(),
            transactions: AtomicU64::default(),
            throttle_turn: tokio::sync::Mutex::default(),
            lanes: Lanes::default(),
            last_submission: AtomicU64::default(),
        }
    }

    /// The height at which its last single call was delivered, or could first have been.
    pub fn last_submission(&self) -> Height {
        Height(self.last_submission.load(Relaxed))
    }

    pub fn note_submission(&self, height: Height) {
        self.last_submission.fetch_max(height.0, Relaxed);
    }
}

/// One call of a connection.
pub struct ClientCall {
    pub account: Arc<Account>,
    /// For its last large read, until the answer is handed on to be sent.
    pub answer: Mutex<Option<Charge>>,
}

impl ClientCall {
    pub fn new(account: Arc<Account>) -> Self {
        Self { account, answer: Mutex::default() }
    }
}
