//! Acceptors whose messages a test passes on by hand, one link delay at a time.

use std::time::Duration;

use suprabft_hpaxos::internal::{
    Acceptor, AcceptorId, Acceptors, Ballot, Body, Id, InstanceName, LearnerId, Message, Recipient,
    Refusal, Value,
};

use crate::cast::{Cast, Disk};

const BALLOT_TIME: Duration = Duration::from_secs(2);
/// Whatever their number, acceptor a leads it and favours the first learner.
pub const FIRST_BALLOT: Ballot = Ballot(720_720 * 840);

pub struct Stage {
    pub cast: Cast,
    pub now: Duration,
    pub acceptors: Vec<Acceptor>,
    pub disks: Vec<Disk>,
    /// From whom, and to whom.
    pub in_flight: Vec<(AcceptorId, AcceptorId, Message)>,
}

impl Stage {
    pub fn new(acceptors: usize, graph: &str) -> Self {
        Self::of(Cast::new(acceptors, graph))
    }

    pub fn of(cast: Cast) -> Self {
        let acceptors = cast.trust.all_acceptors().len();
        let disks: Vec<Disk> = (0..acceptors).map(|_| Disk::default()).collect();
        let acceptors =
            (0..acceptors).map(|it| disks[it].start(cast.credentials(Id::at(it)))).collect();
        let now = BALLOT_TIME * FIRST_BALLOT.0 as u32;
        Self { cast, now, acceptors, disks, in_flight: Vec::new() }
    }

    pub fn all(&self) -> Acceptors {
        self.cast.trust.all_acceptors()
    }

    /// Returns the last refusal.
    pub fn propose(
        &mut self,
        to: Acceptors,
        name: &InstanceName,
        value: &Value,
    ) -> Option<Refusal> {
        let mut refusal = None;
        for id in to.members() {
            let (acceptor, disk) = (&mut self.acceptors[id.index()], &self.disks[id.index()]);
            refusal = acceptor.propose(name, value.clone(), self.now, disk).unwrap().or(refusal);
            self.end_turn(id);
        }
        refusal
    }

    pub fn deliver(&mut self, from: AcceptorId, to: AcceptorId, message: Message) {
        let disk = &self.disks[to.index()];
        self.acceptors[to.index()].receive(from, message, self.now, disk).unwrap();
        self.end_turn(to);
    }

    /// Of what is in flight, that which `passes` arrives, and the rest is lost.
    pub fn hop(&mut self, passes: impl Fn(AcceptorId, AcceptorId, &Body) -> bool) {
        for (from, to, message) in std::mem::take(&mut self.in_flight) {
            if passes(from, to, &message.body) {
                self.deliver(from, to, message);
            }
        }
    }

    pub fn hop_among(&mut self, up: Acceptors) {
        self.hop(|from, to, _| up.contains(from) && up.contains(to));
    }

    pub fn settle_among(&mut self, up: Acceptors) {
        while !self.in_flight.is_empty() {
            self.hop_among(up);
        }
    }

    pub fn wait(&mut self, time: Duration) {
        self.now += time;
        for id in self.all().members() {
            self.acceptors[id.index()].tick(self.now);
            self.end_turn(id);
        }
    }

    pub fn next_ballot(&mut self) {
        self.wait(self.cast.trust.end_of_ballot_at(self.now) - self.now);
    }

    pub fn restart(&mut self, id: AcceptorId) {
        self.acceptors[id.index()] = self.disks[id.index()].start(self.cast.credentials(id));
    }

    /// Those that have synced a proof of `value` for the learner.
    pub fn deciders(&self, name: &InstanceName, learner: u8, value: &Value) -> Acceptors {
        let has_proof = |id: &AcceptorId| {
            let mut proofs = self.disks[id.index()].synced_proofs(name).iter();
            proofs.any(|proof| proof.vote.learner == LearnerId(learner) && proof.value == *value)
        };
        self.all().members().filter(has_proof).collect()
    }

    fn end_turn(&mut self, id: AcceptorId) {
        let effects = self.acceptors[id.index()].take_effects();
        let Ok(messages) = effects.persist(|records| self.disks[id.index()].write(records));
        for (recipient, message) in messages {
            for to in self.all().without(id).members() {
                if [Recipient::Others, Recipient::One(to)].contains(&recipient) {
                    self.in_flight.push((id, to, message.clone()));
                }
            }
        }
    }
}
