//! The oracle's account of what each block must deliver, with its own arithmetic for the window.

use std::collections::BTreeMap;

use suprabft_chain::{BatchHeader, Block, Epoch, HashedBatch, Height, Parameters, TxId};
use suprabft_crypto::{Hash, sha256};

/// What one block must do.
#[derive(Clone, Default)]
pub struct Due {
    pub skipped: Vec<u32>,
    /// The application's, after it.
    pub state: Hash,
    /// Some id that it delivers was delivered before, and forgotten.
    pub redelivers: bool,
    pub has_expired_batch: bool,
}

/// Times are block times, in microseconds.
#[derive(Default)]
pub struct Ledger {
    /// That of the next block.
    window: Option<u64>,
    has_had_window: bool,
    parent_time: u64,
    epoch: Epoch,
    /// The window by which ids are forgotten. A shorter one takes its place after half its length.
    forgets_after: Option<u64>,
    epoch_began: u64,
    /// No batch of an earlier epoch can deliver.
    oldest_epoch: Epoch,
    /// The ids that would be repeats, each with the time from which its window runs.
    live: BTreeMap<TxId, u64>,
    /// No batch from this time or earlier can deliver, even under a longer window.
    cutoff: u64,
    /// Each delivery of each id.
    heights: BTreeMap<TxId, Vec<Height>>,
    /// The highest block at which a batch with the id has expired.
    expired_at: BTreeMap<TxId, Height>,
    blocks: Vec<Due>,
}

impl Ledger {
    pub fn new(parameters: &Parameters) -> Self {
        Self { window: window_of(parameters), blocks: vec![Due::default()], ..Self::default() }
    }

    pub fn due(&self, height: Height) -> Option<&Due> {
        self.blocks.get(height.0 as usize)
    }

    pub fn deliveries(&self, id: &TxId) -> &[Height] {
        self.heights.get(id).map_or(&[], Vec::as_slice)
    }

    pub fn expired_at(&self, id: &TxId) -> Option<Height> {
        self.expired_at.get(id).copied()
    }

    pub fn append(&mut self, block: &Block, batches: &[HashedBatch]) {
        let (height, time) = (block.header.height, block.header.time.0);
        self.advance_to(time);
        let mut due = Due { state: self.blocks[self.blocks.len() - 1].state, ..Due::default() };
        let ids = batches.iter().flat_map(|it| it.ids().iter().map(|id| (id, &it.batch().header)));
        for (position, (id, batch)) in (0..).zip(ids) {
            if self.has_expired(batch, time) {
                due.has_expired_batch = true;
                due.skipped.push(position);
                self.expired_at.insert(*id, height);
            } else if self.live.contains_key(id) {
                due.skipped.push(position);
            } else {
                self.live.insert(*id, time);
                let heights = self.heights.entry(*id).or_default();
                due.redelivers |= !heights.is_empty();
                heights.push(height);
                due.state = sha256(&[due.state, id.0].concat());
            }
        }
        self.blocks.push(due);
        self.parent_time = time;
        if let Some(signed) = &block.change {
            self.window = window_of(&signed.change.parameters);
            self.epoch = signed.change.epoch;
            self.epoch_began = time;
        }
    }

    /// Forgets what a block of this `time` must.
    fn advance_to(&mut self, time: u64) {
        let Some(window) = self.window else {
            self.forgets_after = None;
            return;
        };
        self.cutoff = self.cutoff.max(time.saturating_sub(window / 2));
        if !std::mem::replace(&mut self.has_had_window, true) {
            for since in self.live.values_mut() {
                *since = self.parent_time;
            }
        }
        if window < self.forgets_after.unwrap_or(u64::MAX) {
            if 2 * (time - self.epoch_began) < window {
                return;
            }
            self.oldest_epoch = self.epoch;
        }
        self.forgets_after = Some(window);
        self.live.retain(|_, since| time - *since < window);
    }

    fn has_expired(&self, batch: &BatchHeader, time: u64) -> bool {
        let sealed = batch.time.0;
        let is_early = |window: u64| sealed >= time + window / 8;
        let is_outdated = sealed <= self.cutoff || batch.epoch < self.oldest_epoch;
        self.window.is_some_and(is_early) || (self.has_had_window && is_outdated)
    }
}

fn window_of(parameters: &Parameters) -> Option<u64> {
    parameters.replay_window.map(|window| window.as_micros() as u64)
}
