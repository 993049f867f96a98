//! The sorts of message in which a validator can contradict itself.

use std::fmt;

use suprabft_crypto::enum_codec;

/// Both engines have proposals. Prepares are Moonshot's, and the rest are Pactus's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Act {
    Proposal,
    Prepare,
    Precommit,
    Back,
    PreVote,
    MainVote,
}
enum_codec!(Act {
    0 => Proposal,
    1 => Prepare,
    2 => Precommit,
    3 => Back,
    4 => PreVote,
    5 => MainVote,
});

impl fmt::Display for Act {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Proposal => "proposal",
            Self::Prepare => "prepare",
            Self::Precommit => "precommit",
            Self::Back => "back",
            Self::PreVote => "pre-vote",
            Self::MainVote => "main-vote",
        })
    }
}
