//! The invariants of certified results, against an execution of its own.

use std::collections::{BTreeMap, BTreeSet};

use suprabft_chain::{BlockDigest, ResultCertificate, ResultHeader, Verifier};
use suprabft_crypto::{Hash, PublicKey};

use super::application::{Input, State};

#[derive(Default)]
pub struct Checker {
    /// For each block that has committed, by the oracle's account of what it delivers.
    expected: BTreeMap<BlockDigest, (ResultHeader, State)>,
    /// For each block, the honest validators that have signed each result.
    signed: BTreeMap<BlockDigest, BTreeMap<Hash, BTreeSet<PublicKey>>>,
    /// What a quorum could certify for each block, with the help of all who lie.
    certifiable: BTreeMap<BlockDigest, ResultHeader>,
}

impl Checker {
    pub fn has_seen(&self, block: &BlockDigest) -> bool {
        self.expected.contains_key(block)
    }

    pub fn state_after(&self, block: &BlockDigest) -> State {
        self.expected.get(block).map(|(_, state)| state.clone()).unwrap_or_default()
    }

    pub fn committed(&mut self, input: &Input) -> Result<(), String> {
        let block = input.block.digest();
        self.expected.insert(block, self.state_after(&input.block.parent).after(input, false));
        self.certifiable.get(&block).map_or(Ok(()), |header| self.is_expected(header))
    }

    /// `header` is of a block that has committed.
    pub fn is_expected(&self, header: &ResultHeader) -> Result<(), String> {
        match self.expected.get(&header.block) {
            Some((expected, _)) if expected == header => Ok(()),
            _ => Err(format!(
                "a result at height {} is not that of an independent execution",
                header.height
            )),
        }
    }

    /// An honest node has signed `header`. The `liars` are taken to have signed it too.
    pub fn signed(
        &mut self,
        signer: PublicKey,
        header: &ResultHeader,
        verifier: &Verifier,
        liars: impl Iterator<Item = PublicKey>,
    ) -> Result<(), String> {
        let signers =
            self.signed.entry(header.block).or_default().entry(header.digest()).or_default();
        let committee = &verifier.epoch().committee;
        if !signers.insert(signer) {
            return Ok(());
        }
        let all = BTreeSet::from_iter(liars.chain(signers.iter().copied()));
        if committee.weigh_keys(all) < committee.quorum() {
            return Ok(());
        }
        if self.certifiable.entry(header.block).or_insert_with(|| header.clone()) != header {
            return Err(format!("block {} can get two certified results", header.height));
        }
        if self.has_seen(&header.block) { self.is_expected(header) } else { Ok(()) }
    }

    /// An honest node has taken it for valid.
    pub fn accepted(
        &self,
        certificate: &ResultCertificate,
        verifier: &Verifier,
    ) -> Result<(), String> {
        let invalid = |why| format!("a result certificate was accepted, although {why}");
        certificate.verify(verifier).map_err(invalid)?;
        self.is_expected(&certificate.header)
    }
}
