//! What must change in a replica's chain for it to go on from a snapshot.

use std::collections::BTreeSet;

use suprabft_crypto::{PublicKey, struct_codec};

use super::manifest::Manifest;
use crate::{
    BatchDigest, Committed, EpochInfo, EpochProof, Genesis, Height, Origin, Record, Saved,
};

/// One that a weak quorum has signed, without its chunks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub manifest: Manifest,
    pub anchor: Committed,
    /// For all epochs that a change has ended, up to its block.
    pub epochs: Vec<EpochProof>,
}
struct_codec!(Snapshot { manifest, anchor, epochs });

impl Snapshot {
    pub fn height(&self) -> Height {
        self.manifest.block.height
    }

    /// The epoch of the next block.
    pub fn epoch(&self, genesis: &Genesis) -> EpochInfo {
        let mut epoch = genesis.epoch_at(self.height());
        for EpochProof { change, commit } in &self.epochs {
            if commit.header.epoch == epoch.number {
                epoch = epoch.successor(&commit.header, change);
            }
        }
        epoch
    }
}

#[derive(Debug)]
pub struct Installation {
    /// To be written all or none.
    pub records: Vec<Record>,
    /// If there is one, the engine starts afresh in it. Otherwise it must keep its state, since its
    /// votes still bind it.
    pub new_epoch: Option<EpochInfo>,
}

impl Installation {
    /// `saved` is the data of the stopped replica `me`. Its chain may reach past the snapshot, if it
    /// has lost only what follows from the chain. Of its own batches, those in `delivered` go.
    pub fn plan<S>(
        snapshot: &Snapshot,
        genesis: &Genesis,
        saved: &Saved<S>,
        me: PublicKey,
        delivered: &BTreeSet<BatchDigest>,
    ) -> Self {
        let height = snapshot.height();
        let prune_height = Record::PruneHeight(height.next());
        if saved.tip.height >= height {
            let kept = saved.batches.iter().copied().map(Record::KeepBatch);
            return Self { records: kept.chain([prune_height]).collect(), new_epoch: None };
        }

        let epoch = snapshot.epoch(genesis);
        let mut records = Vec::from_iter(snapshot.epochs.iter().cloned().map(Record::EpochEnd));
        records.push(Record::Commit(snapshot.anchor.clone()));
        // A vote is a promise to hold the block and its batches.
        let mut promised = BTreeSet::<&BatchDigest>::new();
        for block in &saved.blocks {
            if block.header.height > height && block.header.epoch == epoch.number {
                promised.extend(&block.batches);
            } else {
                records.push(Record::DropBlock(block.digest()));
            }
        }
        // Others' batches may have committed meanwhile. Their authors offer again those that have not.
        for held in &saved.batches {
            let digest = held.header.digest();
            let is_own = held.header.author == me && held.origin == Origin::Offered;
            if promised.contains(&digest) || (is_own && !delivered.contains(&digest)) {
                records.push(Record::KeepBatch(*held));
            } else {
                records.push(Record::DropBatch(digest));
            }
        }
        records.push(prune_height);
        Self { records, new_epoch: (epoch.number != saved.epoch.number).then_some(epoch) }
    }
}
