//! The part of the oracle that judges votes. Each engine has one, with its own arithmetic and rules.

use std::collections::BTreeSet;

use suprabft_chain::{Block, Epoch, Header, Round, Validator, ValidatorIndex};
use suprabft_consensus::{Event, Message, VotingState};
use suprabft_crypto::PublicKey;

use crate::disk::Contents;

/// The error says what is wrong.
pub type Verdict = Result<(), String>;

/// It counts a certificate as made once the honest votes for it would do with all the Byzantine
/// weight, whether or not anyone has put it together.
pub trait InvariantChecker {
    /// An honest node sends `message`, with `disk` synced.
    fn sent(
        &mut self,
        node: usize,
        message: &Message,
        disk: &Contents,
        membership: &Membership,
    ) -> Verdict;

    /// An honest node reports `event`.
    fn reported(&self, node: usize, event: &Event, membership: &Membership) -> Verdict;

    /// Whether a recovery may keep the block.
    fn is_certified(&self, header: &Header) -> bool;

    fn has_committed(&self, header: &Header) -> bool;
}

pub fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise()) }
}

/// Who is a validator in each epoch, and who is Byzantine.
#[derive(Default)]
pub struct Membership {
    pub committees: Vec<Vec<Validator>>,
    pub byzantine: BTreeSet<PublicKey>,
}

/// Some of a committee's weight.
#[derive(Clone, Copy)]
pub struct Share {
    part: u64,
    total: u64,
}

impl Share {
    pub fn is_all(self) -> bool {
        self.part == self.total
    }

    pub fn is_over_two_thirds(self) -> bool {
        3 * self.part > 2 * self.total
    }

    pub fn is_a_third(self) -> bool {
        3 * self.part >= self.total
    }
}

impl Membership {
    /// Of the Byzantine validators, and those who have `signed`.
    pub fn share(&self, epoch: Epoch, signed: Option<&BTreeSet<ValidatorIndex>>) -> Share {
        // A node may act in an epoch whose first block it has not yet synced, but only on others'
        // votes.
        let Some(committee) = self.committees.get(epoch.0 as usize) else {
            return Share { part: 0, total: 1 };
        };
        let mut share = Share { part: 0, total: 0 };
        for (index, validator) in (0..).map(ValidatorIndex).zip(committee) {
            let has_signed = signed.is_some_and(|indices| indices.contains(&index));
            if has_signed || self.byzantine.contains(&validator.key) {
                share.part += validator.weight.0;
            }
            share.total += validator.weight.0;
        }
        share
    }
}

/// Whether the block is on `disk` with all its batches, or is of no use any more.
pub fn is_stored(header: &Header, disk: &Contents) -> bool {
    let whole = |block: &Block| block.batches.iter().all(|batch| disk.batches.contains_key(batch));
    disk.blocks.get(&header.digest()).is_some_and(whole)
        || header.height <= disk.height()
        || VotingProgress::of(&disk.voting).epoch > header.epoch
}

/// The numbers of a voting state, none of which may fall within an epoch.
#[derive(Clone, Copy, Debug, Default)]
pub struct VotingProgress {
    pub epoch: Epoch,
    pub round: Round,
    /// Under Pactus, that of the last commit.
    pub lock_round: Round,
    pub timeout_round: Round,
}

impl VotingProgress {
    pub fn of(state: &VotingState) -> Self {
        let (epoch, locked, failed_round, timeout_round) = match state {
            VotingState::Moonshot(state) => {
                let tc_round = state.tc.as_ref().map(|tc| tc.round);
                (state.lock.epoch, &state.lock.header, tc_round, state.timeout_round)
            }
            VotingState::Pactus(state) => {
                let commit = &state.outcome.commit;
                let changed = state.outcome.change.as_ref().map(|change| change.round);
                (commit.epoch, &commit.header, changed, Round(0))
            }
        };
        let lock_round = if locked.epoch == epoch { locked.round } else { Round(0) };
        let round = failed_round.unwrap_or_default().max(lock_round).next();
        Self { epoch, round, lock_round, timeout_round }
    }

    pub fn is_below(self, before: Self) -> bool {
        if self.epoch != before.epoch {
            return self.epoch < before.epoch;
        }
        self.round < before.round
            || self.lock_round < before.lock_round
            || self.timeout_round < before.timeout_round
    }
}
