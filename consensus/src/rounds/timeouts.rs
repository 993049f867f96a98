//! How long rounds usually take, and which leaders have taken far longer.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use suprabft_chain::{Committee, ValidatorIndex, Weight};

use crate::{
    penalty::{FRUGALITY, Penalty, Terms},
    quantile::quantile,
    suspect::{Slowness, Suspect},
    timing::Timing,
};

/// A very light validator is then not treated as slow for hours.
const LARGEST_PAYBACK: u64 = 1000;

/// How a leader's round went.
#[derive(Clone, Copy)]
pub struct Turn {
    pub took: Duration,
    pub is_certified: bool,
}

#[derive(Default)]
struct Record {
    penalty: Penalty,
    /// How long its last late round took.
    took: Duration,
}

pub struct LeaderTimeouts {
    timing: Timing,
    committee: Arc<Committee>,
    /// How long each leader's last two rounds took once they were under way.
    paces: BTreeMap<ValidatorIndex, [Duration; 2]>,
    leaders: BTreeMap<ValidatorIndex, Record>,
    usual: Option<Duration>,
    /// Each leader's last round, until it is known what is usual.
    unjudged: BTreeMap<ValidatorIndex, Turn>,
}

impl LeaderTimeouts {
    pub fn new(timing: Timing, committee: Arc<Committee>) -> Self {
        Self {
            timing,
            committee,
            paces: BTreeMap::new(),
            leaders: BTreeMap::new(),
            usual: None,
            unjudged: BTreeMap::new(),
        }
    }

    /// The weighted median of the leaders' paces, once a quorum of them has led. A faulty third
    /// cannot move that past what honest leaders take.
    pub fn usual(&self) -> Option<Duration> {
        self.usual
    }

    /// The timer for a round of `leader`, if that is not to be the full one.
    pub fn short_timer(&self, leader: ValidatorIndex, now: Duration) -> Option<Duration> {
        let is_repaying = self.leaders.get(&leader)?.penalty.is_repaying(now);
        is_repaying.then_some(self.timing.short_timer(self.usual?))
    }

    pub fn note_pace(&mut self, leader: ValidatorIndex, pace: Duration, now: Duration) {
        let paces = self.paces.entry(leader).or_default();
        *paces = [paces[1], pace];
        self.usual = self.median_pace();
        for (leader, turn) in std::mem::take(&mut self.unjudged) {
            self.judge(leader, turn, now);
        }
    }

    /// Judges a round that had the full timer, or that ended within a short one.
    pub fn judge(&mut self, leader: ValidatorIndex, turn: Turn, now: Duration) {
        let Some(usual) = self.usual else {
            self.unjudged.insert(leader, turn);
            return;
        };
        let lost = turn.took.saturating_sub(self.timing.allowance(usual));
        let terms = self.terms(leader);
        let record = self.leaders.entry(leader).or_default();
        if !lost.is_zero() {
            record.penalty.add(lost, terms, now);
            record.took = turn.took;
        } else if turn.is_certified {
            // Otherwise it was quick only because the others cut it short.
            record.penalty.note_good_behaviour(now);
        }
    }

    pub fn suspects(&self) -> Vec<Suspect> {
        let mut suspects = Vec::new();
        for (index, record) in &self.leaders {
            if record.penalty.is_slow()
                && let (Some(validator), Some(usual)) = (self.committee.get(*index), self.usual)
            {
                let slowness = Slowness::Leader { took: record.took, usual };
                suspects.push(Suspect { key: validator.key, slowness });
            }
        }
        suspects
    }

    fn terms(&self, leader: ValidatorIndex) -> Terms {
        let turns_apart = self.committee.total_weight().0 / self.committee.weigh([leader]).0;
        Terms {
            payback: (FRUGALITY * turns_apart).min(LARGEST_PAYBACK) as u32,
            grace: self.timing.grace(),
            largest: self.timing.largest_penalty(),
        }
    }

    /// Each leader counts with the slower of its two rounds, so the result rises quickly when the
    /// network slows down, and one lucky round does not lower it.
    fn median_pace(&self) -> Option<Duration> {
        let paces = self.paces.iter().map(|(index, [older, newer])| (*older.max(newer), *index));
        let seen = self.committee.weigh(self.paces.keys().copied());
        if seen < self.committee.quorum() {
            return None;
        }
        let over_half = Weight(seen.0 / 2 + 1);
        quantile(paces.collect(), over_half, &self.committee)
    }
}
