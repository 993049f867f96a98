//! Whose signatures each vote must carry. A replica holds its own votes to this, and those of others.

use std::collections::BTreeSet;

use suprabft_chain::{Committee, Signatures, Step, Weight};

use super::{
    certificates::StepCertificate,
    vote::{Cast, Keep},
};

/// It only weighs the signers. That they are distinct, and have signed, is for `verify` to check.
pub struct Justification<'a>(pub &'a Committee);

impl Justification<'_> {
    pub fn holds_for(&self, cast: &Cast) -> bool {
        match cast {
            Cast::Precommit(_) => true,
            Cast::Back(_, precommits) => self.weigh(precommits) >= self.0.weak_quorum(), // P3
            Cast::Keep(keep) => self.holds_for_keep(keep),
            Cast::PreVoteChange(step, earlier) => self.leads_to(*step, earlier), // P6
            Cast::MainVoteChange(_, pre_votes) => self.is_quorum(pre_votes),     // P5.1
            Cast::Abstain(signed) => self.holds_for_keep(&signed.keep),          // P5.2
        }
    }

    /// P6. Whoever has such a certificate can justify some pre-vote in the next step.
    pub fn ends_step(&self, certificate: &StepCertificate) -> bool {
        let StepCertificate { abstains, keep, changes, pre_votes, .. } = certificate;
        let voters: BTreeSet<_> =
            abstains.iter().chain(&**changes).map(|(index, _)| *index).collect();
        let changes_hold =
            if changes.is_empty() { pre_votes.is_empty() } else { self.is_quorum(pre_votes) };
        self.0.weigh(voters) >= self.0.quorum()
            && !abstains.is_empty()
            && self.holds_for_keep(&keep.keep)
            && changes_hold
    }

    fn holds_for_keep(&self, keep: &Keep) -> bool {
        self.is_quorum(&keep.backs) // P4.1
            && self.leads_to(keep.step, &keep.abstains) // P6
    }

    /// A pre-vote rests on a quorum from the step before, if there is one.
    fn leads_to(&self, step: Step, earlier: &Signatures) -> bool {
        if step == Step::FIRST { earlier.is_empty() } else { self.is_quorum(earlier) }
    }

    fn is_quorum(&self, signatures: &Signatures) -> bool {
        self.weigh(signatures) >= self.0.quorum()
    }

    fn weigh(&self, signatures: &Signatures) -> Weight {
        self.0.weigh(signatures.iter().map(|(index, _)| *index))
    }
}
