//! The ways in which a traitor breaks the rules.

use strum::VariantArray;
use suprabft_chain::Protocol;

#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray)]
pub enum Behaviour {
    /// Proposes one block to even nodes and another to odd ones.
    Equivocate,
    /// Proposes on an old certificate, with the wrong closing mark, or far in the future.
    BadBlocks,
    /// Casts every vote that would pass, whatever it has cast before.
    VoteForAll,
    /// Sends any message to only some of those it is for.
    Withhold,
    /// Times out early, and claims to be locked on nothing.
    UnderstateLock,
    /// Claims a long chain, and serves forged pieces of it.
    FalseCatchUp,
    /// Signs for rounds without end, and repeats transactions in batches of its own.
    Flood,
    /// Passes on the proposals of others with a useless justification.
    Spoil,
    /// Casts every vote that would pass: those for a block to some, and Change to the others.
    TwoFaced,
    /// Pre-votes Change on each proposal, and sends its precommit to one validator alone.
    Dissent,
    /// Makes each certificate as soon as its own signature completes it, for one validator alone.
    Rush,
    /// Sends votes and certificates that have too few signatures, or those of another vote.
    Overclaim,
    /// Sends nothing but its status, and what a script has it forge.
    Puppet,
}

impl Behaviour {
    /// Those that a random run draws from.
    pub fn against(protocol: Protocol) -> &'static [Self] {
        match protocol {
            Protocol::Moonshot => &[
                Self::Equivocate,
                Self::BadBlocks,
                Self::VoteForAll,
                Self::Withhold,
                Self::UnderstateLock,
                Self::FalseCatchUp,
                Self::Flood,
                Self::Spoil,
            ],
            Protocol::Pactus => &[
                Self::Equivocate,
                Self::BadBlocks,
                Self::VoteForAll,
                Self::Withhold,
                Self::FalseCatchUp,
                Self::Flood,
                Self::TwoFaced,
                Self::Dissent,
                Self::Rush,
                Self::Overclaim,
            ],
        }
    }
}
