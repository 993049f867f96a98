//! The proof that a block has committed.

use suprabft_crypto::struct_codec;

use crate::{invalid::ensure, *};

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
    pub fn verify(&self, verifier: &Verifier) -> Result<(), Invalid> {
        ensure(self.header.epoch == verifier.epoch().number, Invalid::Epoch)?;
        ensure(self.header.mark != Mark::AfterLast, Invalid::AfterLast)?;
        let mut top = &self.header;
        for header in &self.descendants {
            ensure(header.epoch == top.epoch && header.is_child_of(top), Invalid::BrokenRun)?;
            top = header;
        }
        ensure(self.qc.header.commits(top), Invalid::NotCommitted)?;
        verifier.qc(&self.qc)
    }

    /// The proof for the first of `ancestors`, which lead up to this proof's block.
    pub fn extend_down(mut self, mut ancestors: Vec<Header>) -> Self {
        ancestors.push(self.header);
        ancestors.append(&mut self.descendants);
        Self { header: ancestors.remove(0), descendants: ancestors, qc: self.qc }
    }
}
