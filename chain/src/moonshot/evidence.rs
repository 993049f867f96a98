//! Pairs of signatures that no honest validator makes.

use std::fmt;

use suprabft_crypto::{PublicKey, Signature, enum_codec, struct_codec};

use crate::{Header, Kind, Statement, Verifier};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Act {
    Proposal,
    Prepare,
}
enum_codec!(Act { 0 => Proposal, 1 => Prepare });

impl fmt::Display for Act {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Proposal => "proposal",
            Self::Prepare => "prepare",
        })
    }
}

/// One signed proposal or prepare, cut down to what its signature covers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Exhibit {
    pub kind: Kind,
    pub header: Header,
    pub signature: Signature,
}
struct_codec!(Exhibit { kind, header, signature });

impl Act {
    fn statement(self, exhibit: &Exhibit) -> Statement {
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

impl Evidence {
    /// Whether it convicts its offender. `verifier` is that of the exhibits' epoch.
    pub fn convicts(&self, verifier: &Verifier) -> bool {
        let is_genuine = |exhibit: &Exhibit| {
            let statement = self.act.statement(exhibit);
            verifier.signed_by(&self.offender, statement, &exhibit.signature).is_ok()
        };
        self.act.conflicts(&self.first, &self.second)
            && is_genuine(&self.first)
            && is_genuine(&self.second)
    }
}
