//! How well each peer has been answering requests, beside the others.

use std::{collections::BTreeMap, time::Duration};

use suprabft_chain::Committee;
use suprabft_crypto::PublicKey;

use crate::{quantile::quantile, timing::Timing};

#[derive(Clone, Copy, Default)]
struct Server {
    last_answer: Duration,
    /// How long its answers take. It follows a slow one at once, and quick ones by degrees.
    pace: Option<Duration>,
    shunned_until: Duration,
}

pub struct Servers {
    timing: Timing,
    servers: BTreeMap<PublicKey, Server>,
    /// How long an answer may take, once that is known.
    timely: Option<Duration>,
}

impl Servers {
    pub fn new(timing: Timing) -> Self {
        Self { timing, servers: BTreeMap::new(), timely: None }
    }

    fn get(&self, peer: &PublicKey) -> Server {
        self.servers.get(peer).copied().unwrap_or_default()
    }

    pub fn last_answer(&self, peer: &PublicKey) -> Duration {
        self.get(peer).last_answer
    }

    pub fn is_shunned(&self, peer: &PublicKey, now: Duration) -> bool {
        now < self.get(peer).shunned_until
    }

    pub fn shunned(&self, now: Duration) -> impl Iterator<Item = PublicKey> {
        self.servers.keys().copied().filter(move |peer| self.is_shunned(peer, now))
    }

    /// How long a silent peer is waited for, if `earlier` others were before it. That doubles each
    /// time, in case it is the item that is large or our own link that is slow.
    pub fn time_limit(&self, earlier: u32) -> Duration {
        let longest = self.timing.answer_time();
        let factor = 2_u32.saturating_pow(earlier);
        self.timely.map_or(longest, |timely| timely.saturating_mul(factor).min(longest))
    }

    pub fn shun(&mut self, peer: PublicKey, now: Duration) {
        self.servers.entry(peer).or_default().shunned_until = now + self.timing.shunning_time();
    }

    pub fn note_answer(
        &mut self,
        peer: PublicKey,
        took: Duration,
        committee: &Committee,
        now: Duration,
    ) {
        let server = self.servers.entry(peer).or_default();
        server.last_answer = now;
        server.pace = Some(took.max(server.pace.unwrap_or_default() * 7 / 8));
        self.timely = self.usual(committee).map(|usual| self.timing.timely_answer(usual));
        if self.timely.is_some_and(|timely| took > timely) {
            self.shun(peer, now);
        }
    }

    /// The time within which a weak quorum, and so someone honest, has been answering.
    fn usual(&self, committee: &Committee) -> Option<Duration> {
        let pace_of =
            |(peer, server): (_, &Server)| Some((server.pace?, committee.index_of(peer)?));
        let paces = self.servers.iter().filter_map(pace_of).collect();
        quantile(paces, committee.weak_quorum(), committee)
    }
}
