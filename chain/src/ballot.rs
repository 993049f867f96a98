//! What a signature of Pactus says.

use suprabft_crypto::{enum_codec, struct_codec};

use crate::{Act, BlockDigest, Header, Height, Round, Step};

/// The type of a vote, with its step if it has one, and its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Choice {
    Proposal(BlockDigest),
    Precommit(BlockDigest),
    Back(BlockDigest),
    /// The two pre-votes.
    Keep(Step, BlockDigest),
    PreVoteChange(Step),
    /// The two main-votes.
    MainVoteChange(Step),
    Abstain(Step),
}
enum_codec!(Choice {
    0 => Proposal(block),
    1 => Precommit(block),
    2 => Back(block),
    3 => Keep(step, block),
    4 => PreVoteChange(step),
    5 => MainVoteChange(step),
    6 => Abstain(step),
});

impl Choice {
    pub fn act(self) -> Act {
        match self {
            Self::Proposal(_) => Act::Proposal,
            Self::Precommit(_) => Act::Precommit,
            Self::Back(_) => Act::Back,
            Self::Keep(..) | Self::PreVoteChange(_) => Act::PreVote,
            Self::MainVoteChange(_) | Self::Abstain(_) => Act::MainVote,
        }
    }

    /// The first step, for what is signed once in a whole round.
    pub fn step(self) -> Step {
        match self {
            Self::Proposal(_) | Self::Precommit(_) | Self::Back(_) => Step::FIRST,
            Self::Keep(step, _)
            | Self::PreVoteChange(step)
            | Self::MainVoteChange(step)
            | Self::Abstain(step) => step,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ballot {
    pub height: Height,
    pub round: Round,
    pub choice: Choice,
}
struct_codec!(Ballot { height, round, choice });

impl Ballot {
    /// For the height and round of `header`.
    pub fn at(header: &Header, choice: Choice) -> Self {
        Self { height: header.height, round: header.round, choice }
    }

    /// P11: whether one validator who signed both in one epoch broke the rules. A round has only one
    /// height, since each round before it has only one outcome.
    pub fn contradicts(self, other: Self) -> bool {
        let occasion = |ballot: Self| (ballot.round, ballot.choice.act(), ballot.choice.step());
        occasion(self) == occasion(other) && self != other
    }
}
