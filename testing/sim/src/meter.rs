//! What bandwidth and work cost, in the runs that measure speed.
//!
//! The figures are about those of the daemon on a small server. Votes are small and have a
//! connection of their own, so only bulk messages are charged.

use std::time::Duration;

use suprabft_chain::Record;
use suprabft_consensus::{Message, mempool};
use suprabft_crypto::codec::Codec;

/// 100 Mbit/s, on each link and in each direction.
pub const LINK_BYTES_PER_SECOND: u64 = 12_500_000;
const SENDING_A_BYTE: Duration = Duration::from_nanos(1_000_000_000 / LINK_BYTES_PER_SECOND);
const HASHING_A_BYTE: Duration = Duration::from_nanos(2);
/// Its id, and its share of the Merkle tree.
const HASHING_A_TRANSACTION: Duration = Duration::from_nanos(400);
const WRITING_A_BYTE: Duration = Duration::from_nanos(5);
/// Finding out whether a transaction was delivered before, and entering it in the index.
const A_LOOK_UP: Duration = Duration::from_nanos(1000);
/// All that arrives within this time shares one turn, as it does in the daemon.
pub const TURN_TIME: Duration = Duration::from_micros(500);
/// What a link cannot send within this time is dropped, as by the daemon's queues.
const LONGEST_QUEUE: Duration = Duration::from_secs(5);
const ID_BYTES: u32 = 32;

/// The size of a bulk message.
#[derive(Clone, Copy)]
pub struct Bulk {
    bytes: u32,
    transactions: u32,
}

impl Bulk {
    pub fn of(message: &Message) -> Option<Self> {
        match message {
            Message::Mempool(mempool::Message::Batch(batch)) => {
                Some(Self { bytes: batch.header.size, transactions: batch.header.count })
            }
            _ if message.is_bulk() => {
                Some(Self { bytes: message.encode().len() as u32, transactions: 0 })
            }
            _ => None,
        }
    }
}

/// When each end of a link is done with all that it has been given.
#[derive(Clone, Copy, Default)]
struct Link {
    sent_by: Duration,
    hashed_by: Duration,
}

pub struct Meter {
    /// By receiver, and then by sender.
    links: Vec<Vec<Link>>,
    /// When each node's deliverer is done.
    delivered_by: Vec<Duration>,
}

impl Meter {
    pub fn new(nodes: usize) -> Self {
        Self {
            links: vec![vec![Link::default(); nodes]; nodes],
            delivered_by: vec![Duration::ZERO; nodes],
        }
    }

    /// When a message that is sent `now`, and is `transit` on the wire, has been checked at its
    /// receiver. `None` if it is dropped.
    pub fn carry(
        &mut self,
        from: usize,
        to: usize,
        bulk: Bulk,
        now: Duration,
        transit: Duration,
    ) -> Option<Duration> {
        let inbound = &mut self.links[to];
        let Link { sent_by, hashed_by } = inbound[from];
        if sent_by > now + LONGEST_QUEUE {
            return None;
        }
        let sent_by = sent_by.max(now) + SENDING_A_BYTE * bulk.bytes;
        let begins = hashed_by.max(sent_by + transit);
        // The links that have something to hash share one core.
        let others = inbound.iter().filter(|link| link.hashed_by > begins).count() as u32;
        let work = HASHING_A_BYTE * bulk.bytes + HASHING_A_TRANSACTION * bulk.transactions;
        let hashed_by = begins + work * (1 + others);
        inbound[from] = Link { sent_by, hashed_by };
        Some(hashed_by)
    }

    /// When a block that is synced `now` has been delivered.
    pub fn deliver(&mut self, node: usize, look_ups: u32, now: Duration) -> Duration {
        let done = &mut self.delivered_by[node];
        *done = now.max(*done) + A_LOOK_UP * look_ups;
        *done
    }

    pub fn writing_time(records: &[Record]) -> Duration {
        let bytes = |record: &Record| match record {
            Record::Batch(batch, _) => {
                let header = &batch.batch().header;
                header.size + ID_BYTES * header.count
            }
            Record::Commit(committed) => committed.encode().len() as u32,
            _ => 0,
        };
        records.iter().map(|record| WRITING_A_BYTE * bytes(record)).sum()
    }
}
