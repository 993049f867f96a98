//! The signatures of results that are not yet certified.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use suprabft_chain::{Height, ResultCertificate, ResultHeader, Verifier};
use suprabft_crypto::{PublicKey, Signature};

use crate::engine::BlockId;

const KEPT_PER_SIGNER: usize = 128;
/// The answers to this many of the latest requests are kept, however far the replica has moved on.
const REMEMBERED_REQUESTS: usize = 8;

fn block_of(header: &ResultHeader) -> BlockId {
    BlockId { height: header.height, digest: header.block }
}

/// The validators that have signed one result of a block, in the committee's order.
pub struct Group {
    pub header: ResultHeader,
    pub signers: Vec<PublicKey>,
}

/// They are kept by block and not by height, since rival blocks may both have been executed.
#[derive(Default)]
pub struct Signatures {
    by_signer: BTreeMap<PublicKey, BTreeMap<BlockId, (ResultHeader, Signature)>>,
    requested: VecDeque<Height>,
}

impl Signatures {
    /// It replaces the signer's earlier one for that block, since its application may have been fixed.
    /// A signer that has too many loses the one furthest from the height that is `executed` here.
    pub fn insert(
        &mut self,
        signer: PublicKey,
        header: ResultHeader,
        signature: Signature,
        executed: Height,
    ) {
        let signed = self.by_signer.entry(signer).or_default();
        signed.insert(block_of(&header), (header, signature));
        if signed.len() > KEPT_PER_SIGNER {
            let distance = |block: &BlockId| {
                (!self.requested.contains(&block.height), block.height.0.abs_diff(executed.0))
            };
            if let Some(furthest) = signed.keys().copied().max_by_key(distance) {
                signed.remove(&furthest);
            }
        }
    }

    pub fn note_request(&mut self, height: Height) {
        if self.requested.len() == REMEMBERED_REQUESTS {
            self.requested.pop_front();
        }
        self.requested.push_back(height);
    }

    /// What `signer` has signed for the block of `ours`.
    pub fn of(
        &self,
        signer: &PublicKey,
        ours: &ResultHeader,
    ) -> Option<&(ResultHeader, Signature)> {
        self.by_signer.get(signer)?.get(&block_of(ours))
    }

    pub fn signers(&self) -> impl Iterator<Item = PublicKey> {
        self.by_signer.iter().filter(|(_, signed)| !signed.is_empty()).map(|(signer, _)| *signer)
    }

    pub fn forget_up_to(&mut self, height: Height) {
        for signed in self.by_signer.values_mut() {
            while signed.first_key_value().is_some_and(|(block, _)| block.height <= height) {
                signed.pop_first();
            }
        }
    }

    /// One for each result that validators have signed for the block of `ours`. No signature is
    /// checked, since the link has named each sender.
    pub fn groups(&self, ours: &ResultHeader, verifier: &Verifier) -> Vec<Group> {
        let mut groups = Vec::<Group>::new();
        for validator in verifier.epoch().committee.validators() {
            let Some((header, _)) = self.of(&validator.key, ours) else { continue };
            match groups.iter_mut().find(|group| group.header == *header) {
                Some(group) => group.signers.push(validator.key),
                None => groups.push(Group { header: header.clone(), signers: vec![validator.key] }),
            }
        }
        groups
    }

    /// Checks only as many signatures as a certificate needs, and drops those that are wrong.
    pub fn certify(&mut self, group: &Group, verifier: &Verifier) -> Option<ResultCertificate> {
        let committee = &verifier.epoch().committee;
        if committee.weigh_keys(group.signers.iter().copied()) < committee.quorum() {
            return None;
        }
        let (block, statement) = (block_of(&group.header), group.header.statement());
        let mut good = Vec::new();
        for signer in &group.signers {
            let signed = self.by_signer.get_mut(signer)?;
            let (_, signature) = *signed.get(&block)?;
            if verifier.signed_by(signer, statement, &signature).is_err() {
                signed.remove(&block);
                continue;
            }
            good.push((committee.index_of(signer)?, signature));
            if committee.weigh(good.iter().map(|(index, _)| *index)) >= committee.quorum() {
                let header = group.header.clone();
                return Some(ResultCertificate { header, signatures: Arc::new(good) });
            }
        }
        None
    }
}
