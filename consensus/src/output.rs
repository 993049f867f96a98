//! How an engine or the mempool answers what it is told.

use suprabft_chain::{Charge, Evidence, Record};
use suprabft_crypto::PublicKey;

use crate::{event::Event, request::Request, write::Unsynced};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum To {
    /// Every peer, observers included.
    All,
    One(PublicKey),
}

/// `M` is the message of the part that answers.
#[must_use]
pub struct Output<M> {
    /// Messages that need no write. Any of them may be lost.
    pub sends: Vec<(To, M)>,
    pub records: Vec<Record>,
    /// For every peer, once the records and the engine's state are synced.
    pub votes: Vec<Unsynced<M>>,
    /// Requests of peers, to be answered from the disk.
    pub requests: Vec<(PublicKey, Request)>,
    pub events: Vec<Event>,
}

impl<M> Default for Output<M> {
    fn default() -> Self {
        Self {
            sends: Vec::new(),
            records: Vec::new(),
            votes: Vec::new(),
            requests: Vec::new(),
            events: Vec::new(),
        }
    }
}

impl<M> Output<M> {
    pub(crate) fn send(&mut self, to: To, message: M) {
        self.sends.push((to, message));
    }

    pub(crate) fn report(&mut self, event: Event) {
        self.events.push(event);
    }

    pub(crate) fn accuse(&mut self, evidence: Evidence) {
        let Charge { offender, act, round, .. } = evidence.charge();
        self.report(Event::Evidence { offender, act, round });
        self.records.push(Record::Evidence(evidence));
    }

    /// The same, as an answer of the part that holds this one.
    pub(crate) fn widen<N: From<M>>(self) -> Output<N> {
        let Self { sends, records, votes, requests, events } = self;
        let sends = sends.into_iter().map(|(to, message)| (to, message.into())).collect();
        let votes = votes.into_iter().map(Unsynced::widen).collect();
        Output { sends, records, votes, requests, events }
    }

    /// Hands over all that has gathered.
    pub(crate) fn take(&mut self) -> Self {
        std::mem::take(self)
    }
}
