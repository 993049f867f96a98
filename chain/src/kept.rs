//! The proof, in the genesis file of a recovered chain, that the blocks which it keeps are genuine.
//!
//! Whoever drafts the file need not be trusted for that. They can keep too little, which each of
//! the others sees from their own chain, but they cannot make up a block.

use suprabft_crypto::struct_codec;

use crate::{
    BlockDigest, Certificate, CommitProof, Epoch, EpochMark, EpochProof, Header, Invalid,
    Timestamp, Verifier, ensure,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Kept {
    /// The committed block, or one of the certified ones.
    pub last: BlockDigest,
    /// For the epochs that have ended since the old file was made.
    pub epochs: Vec<EpochProof>,
    /// `None` for block 0.
    pub committed: Option<CommitProof>,
    pub certified: Option<Branch>,
    /// When a file was made of this. It sets apart two recoveries from the same backups, whose
    /// chains would otherwise pass for each other.
    pub drafted: Timestamp,
}
struct_codec!(Kept { last, epochs, committed, certified, drafted });

/// Blocks that follow one another. The certificate stands for all, since no honest validator votes
/// for a child of a block that has none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Branch {
    /// The oldest first, up to the parent of the certificate's block.
    pub ancestors: Vec<Header>,
    pub certificate: Certificate,
}
struct_codec!(Branch { ancestors, certificate });

impl Branch {
    pub fn headers(&self) -> impl Iterator<Item = &Header> {
        self.ancestors.iter().chain([&self.certificate.header])
    }

    fn verify(&self, committed: &Header, verifier: &Verifier) -> Result<(), Invalid> {
        let epoch = verifier.epoch();
        ensure(!epoch.is_past(), Invalid::GivenUp)?;
        ensure(committed.epoch == epoch.number || *committed == epoch.root, Invalid::Epoch)?;
        let mut parent = committed;
        for header in self.headers() {
            verifier.header(header)?;
            ensure(header.is_child_of(parent), Invalid::BrokenRun)?;
            parent = header;
        }
        self.certificate.verify(verifier)
    }
}

impl Kept {
    /// `verifiers` are those of the old file's epochs, and the later ones are added to them. Returns
    /// the headers from the committed block to the last.
    pub(crate) fn verify(&self, verifiers: &mut Vec<Verifier>) -> Result<Vec<Header>, Invalid> {
        for proof in &self.epochs {
            let latest = verifiers.last().ok_or(Invalid::Epoch)?;
            verifiers.push(proof.verify(latest)?);
        }
        let verifier_of = |epoch: Epoch| verifiers.get(epoch.0 as usize).ok_or(Invalid::Epoch);
        let committed = match &self.committed {
            Some(proof) => {
                proof.verify(verifier_of(proof.header.epoch)?)?;
                &proof.header
            }
            None => &verifier_of(Epoch(0))?.epoch().root,
        };
        let mut headers = vec![committed.clone()];
        if let Some(branch) = &self.certified {
            branch.verify(committed, verifier_of(branch.certificate.epoch)?)?;
            headers.extend(branch.headers().cloned());
        }
        let last = headers.iter().position(|header| header.digest() == self.last);
        let last = last.ok_or(Invalid::BrokenRun)?;
        ensure(headers[last].mark != EpochMark::AfterLast, Invalid::AfterLast)?;
        headers.truncate(last + 1);
        Ok(headers)
    }
}
