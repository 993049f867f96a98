//! Deciding which snapshot to trust, from the genesis alone.

use std::{collections::BTreeMap, sync::Arc};

use suprabft_crypto::{PublicKey, Scheme};

use super::{installation::Snapshot, manifest::SnapshotOffer};
use crate::{EpochInfo, EpochProof, Genesis, Invalid, Verifier, ensure};

pub struct Offers {
    scheme: Arc<dyn Scheme>,
    /// By the number of the epoch.
    verifiers: Vec<Verifier>,
    proofs: Vec<EpochProof>,
    /// The latest of each peer.
    offers: BTreeMap<PublicKey, SnapshotOffer>,
}

impl Offers {
    pub fn new(genesis: &Genesis, scheme: Arc<dyn Scheme>) -> Self {
        Self {
            verifiers: genesis.verifiers(scheme.clone()),
            proofs: genesis.epoch_proofs(),
            offers: BTreeMap::new(),
            scheme,
        }
    }

    fn latest(&self) -> &Verifier {
        self.verifiers.last().expect("epoch 0 is always known")
    }

    /// The latest that has been proved.
    pub fn epoch(&self) -> &Arc<EpochInfo> {
        self.latest().epoch()
    }

    /// Takes the proof that ends [`Self::epoch`]. One for an earlier epoch changes nothing.
    pub fn add_epoch(&mut self, proof: EpochProof) -> Result<(), Invalid> {
        if proof.commit.header.epoch >= self.epoch().number {
            self.verifiers.push(proof.verify(self.latest())?);
            self.proofs.push(proof);
        }
        Ok(())
    }

    pub fn add(&mut self, peer: PublicKey, offer: SnapshotOffer) -> Result<(), Invalid> {
        let SnapshotOffer { manifest, anchor, signature } = &offer;
        ensure(anchor.block.header == manifest.block && anchor.proof.is_some(), Invalid::Anchor)?;
        let number = usize::try_from(manifest.block.epoch.0).map_err(|_| Invalid::Epoch)?;
        let verifier = self.verifiers.get(number).ok_or(Invalid::Epoch)?;
        anchor.verify(verifier)?;
        let bytes = manifest.signed_bytes(self.epoch().genesis);
        ensure(self.scheme.verify(&peer, &bytes, signature), Invalid::Signature)?;
        if let Some(proof) = anchor.epoch_proof() {
            self.add_epoch(proof)?;
        }
        self.offers.insert(peer, offer);
        Ok(())
    }

    /// Keeps the epochs.
    pub fn clear(&mut self) {
        self.offers.clear();
    }

    /// The snapshot that a weak quorum of the latest committee has signed.
    pub fn agreed(&self) -> Option<Snapshot> {
        let committee = &self.epoch().committee;
        for candidate in self.offers.values() {
            let alike = self.offers.iter().filter(|(_, it)| it.manifest == candidate.manifest);
            if committee.weigh_keys(alike.clone().map(|(peer, _)| *peer)) < committee.weak_quorum()
            {
                continue;
            }
            // A faulty one may have padded its proof.
            let anchors = alike.map(|(_, offer)| &offer.anchor);
            let anchor = anchors.min_by_key(|it| it.proof.as_ref().map(|p| p.descendants.len()))?;
            let mut epochs = self.proofs.clone();
            epochs.retain(|proof| proof.commit.header.height <= anchor.block.header.height);
            let manifest = candidate.manifest.clone();
            return Some(Snapshot { manifest, anchor: anchor.clone(), epochs });
        }
        None
    }
}
