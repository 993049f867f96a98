//! P9: all that must survive a crash for a replica never to contradict itself.

use suprabft_chain::{
    Act, Certificate, EngineState, EpochInfo, Header, Invalid, Step, Verifier,
    pactus::{BlockCertificate, Support},
};
use suprabft_crypto::struct_codec;

use super::{
    certificates::{RoundOutcome, StepCertificate},
    verify::{verify_outcome, verify_step},
    vote::{Cast, Keep, SignedKeep, Slot},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VotingState {
    /// By which the round was entered.
    pub outcome: RoundOutcome,
    /// By which the step was entered, unless that is the first.
    pub step_certificate: Option<StepCertificate>,
    pub proposal: Option<Header>,
    /// Of this round, the latest of each act.
    pub votes: Vec<Cast>,
    /// The replica may have signed more than this state records, and so signs nothing.
    pub rejoining: bool,
}
struct_codec!(VotingState { outcome, step_certificate, proposal, votes, rejoining });

impl VotingState {
    /// With nothing signed yet in the round that follows `outcome`.
    pub fn after(outcome: RoundOutcome, rejoining: bool) -> Self {
        Self { outcome, step_certificate: None, proposal: None, votes: Vec::new(), rejoining }
    }

    pub fn slot(&self) -> Slot {
        self.outcome.next_slot()
    }

    pub fn step(&self) -> Step {
        self.step_certificate.as_ref().map_or(Step::FIRST, |certificate| certificate.step().next())
    }

    /// The last block known to have committed. The replica need not have it.
    pub fn parent(&self) -> &Header {
        &self.outcome.commit.header
    }

    pub fn latest(&self, act: Act) -> Option<&Cast> {
        self.votes.iter().find(|cast| cast.choice().act() == act)
    }

    /// Whether it has cast such a vote in `step`, or can no longer tell.
    pub fn has_cast(&self, act: Act, step: Step) -> bool {
        self.latest(act).is_some_and(|cast| cast.choice().step() >= step)
    }

    pub fn precommitted(&self) -> Option<&Header> {
        self.latest(Act::Precommit)?.header()
    }

    pub fn record(&mut self, cast: Cast) {
        self.votes.retain(|earlier| earlier.choice().act() != cast.choice().act());
        self.votes.push(cast);
    }

    /// For the block that a quorum has backed, if it knows of one. No rival of that can commit.
    fn keepable(&self) -> Option<&Keep> {
        let of_step = self.step_certificate.as_ref().map(|certificate| &certificate.keep.keep);
        of_step.or(self.votes.iter().find_map(|cast| match cast {
            Cast::Keep(keep) | Cast::Abstain(SignedKeep { keep, .. }) => Some(keep),
            _ => None,
        }))
    }

    /// It rises with everything that is signed in the round.
    pub fn usage(&self) -> u64 {
        let votes = self.votes.iter().map(|cast| cast.choice().step().next().0);
        votes.fold(self.step(), Step::plus).plus(self.proposal.is_some().into()).0
    }
}

impl EngineState for VotingState {
    fn new(epoch: &EpochInfo) -> Self {
        Self::after(RoundOutcome::of_root(epoch), false)
    }

    fn certificates(&self) -> Vec<Certificate> {
        let mut certificates = vec![self.outcome.commit.clone()];
        if let Some(Keep { header, backs, .. }) = self.keepable().cloned() {
            certificates.push(BlockCertificate::new(Support::Backs, header, backs));
        } else if let Some(Cast::Back(header, precommits)) = self.latest(Act::Back).cloned() {
            certificates.push(BlockCertificate::new(Support::Precommits, header, precommits));
        }
        certificates.into_iter().map(Certificate::from).collect()
    }

    /// Another replica may have got every precommit.
    fn uncertified(&self) -> Option<&Header> {
        if self.keepable().is_some() { None } else { self.precommitted() }
    }

    fn verify(&self, verifier: &Verifier) -> Result<(), Invalid> {
        verify_outcome(&self.outcome, verifier)?;
        match &self.step_certificate {
            Some(certificate) => verify_step(certificate, verifier),
            None => Ok(()),
        }
    }
}
