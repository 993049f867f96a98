//! Votes, and the signatures of others that each carries as its justification.

use std::slice;

use suprabft_chain::{
    Ballot, Choice, Epoch, Header, Height, Round, Signatures, Step, ValidatorIndex,
};
use suprabft_crypto::{Signature, enum_codec, struct_codec};

/// Some validators' signatures for one choice.
pub type Signed<'a> = (Choice, &'a [(ValidatorIndex, Signature)]);

/// One attempt to fill one height.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    pub epoch: Epoch,
    pub height: Height,
    pub round: Round,
}
struct_codec!(Slot { epoch, height, round });

impl Slot {
    pub fn of(header: &Header) -> Self {
        Self { epoch: header.epoch, height: header.height, round: header.round }
    }

    pub fn ballot(self, choice: Choice) -> Ballot {
        Ballot { height: self.height, round: self.round, choice }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vote {
    pub slot: Slot,
    pub cast: Cast,
    pub by: (ValidatorIndex, Signature),
}
struct_codec!(Vote { slot, cast, by });

impl Vote {
    pub fn ballot(&self) -> Ballot {
        self.slot.ballot(self.cast.choice())
    }
}

/// What a vote says, with its justification.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cast {
    Precommit(Header),
    /// With precommits for that block.
    Back(Header, Signatures),
    Keep(Keep),
    /// With the Change pre-votes of the step before, if there is one.
    PreVoteChange(Step, Signatures),
    /// With the Change pre-votes of this step.
    MainVoteChange(Step, Signatures),
    /// With a Keep pre-vote of this step.
    Abstain(SignedKeep),
}
enum_codec!(Cast {
    0 => Precommit(header),
    1 => Back(header, precommits),
    2 => Keep(keep),
    3 => PreVoteChange(step, pre_votes),
    4 => MainVoteChange(step, pre_votes),
    5 => Abstain(keep),
});

impl Cast {
    pub fn choice(&self) -> Choice {
        match self {
            Self::Precommit(header) => Choice::Precommit(header.digest()),
            Self::Back(header, _) => Choice::Back(header.digest()),
            Self::Keep(keep) => keep.choice(),
            Self::PreVoteChange(step, _) => Choice::PreVoteChange(*step),
            Self::MainVoteChange(step, _) => Choice::MainVoteChange(*step),
            Self::Abstain(signed) => Choice::Abstain(signed.keep.step),
        }
    }

    /// The block that it or its justification is for.
    pub fn header(&self) -> Option<&Header> {
        match self {
            Self::Precommit(header) | Self::Back(header, _) => Some(header),
            Self::Keep(keep) | Self::Abstain(SignedKeep { keep, .. }) => Some(&keep.header),
            Self::PreVoteChange(..) | Self::MainVoteChange(..) => None,
        }
    }

    pub fn attached(&self) -> Vec<Signed<'_>> {
        match self {
            Self::Precommit(_) => Vec::new(),
            Self::Back(header, precommits) => {
                vec![(Choice::Precommit(header.digest()), precommits)]
            }
            Self::Keep(keep) => keep.attached(),
            Self::PreVoteChange(step, pre_votes) => {
                vec![(Choice::PreVoteChange(step.minus(1)), pre_votes)]
            }
            Self::MainVoteChange(step, pre_votes) => {
                vec![(Choice::PreVoteChange(*step), pre_votes)]
            }
            Self::Abstain(signed) => signed.signatures(),
        }
    }
}

/// A Keep pre-vote, without its signature.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keep {
    pub step: Step,
    pub header: Header,
    pub backs: Signatures,
    /// Of the step before, if there is one.
    pub abstains: Signatures,
}
struct_codec!(Keep { step, header, backs, abstains });

impl Keep {
    fn choice(&self) -> Choice {
        Choice::Keep(self.step, self.header.digest())
    }

    fn attached(&self) -> Vec<Signed<'_>> {
        vec![
            (Choice::Back(self.header.digest()), &self.backs),
            (Choice::Abstain(self.step.minus(1)), &self.abstains),
        ]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SignedKeep {
    pub keep: Keep,
    pub by: (ValidatorIndex, Signature),
}
struct_codec!(SignedKeep { keep, by });

impl SignedKeep {
    /// Its own, and those attached.
    pub fn signatures(&self) -> Vec<Signed<'_>> {
        let mut all = self.keep.attached();
        all.push((self.keep.choice(), slice::from_ref(&self.by)));
        all
    }
}
