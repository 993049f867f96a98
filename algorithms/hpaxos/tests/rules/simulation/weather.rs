//! What becomes of each message.
//!
//! Loss at random would seldom leave a lock with just some acceptors. So in the storm, each kind of
//! message has a fate of its own in each ballot.

use std::{collections::BTreeMap, time::Duration};

use fastrand::Rng;
use suprabft_hpaxos::internal::{AcceptorId, Acceptors, Body, LearnerId, Stage};

pub const BALLOT_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Candidate,
    Promise,
    Proposal(LearnerId),
    Vote(LearnerId, Stage),
    Proof,
}

#[derive(Clone, Copy)]
enum Fate {
    Arrives,
    ArrivesAt(Acceptors),
    ArrivesFrom(Acceptors),
    Chance,
}

pub struct Weather {
    random: Rng,
    pub calm_from: Duration,
    /// With the sync before it.
    longest_delay: Duration,
    /// Otherwise the first decision would end most storms.
    blocks_proofs: bool,
    /// Of each kind's fates, so many in ten are bad.
    severity: u8,
    fates: BTreeMap<(u64, Kind), Fate>,
}

impl Weather {
    pub fn new(mut random: Rng, longest_delay: Duration) -> Self {
        Self {
            calm_from: BALLOT_TIME * random.u32(2..12),
            longest_delay,
            blocks_proofs: random.u8(..5) != 0,
            severity: random.u8(2..7),
            fates: BTreeMap::new(),
            random,
        }
    }

    /// After how long each copy arrives.
    pub fn delays(
        &mut self,
        now: Duration,
        from: AcceptorId,
        to: AcceptorId,
        body: &Body,
    ) -> Vec<Duration> {
        let usual = self.longest_delay.mul_f32(self.random.f32());
        if now >= self.calm_from {
            return vec![usual];
        }
        let late = BALLOT_TIME.mul_f32(1.5 * self.random.f32());
        let arrives = match self.fate(now, body) {
            Fate::Arrives => true,
            Fate::ArrivesAt(set) => set.contains(to),
            Fate::ArrivesFrom(set) => set.contains(from),
            Fate::Chance => self.random.bool(),
        };
        match (arrives, self.random.u8(..8) == 0) {
            (true, false) => vec![usual],
            (true, true) => vec![usual, late],
            (false, true) if !matches!(body, Body::Proof(_)) => vec![late],
            (false, _) => Vec::new(),
        }
    }

    fn fate(&mut self, now: Duration, body: &Body) -> Fate {
        let kind = match body {
            Body::Candidate(..) => Kind::Candidate,
            Body::Promise(..) => Kind::Promise,
            Body::Proposal(proposal) => Kind::Proposal(proposal.statement.learner),
            Body::Vote(vote) => Kind::Vote(vote.statement.learner, vote.statement.stage),
            Body::Proof(_) if self.blocks_proofs => return Fate::ArrivesAt(Acceptors::EMPTY),
            Body::Proof(_) => Kind::Proof,
        };
        let ballot = now.as_secs() / BALLOT_TIME.as_secs();
        let random = &mut self.random;
        *self.fates.entry((ballot, kind)).or_insert_with(|| {
            let (some, others) = (random.u16(..), random.u16(..));
            if random.u8(..10) >= self.severity {
                return Fate::Arrives;
            }
            match random.u8(..5) {
                0 => Fate::Chance,
                1 => Fate::ArrivesFrom(Acceptors::from_bits(some | others)),
                2 => Fate::ArrivesAt(Acceptors::from_bits(some | others)),
                3 => Fate::ArrivesAt(Acceptors::from_bits(some)),
                _ => Fate::ArrivesAt(Acceptors::from_bits(some & others)),
            }
        })
    }
}
