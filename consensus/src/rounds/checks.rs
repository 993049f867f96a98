//! What a voter asks before it votes for a block, or gives up on one early.

use std::time::Duration;

use suprabft_chain::{BLOCK_VERSION, Block, Committee, EpochInfo, Header, ValidatorIndex};

use super::pacemaker::Pacemaker;
use crate::{
    engine::{Availability, Blocks},
    timing::Now,
};

/// Whether the block is of the present version, here in full, and within the limits that now apply.
pub fn is_votable(block: &Block, blocks: &impl Blocks, pacemaker: &Pacemaker, now: Now) -> bool {
    if block.header.version != BLOCK_VERSION {
        return false;
    }
    match blocks.availability(block) {
        Availability::Whole => true,
        Availability::Heavy => pacemaker.is_stalled(now.elapsed),
        Availability::Partial | Availability::Refused => false,
    }
}

/// The least step after a certified parent is never too early. Otherwise the chain would stand
/// still, once clocks that ran ahead are corrected, until they had caught up with it.
pub fn too_early_by(header: &Header, parent: &Header, epoch: &EpochInfo, now: Now) -> Duration {
    if header.time == parent.time.next() {
        return Duration::ZERO;
    }
    let latest = now.wall.after(epoch.parameters.max_clock_drift());
    Duration::from_micros(header.time.0.saturating_sub(latest.0))
}

/// Whether a round would be held up if we alone gave up on it early: those present are no quorum
/// without us, and we are no weak quorum that they would follow.
pub fn is_indispensable(
    me: Option<ValidatorIndex>,
    committee: &Committee,
    blocks: &impl Blocks,
    now: Now,
) -> bool {
    let Some(me) = me else { return false };
    let mut others = Vec::new();
    for (index, validator) in (0..).map(ValidatorIndex).zip(committee.validators()) {
        if index != me && now.elapsed < blocks.absent_from(&validator.key) {
            others.push(index);
        }
    }
    committee.weigh(others) < committee.quorum() && committee.weigh([me]) < committee.weak_quorum()
}
