//! Who has been heard from, and where each says it stands.

use std::{collections::BTreeMap, time::Duration};

use suprabft_chain::{Epoch, Height};
use suprabft_crypto::PublicKey;

use crate::{status::Status, timing::Now};

#[derive(Clone, Copy, Debug)]
pub struct PeerView {
    /// When the peer will count as absent, unless it is heard from again.
    pub absent_from: Duration,
    pub status: Option<Status>,
    /// Its wall clock less ours when its status arrived, in microseconds.
    pub clock_offset: i64,
    /// It says that it has pruned the blocks below this height.
    pub earliest: Height,
}

/// Holds an entry for each key that the driver admits, and so is bounded as those are.
pub struct Peers {
    silence: Duration,
    /// A peer never heard from is given until then, since links take a moment to come up.
    grace_ends: Duration,
    views: BTreeMap<PublicKey, PeerView>,
}

impl Peers {
    pub fn new(silence: Duration, now: Duration) -> Self {
        Self { silence, grace_ends: now + silence, views: BTreeMap::new() }
    }

    fn entry(&mut self, peer: PublicKey) -> &mut PeerView {
        let unknown = PeerView {
            absent_from: Duration::ZERO,
            status: None,
            clock_offset: 0,
            earliest: Height(0),
        };
        self.views.entry(peer).or_insert(unknown)
    }

    pub fn heard(&mut self, peer: PublicKey, now: Duration) {
        self.entry(peer).absent_from = now + self.silence;
    }

    pub fn lost(&mut self, peer: PublicKey) {
        self.entry(peer).absent_from = Duration::ZERO;
    }

    pub fn note_earliest(&mut self, peer: PublicKey, earliest: Height) {
        self.entry(peer).earliest = earliest;
    }

    pub fn has_pruned(&self, peer: &PublicKey, height: Height) -> bool {
        self.views.get(peer).is_some_and(|view| height < view.earliest)
    }

    /// Returns the status that this one replaces.
    pub fn update(&mut self, peer: PublicKey, status: Status, now: Now) -> Option<Status> {
        let view = self.entry(peer);
        view.clock_offset = status.clock.0.wrapping_sub(now.wall.0) as i64;
        // It has lost its data, and says so again if it still lacks any block.
        if status.height.next() < view.earliest {
            view.earliest = Height(0);
        }
        view.status.replace(status)
    }

    /// From when it is no use waiting for `validator` to sign in `epoch`.
    pub fn absent_from(&self, validator: &PublicKey, epoch: Epoch) -> Duration {
        let Some(view) = self.views.get(validator) else { return self.grace_ends };
        let is_rejoining =
            view.status.is_some_and(|status| status.epoch == epoch && !status.voting);
        if is_rejoining { Duration::ZERO } else { view.absent_from }
    }

    pub fn clock_lag(&self, peer: &PublicKey) -> Option<Duration> {
        let view = self.views.get(peer).filter(|view| view.status.is_some())?;
        Some(Duration::from_micros(view.clock_offset.min(0).unsigned_abs()))
    }

    pub fn is_present(&self, peer: &PublicKey, now: Duration) -> bool {
        self.views.get(peer).is_some_and(|view| now < view.absent_from)
    }

    /// The peers that are not absent, with the height that each claims.
    pub fn present(&self, now: Duration) -> impl Iterator<Item = (PublicKey, Height)> + '_ {
        let present = self.views.iter().filter(move |(_, view)| now < view.absent_from);
        present.map(|(key, view)| (*key, view.status.map_or(Height(0), |status| status.height)))
    }

    pub fn views(&self) -> &BTreeMap<PublicKey, PeerView> {
        &self.views
    }
}
