//! Telling when a replica is too far behind to catch up by blocks, and so needs a snapshot;
//! and how far the others may prune, so that it can get one.

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use suprabft_chain::{Committee, Height, Weight};
use suprabft_crypto::PublicKey;

use super::peers::PeerView;
use crate::timing::Timing;

/// What the peers say of their chains.
pub struct Claims<'a> {
    pub peers: &'a BTreeMap<PublicKey, PeerView>,
    /// The latest that has been proved, which a straggler may not have reached.
    pub committee: &'a Committee,
    pub now: Duration,
}

impl Claims<'_> {
    pub fn present(&self) -> impl Iterator<Item = (&PublicKey, &PeerView)> {
        self.peers.iter().filter(|(_, view)| self.now < view.absent_from)
    }

    /// A height that some honest validator has reached.
    pub fn height(&self) -> Height {
        self.vouched(height_of)
    }

    /// A height below which some honest validator has pruned.
    pub fn earliest(&self) -> Height {
        self.vouched(|view| view.earliest)
    }

    /// The highest prune height for `me`, whose chain reaches `own`. A validator prunes only what a
    /// quorum has, since honest ones with a third of the weight must get to one height to sign a
    /// snapshot.
    pub fn highest_prune_height(&self, me: PublicKey, own: Height) -> Height {
        if self.committee.index_of(&me).is_none() {
            return own;
        }
        let others = self.peers.iter().map(|(key, view)| (height_of(view), *key));
        let claims = others.chain([(own, me)]).collect();
        self.reached_by(self.committee.quorum(), claims).next().min(own)
    }

    fn vouched(&self, claim: fn(&PeerView) -> Height) -> Height {
        let claims = self.present().map(|(key, view)| (claim(view), *key)).collect();
        self.reached_by(self.committee.weak_quorum(), claims)
    }

    fn reached_by(&self, needed: Weight, mut claims: Vec<(Height, PublicKey)>) -> Height {
        claims.sort_unstable_by_key(|(height, _)| Reverse(*height));
        let mut weight = 0;
        for (height, key) in claims {
            weight += self.committee.weigh_keys([key]).0;
            if weight >= needed.0 {
                return height;
            }
        }
        Height(0)
    }

    fn is_on_offer(&self, height: Height) -> bool {
        self.present().any(|(_, view)| (view.earliest..=height_of(view)).contains(&height))
    }
}

fn height_of(view: &PeerView) -> Height {
    view.status.map_or(Height(0), |status| status.height)
}

pub struct Straggler {
    timing: Timing,
    /// The fewest blocks by which it has trailed the others' prune height, and since when.
    closest: Option<(u64, Duration)>,
}

impl Straggler {
    pub fn new(timing: Timing) -> Self {
        Self { timing, closest: None }
    }

    /// Call now and then. An archive comes first, for as long as the replica gains ground with it.
    pub fn needs_snapshot(&mut self, tip: Height, claims: &Claims) -> bool {
        let gap = claims.earliest().minus(tip.next().0).0;
        if gap == 0 {
            self.closest = None;
            return false;
        }
        self.closest.take_if(|(closest, _)| gap < *closest);
        let (_, since) = *self.closest.get_or_insert((gap, claims.now));
        let time_limit = if claims.is_on_offer(tip.next()) {
            self.timing.archive_timeout()
        } else {
            // An archive may not have been heard yet.
            self.timing.longest_silence()
        };
        claims.now >= since + time_limit
    }
}
