//! Proofs of what a block has done. Each counts only together with that block's commit proof.

use suprabft_crypto::{Hash, struct_codec};

use super::{
    header::{ResultCertificate, ResultHeader},
    list::Excerpt,
    runs::{DeliveryRun, OutcomeRun},
};
use crate::{Epoch, Header, Inclusion, Invalid, Verifier, ensure};

/// A result header that is certified itself, or is in the history of one that is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CertifiedResult {
    pub certificate: ResultCertificate,
    /// The header and its audit path, if it is not the certificate's.
    pub earlier: Option<(ResultHeader, Vec<Hash>)>,
}
struct_codec!(CertifiedResult { certificate, earlier });

impl CertifiedResult {
    pub fn header(&self) -> &ResultHeader {
        self.earlier.as_ref().map_or(&self.certificate.header, |(header, _)| header)
    }

    fn verify(&self, block: &Header, verifier: &Verifier) -> Result<(), Invalid> {
        let header = self.header();
        let is_of_block = (header.epoch, header.height, header.block)
            == (block.epoch, block.height, block.digest());
        ensure(is_of_block, Invalid::OtherResult)?;
        // A committee that had retired before the block has no say in its result.
        ensure(self.certificate.header.epoch >= block.epoch, Invalid::Epoch)?;
        if let Some((_, path)) = &self.earlier {
            let history = self.certificate.header.history;
            let is_included = history.includes(header.history.leaves, header.leaf_hash(), path);
            ensure(is_included, Invalid::Excerpt)?;
        }
        self.certificate.verify(verifier)
    }
}

/// A block's result, with as much of its lists as the question needs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ResultProof {
    pub result: CertifiedResult,
    pub deliveries: Option<Excerpt<DeliveryRun>>,
    pub outcomes: Option<Excerpt<OutcomeRun>>,
}
struct_codec!(ResultProof { result, deliveries, outcomes });

impl ResultProof {
    /// The epoch whose verifier it needs.
    pub fn epoch(&self) -> Epoch {
        self.result.certificate.header.epoch
    }

    pub fn header(&self) -> &ResultHeader {
        self.result.header()
    }

    /// `block` must be known to have committed. The other methods count only after this one.
    pub fn verify(&self, block: &Header, verifier: &Verifier) -> Result<(), Invalid> {
        self.result.verify(block, verifier)?;
        if let Some(deliveries) = &self.deliveries {
            deliveries.verify(&self.header().deliveries)?;
        }
        if let Some(outcomes) = &self.outcomes {
            outcomes.verify(&self.header().outcomes)?;
        }
        Ok(())
    }

    /// The index of each transaction that the verified `inclusions` cover. It fails for a repeat.
    pub fn indexes(&self, inclusions: &[Inclusion]) -> Result<Vec<u32>, Invalid> {
        let deliveries = self.deliveries.as_ref().ok_or(Invalid::NotDelivered)?;
        let mut indexes = Vec::new();
        for Inclusion { in_batch, in_block, .. } in inclusions {
            let [batch] = in_block.positions[..] else { return Err(Invalid::Path) };
            for position in &in_batch.positions {
                indexes.push(deliveries.index_of(batch, *position).ok_or(Invalid::NotDelivered)?);
            }
        }
        Ok(indexes)
    }

    pub fn outcome(&self, index: u32) -> Result<&OutcomeRun, Invalid> {
        self.outcomes.as_ref().and_then(|outcomes| outcomes.find(index)).ok_or(Invalid::NoOutcome)
    }
}
