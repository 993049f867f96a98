//! Proofs to keep and pass on.

use std::{fmt, str::FromStr};

use bytes::Bytes;
use serde::Serialize;
use suprabft_api::{Claim, ProofFile};
use suprabft_chain::{Epoch, Invalid, OutcomeRun, Verifier, ensure};
use suprabft_kv::{Request, answer};

use crate::{BlockDigest, Error, Genesis, Outcome, TxId, receipt::to_outcome};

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
    /// The block's, in microseconds since 1970.
    pub time: u64,
    /// Among the transactions that the block delivered. It is `None` unless the proof has an outcome.
    pub index: Option<u32>,
    /// The transaction succeeded, and if it is a request to the store, its conditions held.
    pub ok: Option<bool>,
}

impl Proof {
    /// Needs no network.
    pub fn verify(&self, genesis: &Genesis) -> Result<Proven, Error> {
        self.verify_outcome(genesis).map(|(proven, _)| proven)
    }

    /// As [`Self::verify`], with the transaction and its outcome if the proof has those.
    pub fn verify_outcome(
        &self,
        genesis: &Genesis,
    ) -> Result<(Proven, Option<(Bytes, Outcome)>), Error> {
        let checked = self.check(genesis).map_err(|why| Error::InvalidProof(why.to_string()))?;
        let executed =
            checked.map(|(data, _, run)| (data.clone(), to_outcome(run.failed, run.data.clone())));
        let header = &self.0.claim.commit().header;
        let proven = Proven {
            id: self.0.claim.id(),
            height: header.height.0,
            epoch: header.epoch.0,
            block: header.digest(),
            time: header.time.0,
            index: checked.map(|(_, index, _)| index),
            ok: executed.as_ref().map(|(data, outcome)| has_succeeded(data, outcome)),
        };
        Ok((proven, executed))
    }

    /// By the number of the epoch. One before a recovery is checked against the genesis file's record.
    fn verifiers(&self, genesis: &Genesis) -> Result<Vec<Verifier>, Invalid> {
        let mut verifiers = genesis.verifiers();
        for proof in &self.0.epochs {
            let ended = proof.commit.header.epoch;
            let next = proof.verify(verifier_of(&verifiers, ended)?)?;
            if ended.next().0 == verifiers.len() as u64 {
                verifiers.push(next);
            }
        }
        Ok(verifiers)
    }

    /// Returns the transaction, its index and its outcome, if the proof has those.
    fn check(&self, genesis: &Genesis) -> Result<Option<(&Bytes, u32, &OutcomeRun)>, Invalid> {
        let verifiers = self.verifiers(genesis)?;
        let header = &self.0.claim.commit().header;
        let verifier = verifier_of(&verifiers, header.epoch)?;
        if let Ok(next) = verifier_of(&verifiers, header.epoch.next()) {
            ensure(!verifier.epoch().has_given_up(header), Invalid::GivenUp)?;
            ensure(header.height <= next.epoch().root.height, Invalid::Epoch)?;
        }
        match &self.0.claim {
            Claim::Commit(proof) => proof.verify(verifier)?,
            Claim::Epoch(proof) => _ = proof.verify(verifier)?,
            Claim::Transaction(id, proof) => {
                proof.verify(&[*id], verifier)?;
                // It would pass off a repeat, or a transaction that failed, as committed.
                ensure(!header.has_result(), Invalid::NoOutcome)?;
            }
            Claim::Outcome(data, receipt, result) => {
                receipt.verify(&[TxId::of(data)], verifier)?;
                ensure(header.has_result(), Invalid::OtherResult)?;
                result.verify(header, verifier_of(&verifiers, result.epoch())?)?;
                let [index] = result.indexes(&receipt.inclusions)?[..] else {
                    return Err(Invalid::Path);
                };
                return Ok(Some((data, index, result.outcome(index)?)));
            }
        }
        Ok(None)
    }
}

fn verifier_of(verifiers: &[Verifier], epoch: Epoch) -> Result<&Verifier, Invalid> {
    usize::try_from(epoch.0).ok().and_then(|at| verifiers.get(at)).ok_or(Invalid::Epoch)
}

fn has_succeeded(transaction: &Bytes, outcome: &Outcome) -> bool {
    let is_for_store = Request::from_transaction(transaction).is_some();
    outcome.is_ok() && (!is_for_store || answer(outcome.clone()).is_ok_and(|answer| answer.ok))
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
