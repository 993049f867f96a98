//! No vote leaves before its sync, and the types see to that.
//!
//! A vote is born [`Unsynced`], can only go into a [`Write`], and comes out only of
//! [`Write::persist`], once the disk has synced. `M` is a message, and `S` an engine's state.

use suprabft_chain::{Disk, Durability, Height, Record};

/// A signed message whose voting state is not yet on disk.
#[must_use]
pub struct Unsynced<M>(M);

impl<M> Unsynced<M> {
    pub(crate) fn new(message: M) -> Self {
        Self(message)
    }

    pub(crate) fn widen<N: From<M>>(self) -> Unsynced<N> {
        Unsynced(self.0.into())
    }
}

/// Records, and the messages that wait for them. Writes must be persisted in order.
pub struct Write<M, S> {
    records: Vec<Record>,
    state: Option<S>,
    held: Vec<M>,
    sync: bool,
}

impl<M, S> Default for Write<M, S> {
    fn default() -> Self {
        Self { records: Vec::new(), state: None, held: Vec::new(), sync: false }
    }
}

impl<M, S> Write<M, S> {
    pub(crate) fn record(&mut self, record: Record) {
        if matches!(record, Record::Commit(_) | Record::Evidence(_) | Record::PruneHeight(_)) {
            self.sync = true;
        }
        self.records.push(record);
    }

    pub(crate) fn save(&mut self, state: S) {
        self.sync = true;
        self.state = Some(state);
    }

    pub(crate) fn hold(&mut self, vote: Unsynced<impl Into<M>>) {
        self.sync = true;
        self.held.push(vote.0.into());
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

    /// The engine's state, if it has changed.
    pub fn state(&self) -> Option<&S> {
        self.state.as_ref()
    }

    /// Lets one sync cover `later` too.
    pub fn merge(&mut self, mut later: Self) {
        self.records.append(&mut later.records);
        if later.state.is_some() {
            self.state = later.state;
        }
        self.held.append(&mut later.held);
        self.sync |= later.sync;
    }

    /// After an error the driver must stop: what the disk holds is then unknown.
    pub fn persist<D: Disk<S>>(self, disk: &mut D) -> Result<Synced<M>, D::Error> {
        let durability = if self.sync { Durability::Synced } else { Durability::Buffered };
        disk.write(&self.records, self.state.as_ref(), durability)?;
        let height = self.records.iter().rev().find_map(|record| match record {
            Record::Commit(committed) => Some(committed.block.header.height),
            _ => None,
        });
        Ok(Synced { messages: self.held, height })
    }
}

/// The receipt for a [`Write`]. The driver broadcasts its messages and hands it back.
#[derive(Debug)]
pub struct Synced<M> {
    messages: Vec<M>,
    height: Option<Height>,
}

impl<M> Synced<M> {
    pub fn messages(&self) -> &[M] {
        &self.messages
    }

    pub(crate) fn into_messages(self) -> Vec<M> {
        self.messages
    }

    /// The height of the chain on disk, if this write raised it.
    pub fn height(&self) -> Option<Height> {
        self.height
    }
}
