//! What must change in a replica's data for it to go on under the genesis of a recovery.

use std::sync::Arc;

use suprabft_crypto::Scheme;

use super::salvage::{Certified, Salvage, whole_block};
use crate::{
    Archive, CommitProof, Committed, EngineState, EpochInfo, EpochMark, Genesis, Header, Height,
    Record, Saved, Verifier,
};

#[derive(Debug)]
pub struct Adoption {
    /// The highest committed block that stays. Those above it are given up. It is 0 if the replica
    /// has pruned all that would stay.
    pub keeps: Height,
    /// The certified blocks that are given up, unless they are known to hold nothing.
    pub certified_given_up: Vec<Certified>,
    /// To be written once the chain is cut. They commit block `keeps` again, with a proof that holds
    /// under the new genesis, and then those that it keeps and that are here.
    pub records: Vec<Record>,
    /// The replica starts afresh in this epoch. It is past if kept blocks must still be fetched.
    pub epoch: EpochInfo,
}

impl Adoption {
    /// `saved` and `archive` are the data of a stopped replica of `old`, which has the same origin as
    /// `new`. It may be any that `new` holds, or the genesis of a rival recovery.
    pub fn plan<A: Archive>(
        old: &Genesis,
        new: &Genesis,
        archive: &A,
        saved: &Saved<impl EngineState>,
        scheme: Arc<dyn Scheme>,
    ) -> Result<Self, A::Error> {
        let planner = Planner { new, archive, verifiers: new.verifiers(scheme) };
        let parting = parting_height(old, new);
        let highest_kept = planner.highest_kept(parting.min(saved.tip.height))?;
        let mut top = planner.provable_from(highest_kept)?;
        let keeps = top.block.header.height;

        let mut records = planner.leftovers(saved)?;
        while let Some(next) = planner.named_child_of(&top.block.header)? {
            records.push(Record::Commit(top));
            top = next;
        }
        let epoch = new.epoch_at(top.block.header.height);
        records.push(Record::Commit(top));

        let certified_given_up = planner.given_up(&Salvage::of(old, archive, saved)?, parting);
        Ok(Self { keeps, certified_given_up, records, epoch })
    }
}

/// Up to this height, what has committed under one genesis has under the other too.
fn parting_height(old: &Genesis, new: &Genesis) -> Height {
    let only_old = old.lineage().filter(|genesis| new.find(genesis.digest()).is_none());
    let only_new = new.lineage().filter(|genesis| old.find(genesis.digest()).is_none());
    let recoveries = only_old.chain(only_new).filter_map(|genesis| genesis.recovery.as_ref());
    recoveries.map(|recovery| recovery.committed.height).min().unwrap_or(Height(u64::MAX))
}

struct Planner<'a, A> {
    new: &'a Genesis,
    archive: &'a A,
    /// By epoch, under the new genesis.
    verifiers: Vec<Verifier>,
}

impl<A: Archive> Planner<'_, A> {
    fn is_named(&self, header: &Header) -> bool {
        self.new.history().names(header)
    }

    /// The lowest block that is still here, though it may lack its batches.
    fn lowest(&self) -> Height {
        self.archive.earliest().minus(1)
    }

    fn has_named_block_at(&self, height: Height) -> Result<bool, A::Error> {
        let committed = self.archive.committed(height)?;
        Ok(committed.is_some_and(|committed| self.is_named(&committed.block.header)))
    }

    /// Up to `common`, the chains are the same unless a third of the weight has forked them. Nothing
    /// then shows where, so all is fetched anew.
    fn highest_kept(&self, common: Height) -> Result<Height, A::Error> {
        for height in self.new.history().named.keys() {
            if (self.lowest()..=common).contains(height) && !self.has_named_block_at(*height)? {
                return Ok(Height(0));
            }
        }
        let mut highest = common;
        while self.has_named_block_at(highest.next())? {
            highest = highest.next();
        }
        Ok(highest)
    }

    /// The highest block up to `height` whose proof holds. One may rest on a rival recovery.
    fn provable_from(&self, height: Height) -> Result<Committed, A::Error> {
        for height in (self.lowest().0.max(1)..=height.0).rev().map(Height) {
            let Some(Committed { block, .. }) = self.archive.committed(height)? else { continue };
            let Some(verifier) = self.verifiers.get(block.header.epoch.0 as usize) else {
                continue;
            };
            let stored = self.archive.commit_proof(height)?;
            let mut proofs =
                stored.into_iter().chain([CommitProof::by_name(self.new.protocol, &block.header)]);
            if let Some(proof) = proofs.find(|proof| proof.verify(verifier).is_ok()) {
                return Ok(Committed { block, proof: Some(proof) });
            }
        }
        Ok(Committed { block: self.new.block(), proof: None })
    }

    /// The next block of the chain, if the genesis names it and it is here in full.
    fn named_child_of(&self, parent: &Header) -> Result<Option<Committed>, A::Error> {
        let history = self.new.history();
        let Some(digest) = history.named.get(&parent.height.next()) else { return Ok(None) };
        let Some(block) = whole_block(self.archive, digest)? else { return Ok(None) };
        let proof = Some(CommitProof::by_name(self.new.protocol, &block.header));
        Ok(block.header.is_child_of(parent).then_some(Committed { block, proof }))
    }

    /// Drops every uncommitted block, and the batches that were signed under a rival recovery.
    fn leftovers<S>(&self, saved: &Saved<S>) -> Result<Vec<Record>, A::Error> {
        let mut records = Vec::new();
        for block in &saved.blocks {
            records.push(Record::DropBlock(block.digest()));
        }
        for held in &saved.batches {
            let digest = held.header.digest();
            let batch = self.archive.batch(&digest)?;
            if batch.is_none_or(|batch| self.verifiers[0].batch(batch).is_err()) {
                records.push(Record::DropBatch(digest));
            }
        }
        Ok(records)
    }

    /// Up to `parting`, a certified block is either kept or has committed nowhere. An empty one
    /// counts only if its parent is unknown, since it then stands for blocks that may hold anything.
    fn given_up(&self, salvage: &Salvage, parting: Height) -> Vec<Certified> {
        let history = self.new.history();
        let is_parent_known = |header: &Header| {
            let height = header.height.minus(1);
            height <= parting
                || history.named.get(&height) == Some(&header.parent)
                || salvage.tip.digest() == header.parent
                || salvage.certified.iter().any(|other| other.header.digest() == header.parent)
        };
        let mut given_up = Vec::new();
        for certified @ Certified { header, .. } in &salvage.certified {
            let is_empty = !header.lists_batches() && !matches!(header.mark, EpochMark::Last(_));
            let is_lost = header.height > parting && !self.is_named(header);
            if is_lost && !(is_empty && is_parent_known(header)) {
                given_up.push(certified.clone());
            }
        }
        given_up
    }
}
