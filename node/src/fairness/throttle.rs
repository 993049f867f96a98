//! Spacing out the submissions of heavy clients, by what they will cost every replica.
//!
//! Each submission has a price in time, and the next one waits until that has passed.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use suprabft_crypto::PublicKey;
use suprabft_storage::DeliveredBlock;
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout},
};

use super::{
    account::Account, bulk_rate::BulkRate, contention::Contention, execution_time::ExecutionTime,
};
use crate::runtime::clock::wall_clock;

/// What transactions read becomes outcomes, which every replica writes to its disk.
const READ_BYTES_PER_SECOND: f64 = (64 << 20) as f64;
/// So much is let in between two executed blocks, or in each such time while there are none. A pause
/// of the chain would otherwise pile up all reads in the next block.
const READ_BYTES_PER_BLOCK: usize = 4 << 20;
const BLOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// Transactions come in up to this many times as fast as the application has executed them, so that
/// its blocks can grow. The limit on its lag stops what it cannot keep up with.
const HEADROOM: f64 = 2.0;
/// Small transactions that are slow to execute make a stream heavy too. At this exchange rate, a light
/// one takes at most a sixteenth of the application's time.
const BYTES_PER_SECOND_EXECUTED: f64 = (4 << 20) as f64;
/// A larger submission is never light, or hundreds of connections could each make a few a second.
const LIGHT_SUBMISSION_BYTES: usize = 16 << 10;
/// Time that nobody has used is kept up to this much, since timers fire late.
const CREDIT: Duration = Duration::from_millis(4);
/// What a batch of another author counts for each transaction, besides its bytes.
const TRANSACTION_BYTES: usize = 128;

#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub transactions: usize,
    /// What they take in the pool.
    pub bytes: usize,
    /// What the application expects them to read.
    pub read_bytes: usize,
}

impl Cost {
    /// A byte that is read counts as much as one that is ordered, since every replica stores both.
    fn load(&self) -> f64 {
        (self.bytes + self.read_bytes) as f64
    }
}

/// The prices at one moment, in seconds.
#[derive(Clone, Copy)]
pub struct Tariff {
    per_transaction: f64,
    per_byte: f64,
}

impl Tariff {
    pub fn price(&self, cost: Cost) -> Duration {
        let execution = self.per_transaction * cost.transactions as f64;
        let reading = cost.read_bytes as f64 / READ_BYTES_PER_SECOND;
        let yielding = self.per_byte * cost.load();
        Duration::from_secs_f64(execution.max(reading).max(yielding))
    }
}

pub struct Throttle {
    me: PublicKey,
    contention: Arc<Contention>,
    /// When the next submission may pass. Its lock is the queue.
    free_at: tokio::sync::Mutex<Instant>,
    /// What has been let in since the last executed block is expected to read this much.
    reads_since_block: watch::Sender<usize>,
    rate: Mutex<BulkRate>,
    execution: Mutex<ExecutionTime>,
}

impl Throttle {
    pub fn new(me: PublicKey, contention: Arc<Contention>) -> Self {
        Self {
            me,
            contention,
            free_at: Instant::now().into(),
            reads_since_block: watch::Sender::new(0),
            rate: Mutex::new(BulkRate::new(Instant::now())),
            execution: Mutex::default(),
        }
    }

    fn seconds_per_transaction(&self, account: &Account) -> f64 {
        self.execution.lock().per_transaction(account.transactions.load(Relaxed), Instant::now())
    }

    /// For a client that may be heavy.
    pub fn tariff(&self, account: &Account) -> Tariff {
        let per_transaction = self.seconds_per_transaction(account) / HEADROOM;
        let must_yield = self.contention.must_yield(Instant::now());
        let mut rate = self.rate.lock();
        if !must_yield {
            rate.reset();
            return Tariff { per_transaction, per_byte: 0.0 };
        }
        Tariff { per_transaction, per_byte: 1.0 / rate.bytes_per_second() }
    }

    /// Returns whether the client is light. A heavy one first waits until the earlier submissions
    /// have been paid for.
    ///
    /// Only its size counts. The average time of a transaction is mostly that of other clients'.
    pub async fn pass_call(&self, account: &Account, cost: Cost) -> bool {
        self.pass(account, cost, 0.0).await
    }

    /// The same for a part of a stream, which could bring hundreds of slow transactions in few bytes.
    pub async fn pass_slice(&self, account: &Account, cost: Cost) {
        let seconds = self.seconds_per_transaction(account) * cost.transactions as f64;
        self.pass(account, cost, seconds).await;
    }

    async fn pass(&self, account: &Account, cost: Cost, seconds: f64) -> bool {
        let size = cost.bytes + cost.read_bytes;
        let volume = size.max((seconds * BYTES_PER_SECOND_EXECUTED) as usize);
        let now = Instant::now();
        let is_light = account.submitted.lock().add(volume, now) && size <= LIGHT_SUBMISSION_BYTES;
        self.contention.note(account.source, is_light, now);
        if !is_light {
            self.wait(account, cost).await;
        }
        account.transactions.fetch_add(cost.transactions as u64, Relaxed);
        is_light
    }

    async fn wait(&self, account: &Account, cost: Cost) {
        let _turn = account.throttle_turn.lock().await;
        let mut free_at = self.free_at.lock().await;
        if *free_at > Instant::now() {
            sleep_until(*free_at).await;
        }
        if cost.read_bytes > 0 {
            self.wait_to_read(cost.read_bytes).await;
        }
        *free_at = (*free_at).max(Instant::now() - CREDIT) + self.tariff(account).price(cost);
        self.rate.lock().note_admitted(cost.load());
    }

    async fn wait_to_read(&self, bytes: usize) {
        let mut reads = self.reads_since_block.subscribe();
        let has_capacity = reads.wait_for(|reads| *reads < READ_BYTES_PER_BLOCK);
        if timeout(BLOCK_TIMEOUT, has_capacity).await.is_err() {
            self.reads_since_block.send_replace(0);
        }
        self.reads_since_block.send_modify(|reads| *reads += bytes);
    }

    pub fn note_executing(&self, block: &DeliveredBlock) {
        self.execution.lock().begin_block(block.count(), Instant::now());
    }

    /// That block has left so many bytes of outcomes.
    pub fn note_executed(&self, outcome_bytes: usize) {
        let writing = Duration::from_secs_f64(outcome_bytes as f64 / READ_BYTES_PER_SECOND);
        self.execution.lock().end_block(writing, Instant::now());
    }

    /// Learns from a block that has been executed and has committed.
    pub fn note_committed(&self, block: &DeliveredBlock) {
        let (now, clock) = (Instant::now(), wall_clock());
        self.reads_since_block.send_replace(0);
        for batch in &block.batches {
            let header = &batch.header;
            if header.author != self.me {
                let bytes = header.size as usize + TRANSACTION_BYTES * batch.ids.len();
                self.contention.note_batch(header.author, bytes, now);
            } else if header.time < clock {
                self.rate.lock().note_latency(Duration::from_micros(clock.0 - header.time.0), now);
            }
        }
    }
}
