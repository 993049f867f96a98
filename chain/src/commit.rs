//! The proof that a block has committed.

use suprabft_crypto::struct_codec;

use crate::{Certificate, EpochMark, Header, Invalid, Protocol, Verifier, ensure};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CommitProof {
    pub header: Header,
    /// From the block's child to a directly committed descendant; empty if it is one itself.
    pub descendants: Vec<Header>,
    /// It commits the last of those headers.
    pub certificate: Certificate,
}
struct_codec!(CommitProof { header, descendants, certificate });

impl CommitProof {
    pub fn direct(header: Header, certificate: impl Into<Certificate>) -> Self {
        Self { header, descendants: Vec::new(), certificate: certificate.into() }
    }

    /// For a block that the genesis file of a recovered chain names. That needs no signature, and
    /// there may be none to be had.
    pub fn by_name(protocol: Protocol, header: &Header) -> Self {
        Self::direct(header.clone(), Certificate::unsigned(protocol, header))
    }

    pub fn verify(&self, verifier: &Verifier) -> Result<(), Invalid> {
        let epoch = verifier.epoch();
        ensure(self.header.epoch == epoch.number, Invalid::Epoch)?;
        ensure(self.header.mark != EpochMark::AfterLast, Invalid::AfterLast)?;
        ensure(!epoch.has_given_up(&self.header), Invalid::GivenUp)?;
        let mut top = &self.header;
        for header in &self.descendants {
            ensure(header.epoch == top.epoch && header.is_child_of(top), Invalid::BrokenRun)?;
            top = header;
        }
        if epoch.history.names(top)
            && self.certificate == Certificate::unsigned(epoch.protocol, top)
        {
            return Ok(());
        }
        ensure(self.certificate.commits(top), Invalid::NotCommitted)?;
        self.certificate.verify(verifier)
    }

    /// Whether the block committed on its own account, and not as the ancestor of another.
    pub fn is_direct(&self) -> bool {
        self.descendants.is_empty()
    }

    /// The proof for the first of `ancestors`, which lead up to this proof's block.
    pub fn extend_down(mut self, mut ancestors: Vec<Header>) -> Self {
        ancestors.push(self.header);
        ancestors.append(&mut self.descendants);
        Self { header: ancestors.remove(0), descendants: ancestors, certificate: self.certificate }
    }
}
