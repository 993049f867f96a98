//! What a replica asks of its driver.
//!
//! The types keep the order that matters. A vote is born [`Unsynced`], can only go into a
//! [`Write`], and comes out only of [`Write::persist`], once the disk has synced.

use suprabft_crypto::PublicKey;

use crate::{Event, VotingState, types::*};

/// A signed message whose voting state is not yet on disk.
#[must_use]
pub struct Unsynced(Message);

impl Unsynced {
    pub(crate) fn new(message: Message) -> Self {
        Self(message)
    }
}

#[derive(Clone, Debug)]
pub enum Record {
    Voting(Box<VotingState>),
    /// An uncommitted block that the replica proposed or prepared.
    Block(Block),
    DropBlock(BlockDigest),
    /// An uncommitted batch; `offered` if it came from its author and may be proposed.
    Batch {
        batch: HashedBatch,
        offered: bool,
    },
    /// Must leave the batch's bytes if some committed block has it.
    DropBatch(BatchDigest),
    /// The next block of the chain. It and its batches are no longer uncommitted.
    Commit(Committed),
    /// Replaces any evidence of the same act by the same offender.
    Evidence(Evidence),
}

pub trait Disk {
    type Error;

    /// Writes all of `records` or none. With `sync`, returns only once they and all that was
    /// written before would survive a power cut.
    fn write(&mut self, records: &[Record], sync: bool) -> Result<(), Self::Error>;
}

/// Records, and the messages that wait for them. Writes must be persisted in order.
#[derive(Default)]
pub struct Write {
    records: Vec<Record>,
    held: Vec<Message>,
    sync: bool,
}

impl Write {
    pub(crate) fn record(&mut self, record: Record) {
        self.sync |= matches!(record, Record::Voting(_) | Record::Commit(_) | Record::Evidence(_));
        self.records.push(record);
    }

    pub(crate) fn hold(&mut self, message: Unsynced) {
        self.sync = true;
        self.held.push(message.0);
    }

    pub fn demand_sync(&mut self) {
        self.sync = true;
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && !self.sync
    }

    pub fn will_sync(&self) -> bool {
        self.sync
    }

    pub fn records(&self) -> &[Record] {
        &self.records
    }

    /// Lets one sync cover `later` too.
    pub fn merge(&mut self, mut later: Self) {
        self.records.append(&mut later.records);
        self.held.append(&mut later.held);
        self.sync |= later.sync;
    }

    /// After an error the driver must stop: what the disk holds is then unknown.
    pub fn persist<D: Disk>(self, disk: &mut D) -> Result<Synced, D::Error> {
        disk.write(&self.records, self.sync)?;
        let height = self.records.iter().rev().find_map(|record| match record {
            Record::Commit(committed) => Some(committed.block.header.height),
            _ => None,
        });
        Ok(Synced { messages: self.held, height })
    }
}

/// The receipt for a [`Write`]. The driver broadcasts its messages and hands it back.
#[derive(Debug)]
pub struct Synced {
    pub(crate) messages: Vec<Message>,
    pub(crate) height: Option<Height>,
}

impl Synced {
    pub fn messages(&self) -> &[Message] {
        &self.messages
    }

    /// The height of the chain on disk, if this write raised it.
    pub fn height(&self) -> Option<Height> {
        self.height
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum To {
    /// Every peer, observers included.
    All,
    One(PublicKey),
}

#[derive(Default)]
pub struct Effects {
    /// Messages that need no write. Any of them may be lost.
    pub sends: Vec<(To, Message)>,
    pub write: Write,
    /// Requests of peers, to be answered with [`crate::Archive::answer`].
    pub requests: Vec<(PublicKey, Request)>,
    pub events: Vec<Event>,
}
