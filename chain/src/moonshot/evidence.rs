//! Pairs of signatures that no honest validator makes.

use suprabft_crypto::{PublicKey, Signature, struct_codec};

use crate::{Act, Header, Kind, Statement, Verifier};

/// One signed proposal or prepare, cut down to what its signature covers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Exhibit {
    pub kind: Kind,
    pub header: Header,
    pub signature: Signature,
}
struct_codec!(Exhibit { kind, header, signature });

impl Exhibit {
    fn statement(&self, act: Act) -> Statement {
        if act == Act::Proposal {
            Statement::Proposal(self.kind, self.header.digest())
        } else {
            Statement::Prepare(self.kind, self.header.digest())
        }
    }

    /// Whether one validator who signed both this and `other`, as such an `act`, broke the rules.
    pub fn conflicts(&self, other: &Self, act: Act) -> bool {
        if (self.header.epoch, self.header.round) != (other.header.epoch, other.header.round) {
            return false;
        }
        match (act, self.kind.min(other.kind), self.kind.max(other.kind)) {
            (Act::Prepare, Kind::Normal, Kind::Fallback) => true,
            (Act::Prepare, Kind::Optimistic, Kind::Normal) => self.header != other.header,
            _ => self.kind == other.kind && self.header != other.header,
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
            let statement = exhibit.statement(self.act);
            verifier.signed_by(&self.offender, statement, &exhibit.signature).is_ok()
        };
        self.first.conflicts(&self.second, self.act)
            && is_genuine(&self.first)
            && is_genuine(&self.second)
    }
}
