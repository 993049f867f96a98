//! The commit rule, and the proof that a block has met it.

use suprabft_crypto::struct_codec;

use crate::{Header, Invalid, Mark, Qc, Verifier, ensure};

impl Header {
    /// R10: whether a QC for this block commits `parent`. The parent is certified too, or no
    /// honest replica would have prepared its child.
    pub fn commits(&self, parent: &Header) -> bool {
        self.parent == parent.digest()
            && self.epoch == parent.epoch
            && self.round == parent.round.next()
    }
}

/// Shows that a block committed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CommitProof {
    pub header: Header,
    /// From the block's child to a directly committed descendant; empty if it is one itself.
    pub descendants: Vec<Header>,
    /// For the child, in the very next round, of the last of those headers.
    pub qc: Qc,
}
struct_codec!(CommitProof { header, descendants, qc });

impl CommitProof {
    /// For a block that the genesis file of a recovered chain names. That needs no signature, and
    /// there may be none to be had.
    pub fn by_name(header: &Header) -> Self {
        Self { header: header.clone(), descendants: Vec::new(), qc: Qc::unsigned(header) }
    }

    pub fn verify(&self, verifier: &Verifier) -> Result<(), Invalid> {
        ensure(self.header.epoch == verifier.epoch().number, Invalid::Epoch)?;
        ensure(self.header.mark != Mark::AfterLast, Invalid::AfterLast)?;
        ensure(!verifier.epoch().has_given_up(&self.header), Invalid::GivenUp)?;
        let mut top = &self.header;
        for header in &self.descendants {
            ensure(header.epoch == top.epoch && header.is_child_of(top), Invalid::BrokenRun)?;
            top = header;
        }
        if verifier.epoch().history.names(top) && self.qc == Qc::unsigned(top) {
            return Ok(());
        }
        ensure(self.qc.header.commits(top), Invalid::NotCommitted)?;
        self.qc.verify(verifier)
    }

    /// Whether the block committed on its own account, and not as the ancestor of another.
    pub fn is_direct(&self) -> bool {
        self.descendants.is_empty()
    }

    /// The proof for the first of `ancestors`, which lead up to this proof's block.
    pub fn extend_down(mut self, mut ancestors: Vec<Header>) -> Self {
        ancestors.push(self.header);
        ancestors.append(&mut self.descendants);
        Self { header: ancestors.remove(0), descendants: ancestors, qc: self.qc }
    }
}
