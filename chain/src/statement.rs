//! What a signature can say, and the bytes that it then covers.

use std::fmt;

use suprabft_crypto::{Hash, enum_codec, tagged};

use crate::{Ballot, BatchDigest, BlockDigest, ChangeDigest, Epoch, GenesisDigest, Round};

/// The three kinds of Moonshot's proposals, and of the prepares that answer them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Optimistic,
    Normal,
    Fallback,
}
enum_codec!(Kind { 0 => Optimistic, 1 => Normal, 2 => Fallback });

impl Kind {
    pub const ALL: [Self; 3] = [Self::Optimistic, Self::Normal, Self::Fallback];
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Optimistic => "optimistic",
            Self::Normal => "normal",
            Self::Fallback => "fallback",
        })
    }
}

/// Everything that a replica's key can sign.
#[derive(Clone, Copy, Debug)]
pub enum Statement {
    Proposal(Kind, BlockDigest),
    Prepare(Kind, BlockDigest),
    Timeout {
        round: Round,
        lock: Round,
    },
    /// Any proposal or vote of Pactus.
    Ballot(Ballot),
    Batch(BatchDigest),
    Change(ChangeDigest),
    /// The digest of a result header.
    Result(Hash),
    /// The digest of a snapshot's manifest.
    Snapshot(Hash),
}

impl Statement {
    pub fn bytes(self, genesis: GenesisDigest, epoch: Epoch) -> Vec<u8> {
        let context = (genesis, epoch);
        match self {
            Self::Proposal(kind, block) => tagged("sign/proposal", &(context, (kind, block))),
            Self::Prepare(kind, block) => tagged("sign/prepare", &(context, (kind, block))),
            Self::Timeout { round, lock } => tagged("sign/timeout", &(context, (round, lock))),
            Self::Ballot(ballot) => tagged("sign/ballot", &(context, ballot)),
            Self::Batch(batch) => tagged("sign/batch", &(context, batch)),
            Self::Change(change) => tagged("sign/change", &(context, change)),
            Self::Result(header) => tagged("sign/result", &(context, header)),
            Self::Snapshot(manifest) => tagged("sign/snapshot", &(context, manifest)),
        }
    }
}
