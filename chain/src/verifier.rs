//! The checks that need only an epoch: signatures, quorums, digests and sizes.

use std::{collections::BTreeSet, sync::Arc};

use suprabft_crypto::{PublicKey, Scheme, Signature};

use crate::{
    BLOCK_VERSION, Batch, Block, EpochChange, EpochInfo, EpochMark, FIRST_BLOCK_VERSION,
    GenesisDigest, HashedBatch, Header, Invalid, MAX_BLOCK_BATCHES, PayloadDigest, Round,
    SignedChange, Statement, ValidatorIndex, Weight, ensure,
};

/// Ascending by validator index.
pub type Signatures = Arc<Vec<(ValidatorIndex, Signature)>>;

#[derive(Clone)]
pub struct Verifier {
    epoch: Arc<EpochInfo>,
    scheme: Arc<dyn Scheme>,
}

impl Verifier {
    pub fn new(epoch: EpochInfo, scheme: Arc<dyn Scheme>) -> Self {
        Self { epoch: Arc::new(epoch), scheme }
    }

    /// The verifier of the epoch that begins once `last`, which carries `change`, has committed.
    pub fn successor(&self, last: &Header, change: &EpochChange) -> Self {
        self.of(self.epoch.successor(last, change))
    }

    /// The verifier of another epoch.
    pub fn of(&self, epoch: EpochInfo) -> Self {
        Self::new(epoch, self.scheme.clone())
    }

    pub fn epoch(&self) -> &Arc<EpochInfo> {
        &self.epoch
    }

    /// Checks that `key`, in the committee or not, has made `statement` in this epoch.
    pub fn signed_by(
        &self,
        key: &PublicKey,
        statement: Statement,
        signature: &Signature,
    ) -> Result<(), Invalid> {
        self.signature(key, &self.epoch.signed_bytes(statement), signature)
    }

    pub fn signed_by_index(
        &self,
        index: ValidatorIndex,
        statement: Statement,
        signature: &Signature,
    ) -> Result<(), Invalid> {
        self.signed_by(self.key_of(index)?, statement, signature)
    }

    pub fn signed_by_quorum(
        &self,
        statement: Statement,
        signatures: &[(ValidatorIndex, Signature)],
    ) -> Result<(), Invalid> {
        self.signed_by_weight(self.epoch.committee.quorum(), statement, signatures)
    }

    pub fn signed_by_weight(
        &self,
        needed: Weight,
        statement: Statement,
        signatures: &[(ValidatorIndex, Signature)],
    ) -> Result<(), Invalid> {
        self.weight(needed, signatures.iter().map(|(index, _)| *index))?;
        let bytes = self.epoch.signed_bytes(statement);
        for (index, signature) in signatures {
            self.signature(self.key_of(*index)?, &bytes, signature)?;
        }
        Ok(())
    }

    /// For distinct signers of any weight.
    pub fn signed_by_each(
        &self,
        statement: Statement,
        signatures: &[(ValidatorIndex, Signature)],
    ) -> Result<(), Invalid> {
        self.signed_by_weight(Weight(0), statement, signatures)
    }

    /// Checks that `indices` ascend, and so are distinct, and that they are a quorum.
    pub fn quorum(
        &self,
        indices: impl Iterator<Item = ValidatorIndex> + Clone,
    ) -> Result<(), Invalid> {
        self.weight(self.epoch.committee.quorum(), indices)
    }

    fn weight(
        &self,
        needed: Weight,
        indices: impl Iterator<Item = ValidatorIndex> + Clone,
    ) -> Result<(), Invalid> {
        ensure(indices.clone().is_sorted_by(|a, b| a < b), Invalid::Signer)?;
        let found = self.epoch.committee.weigh(indices);
        ensure(found >= needed, Invalid::Weight { found, needed })
    }

    pub fn header(&self, header: &Header) -> Result<(), Invalid> {
        ensure(header.epoch == self.epoch.number, Invalid::Epoch)?;
        ensure((FIRST_BLOCK_VERSION..=BLOCK_VERSION).contains(&header.version), Invalid::Header)?;
        ensure(header.round > Round(0), Invalid::Header)?;
        ensure(header.proposer == self.epoch.committee.leader(header.round), Invalid::Header)
    }

    pub fn block(&self, block: &Block) -> Result<(), Invalid> {
        let Block { header, batches, change } = block;
        self.header(header)?;
        ensure(batches.len() <= MAX_BLOCK_BATCHES, Invalid::Contents)?;
        let distinct = BTreeSet::from_iter(batches);
        ensure(distinct.len() == batches.len(), Invalid::Contents)?;
        ensure(header.payload == PayloadDigest::of(batches), Invalid::Contents)?;
        match (header.mark, change) {
            (EpochMark::Open, None) => Ok(()),
            (EpochMark::AfterLast, None) if batches.is_empty() => Ok(()),
            (EpochMark::Last(digest), Some(signed)) if digest == signed.change.digest() => {
                self.change(signed)
            }
            _ => Err(Invalid::EpochMark),
        }
    }

    pub fn change(&self, signed: &SignedChange) -> Result<(), Invalid> {
        let SignedChange { change, signatures } = signed;
        let next = self.epoch.number.next();
        ensure(change.epoch == next, Invalid::Stale { found: change.epoch, next })?;
        self.signed_by_quorum(Statement::Change(change.digest()), signatures)?;
        change.parameters.check()?;
        change.committee.check_keys(&*self.scheme)?;
        Ok(())
    }

    /// The batch may be of any epoch, and its author anyone. It stays good across a recovery too,
    /// so that what was accepted before one can commit after it.
    pub fn batch(&self, batch: Batch) -> Result<HashedBatch, Invalid> {
        let header = &batch.header;
        let statement = Statement::Batch(header.digest());
        let is_signed_for = |genesis: &GenesisDigest| {
            let bytes = statement.bytes(*genesis, header.epoch);
            self.scheme.verify(&header.author, &bytes, &batch.signature)
        };
        let usual = &self.epoch.genesis;
        let mut others = self.epoch.history.digests.iter().filter(|genesis| *genesis != usual);
        ensure(is_signed_for(usual) || others.any(is_signed_for), Invalid::Signature)?;
        HashedBatch::check(batch).ok_or(Invalid::Contents)
    }

    fn key_of(&self, index: ValidatorIndex) -> Result<&PublicKey, Invalid> {
        let validator = self.epoch.committee.get(index).ok_or(Invalid::Signer)?;
        Ok(&validator.key)
    }

    fn signature(
        &self,
        key: &PublicKey,
        bytes: &[u8],
        signature: &Signature,
    ) -> Result<(), Invalid> {
        ensure(self.scheme.verify(key, bytes, signature), Invalid::Signature)
    }
}
