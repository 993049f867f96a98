//! Proofs to keep and pass on.

use std::{fmt, str::FromStr};

use serde::Serialize;
use suprabft_api::{Claim, ProofFile};
use suprabft_chain::{Invalid, Verifier};

use crate::{BlockDigest, Error, Genesis, TxId};

/// A proof that stands on its own: it has the epoch proofs that lead to it from genesis.
///
/// Its text form, from `Display` and for `FromStr`, is what `suprabft proof` writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof(pub(crate) ProofFile);

/// What a valid [`Proof`] shows: that this block committed, with this transaction in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Proven {
    /// `None` for a commit proof or an epoch proof.
    pub id: Option<TxId>,
    pub height: u64,
    pub epoch: u64,
    pub block: BlockDigest,
}

impl Proof {
    /// Needs no network.
    pub fn verify(&self, genesis: &Genesis) -> Result<Proven, Error> {
        self.check(genesis.verifiers()).map_err(|why| Error::InvalidProof(why.to_string()))?;
        Ok(self.claimed())
    }

    /// What is of a past epoch is checked against the genesis file's record of that.
    fn check(&self, mut past: Vec<Verifier>) -> Result<(), Invalid> {
        let mut present = past.pop().ok_or(Invalid::Epoch)?;
        for proof in &self.0.epochs {
            match past.get(proof.commit.header.epoch.0 as usize) {
                Some(verifier) => _ = proof.verify(verifier)?,
                None => present = proof.verify(&present)?,
            }
        }
        let verifier = past.get(self.claimed().epoch as usize).unwrap_or(&present);
        match &self.0.claim {
            Claim::Transaction(id, proof) => proof.verify(&[*id], verifier),
            Claim::Commit(proof) => proof.verify(verifier),
            Claim::Epoch(proof) => proof.verify(verifier).map(drop),
        }
    }

    fn claimed(&self) -> Proven {
        let (id, header) = (self.0.claim.id(), &self.0.claim.commit().header);
        Proven { id, height: header.height.0, epoch: header.epoch.0, block: header.digest() }
    }
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Proof {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        ProofFile::parse(text).map(Self).map_err(|why| Error::InvalidProof(why.to_string()))
    }
}
