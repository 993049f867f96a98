//! Growing the chain, and what follows from a commit: a new epoch, or the end of a rejoining.

use suprabft_crypto::Signer;

use super::{Replica, Term};
use crate::{Event, Record, supply::tree::End, types::*};

impl Replica {
    /// R10.
    pub(super) fn commit(&mut self) {
        self.adopt_certified_blocks();
        self.tree.apply_commit_rule();
        while let Some(run) = self.tree.commit(|block| self.pool.holds_all(block)) {
            run.into_iter().for_each(|committed| self.append(committed));
            self.tree.prune(&mut self.effects.write);
            self.term.pacemaker.committed();
        }
    }

    /// The gaps on the way to the next commit and to the lock.
    pub(super) fn gaps(&self) -> impl Iterator<Item = End> {
        let proved = self.tree.proofs().next().map(|proof| &proof.header);
        let locked = Some(&self.voting().lock.header).filter(|_| !self.tree.is_far_behind());
        let ends = proved.into_iter().chain(locked).map(|top| self.tree.branch(top).end);
        ends.filter(|end| *end != End::Tip)
    }

    /// Fills gaps from proposals that we saw but did not prepare.
    fn adopt_certified_blocks(&mut self) {
        let proposed = |replica: &Self| {
            replica.gaps().find_map(|gap| {
                let fills = |b: &&Block| gap == End::Missing((b.header.height, b.digest()));
                replica.term.tally.blocks().find(fills).cloned()
            })
        };
        while let Some(block) = proposed(self) {
            self.tree.insert(block);
        }
    }

    fn append(&mut self, committed: Committed) {
        let Committed { block, proof } = &committed;
        block.batches.iter().for_each(|digest| self.pool.commit(digest));
        let direct = proof.as_ref().is_some_and(|proof| proof.descendants.is_empty());
        self.report(Event::Committed { header: block.header.clone(), direct });
        if self.probe.take_if(|probe| block.batches.contains(probe)).is_some() {
            self.term.safety.end_rejoining();
            self.report(Event::Rejoined);
        }
        if let Some(signed) = &block.change {
            self.begin_epoch(self.epoch().successor(&block.header, &signed.change));
        }
        self.effects.write.record(Record::Commit(committed));
    }

    fn begin_epoch(&mut self, epoch: EpochInfo) {
        self.record_evidence();
        self.report(Event::NewEpoch(epoch.number));
        let verifier = self.term.verifier.for_epoch(epoch);
        let safety = self.term.safety.succeed(verifier.epoch().clone());
        self.term = Term::new(verifier, safety, self.timing, self.now.elapsed);
    }

    /// Offers a batch that cannot have existed before this start.
    ///
    /// Say that `c` was the highest round with a certificate when the replica lost its state. It
    /// had signed in no round above `c + 2`. A block with this batch is certified in a round above
    /// `c`, and committing it takes a QC for the round after that. So whoever commits it is in
    /// round `c + 3` or later, locked higher than ever before, and can safely sign again.
    pub(super) fn send_probe(&mut self, signer: &dyn Signer) {
        let probe = HashedBatch::seal(signer, self.epoch(), self.now.wall, &[]);
        self.probe = Some(probe.digest());
        self.on_sealed(probe);
    }
}
