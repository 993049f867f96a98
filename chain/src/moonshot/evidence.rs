//! Pairs of signatures that no honest validator makes.

use suprabft_crypto::{PublicKey, Signature, enum_codec, struct_codec};

use crate::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Act {
    Proposal,
    Prepare,
}
enum_codec!(Act { 0 => Proposal, 1 => Prepare });

/// One signed proposal or prepare, cut down to what its signature covers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Exhibit {
    pub kind: Kind,
    pub header: Header,
    pub signature: Signature,
}
struct_codec!(Exhibit { kind, header, signature });

impl Act {
    pub fn statement(self, exhibit: &Exhibit) -> Statement {
        match self {
            Self::Proposal => Statement::Proposal(exhibit.kind, exhibit.header.digest()),
            Self::Prepare => Statement::Prepare(exhibit.kind, exhibit.header.digest()),
        }
    }

    /// Whether one validator who signed both `a` and `b` broke the rules.
    pub fn conflicts(self, a: &Exhibit, b: &Exhibit) -> bool {
        if (a.header.epoch, a.header.round) != (b.header.epoch, b.header.round) {
            return false;
        }
        match (self, a.kind.min(b.kind), a.kind.max(b.kind)) {
            (Self::Prepare, Kind::Normal, Kind::Fallback) => true,
            (Self::Prepare, Kind::Optimistic, Kind::Normal) => a.header != b.header,
            _ => a.kind == b.kind && a.header != b.header,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Evidence {
    pub offender: PublicKey,
    pub act: Act,
    pub first: Exhibit,
    pub second: Exhibit,
}
struct_codec!(Evidence { offender, act, first, second });

impl From<&Prepare> for Exhibit {
    fn from(prepare: &Prepare) -> Self {
        Self { kind: prepare.kind, header: prepare.header.clone(), signature: prepare.signature }
    }
}

impl From<&Proposal> for Exhibit {
    fn from(proposal: &Proposal) -> Self {
        let Proposal { block, justification, signature } = proposal;
        Self { kind: justification.kind(), header: block.header.clone(), signature: *signature }
    }
}

impl std::fmt::Display for Act {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(["proposal", "prepare"][*self as usize])
    }
}
