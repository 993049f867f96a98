//! The certificates on which a step or a round is entered.

use suprabft_chain::{Choice, EpochInfo, Round, Signatures, Step, pactus::BlockCertificate};
use suprabft_crypto::struct_codec;

use super::vote::{Signed, SignedKeep, Slot};

/// P6: a quorum of main-votes from one step, not all Change. Votes of one value share their
/// justification.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StepCertificate {
    pub slot: Slot,
    pub abstains: Signatures,
    /// It justifies the Abstains, and names the step.
    pub keep: SignedKeep,
    pub changes: Signatures,
    /// They justify the Changes, and are empty if those are.
    pub pre_votes: Signatures,
}
struct_codec!(StepCertificate { slot, abstains, keep, changes, pre_votes });

impl StepCertificate {
    /// The step that it ends.
    pub fn step(&self) -> Step {
        self.keep.keep.step
    }

    pub fn signatures(&self) -> Vec<Signed<'_>> {
        let mut all = self.keep.signatures();
        all.push((Choice::Abstain(self.step()), &self.abstains));
        all.push((Choice::MainVoteChange(self.step()), &self.changes));
        all.push((Choice::PreVoteChange(self.step()), &self.pre_votes));
        all
    }
}

/// P8: a quorum of Change main-votes from one step.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChangeCertificate {
    pub round: Round,
    pub step: Step,
    pub signatures: Signatures,
}
struct_codec!(ChangeCertificate { round, step, signatures });

/// How a round has ended. It is all that a replica needs to enter the next, however far behind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoundOutcome {
    /// For the last block that has committed.
    pub commit: BlockCertificate,
    /// For the height after that block's, if the round has ended in a change of proposer.
    pub change: Option<ChangeCertificate>,
}
struct_codec!(RoundOutcome { commit, change });

impl RoundOutcome {
    pub fn of_root(epoch: &EpochInfo) -> Self {
        Self::of_commit(BlockCertificate::of_root(epoch))
    }

    pub fn of_commit(commit: BlockCertificate) -> Self {
        Self { commit, change: None }
    }

    /// The slot that follows.
    pub fn next_slot(&self) -> Slot {
        let ended = self.change.as_ref().map_or(self.commit.round(), |change| change.round);
        let height = self.commit.header.height.next();
        Slot { epoch: self.commit.epoch, height, round: ended.next() }
    }
}
