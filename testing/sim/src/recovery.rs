//! Recovering a simulated chain as its operators would, and checking what that keeps.
//!
//! Those who are left out go on with the genesis that they had. Real links would keep them away.
//! Here all that they send arrives, as if a Byzantine survivor passed it on.

use std::collections::{BTreeMap, BTreeSet};

use suprabft_chain::{
    Adoption, Block, CommitProof, Committed, Genesis, Header, Height, Kept, Salvage,
};

use crate::{
    action::{Action, Stop},
    agenda::Agenda,
    coverage::Path,
    mutator::rebuilt,
    node::Node,
    setup::committee,
    world::World,
};

/// What the operators have agreed on.
#[derive(Clone, Debug)]
pub struct Agreement {
    /// One for each key.
    pub weights: Vec<u64>,
    /// The nodes that adopt the new genesis.
    pub survivors: Vec<usize>,
    /// Those of them whose data it may be drafted from. They have the latest genesis.
    pub drafters: Vec<usize>,
}

/// Stops every node, and has the survivors adopt a new genesis. Returns whose draft that is.
pub fn recover(world: &mut World, agreement: &Agreement) -> usize {
    for node in 0..world.nodes.len() {
        world.apply(Action::Stop(node, Stop::PowerCut));
        world.deliver(node);
    }
    world.agenda = Agenda::default();

    let (drafter, new) = draft(world, agreement);
    let old = world.nodes[drafter].genesis.clone();
    let mut adoptions = BTreeMap::new();
    for &index in &agreement.survivors {
        let Node { genesis, disk, scheme, .. } = &world.nodes[index];
        let Ok(adoption) =
            Adoption::plan(genesis, &new, disk, &disk.synced.saved(), scheme.clone());
        adoptions.insert(index, adoption);
    }
    let mut kept = world.nodes[drafter].disk.synced.clone();
    kept.adopt(&adoptions[&drafter]);

    let judge = Judge { world, agreement, old: &old, kept: &kept.chain, adoptions: &adoptions };
    if let Err(wrong) = judge.verdict() {
        world.oracle.fail(wrong);
    }
    note_coverage(world, &new, &adoptions);

    let mut accepted = BTreeMap::new();
    for (index, node) in world.nodes.iter_mut().enumerate() {
        let Some(adoption) = adoptions.get(&index) else {
            node.is_left_out = true;
            continue;
        };
        let mut owed = world.oracle.accepted_by(index).to_vec();
        owed.retain(|id| node.index.get(id).is_none_or(|it| it.position.height <= adoption.keeps));
        accepted.insert(index, owed);
        node.disk.synced.adopt(adoption);
        node.genesis = new.clone();
        node.is_left_out = false;
        node.backup = None;
        node.drop_index();
    }
    world.oracle.recovered(&kept, new.committee.validators(), accepted);
    drafter
}

/// The genesis of whoever has most. A Byzantine survivor first claims more than it has.
fn draft(world: &mut World, agreement: &Agreement) -> (usize, Genesis) {
    let committee = committee(&world.signers, &agreement.weights);
    let mut drafts = Vec::new();
    for &index in &agreement.drafters {
        let Node { genesis, disk, scheme, honest, .. } = &world.nodes[index];
        let Ok(salvage) = Salvage::of(genesis, disk, &disk.synced.saved());
        let check =
            |kept| genesis.recovered(kept, committee.clone(), genesis.parameters, scheme.clone());
        if !honest {
            for forged in forgeries(&salvage) {
                if check(forged).is_ok() {
                    world.oracle.fail(format!("a recovery that node {index} forged is valid"));
                }
                world.coverage.hit(Path::FalseDraftRefused);
            }
        }
        let genesis = check(salvage.kept.clone()).expect("what a replica has stored is genuine");
        drafts.push((salvage.rank(), index, genesis));
    }
    let best = drafts.into_iter().max_by_key(|(rank, ..)| *rank);
    let (_, drafter, genesis) = best.expect("someone may draft");
    (drafter, genesis)
}

/// Each keeps a block that no quorum has signed.
fn forgeries(salvage: &Salvage) -> Vec<Kept> {
    let altered = |header: &Header| {
        let bare = Block { header: header.clone(), batches: Vec::new(), change: None };
        rebuilt(&bare, |fields| fields.time = fields.time.plus(12_345)).header
    };
    let mut forgeries =
        vec![Kept { last: altered(&salvage.last).digest(), ..salvage.kept.clone() }];
    let mut kept = salvage.kept.clone();
    if let Some(branch) = &mut kept.certified {
        branch.certificate.header = altered(&branch.certificate.header);
        kept.last = branch.certificate.header.digest();
        forgeries.push(kept);
    } else if let Some(proof) = &mut kept.committed {
        *proof = CommitProof::by_name(proof.certificate.protocol(), &altered(&proof.header));
        kept.last = proof.header.digest();
        forgeries.push(kept);
    }
    forgeries
}

fn note_coverage(world: &mut World, new: &Genesis, adoptions: &BTreeMap<usize, Adoption>) {
    let recovery = new.recovery.as_ref().expect("it is that of a recovery");
    let is_first = recovery.before.recovery.is_none();
    world.coverage.hit(if is_first { Path::Recovered } else { Path::RecoveredAgain });
    if recovery.last != recovery.committed {
        world.coverage.hit(Path::CertifiedKept);
    }
    for (index, adoption) in adoptions {
        if adoption.keeps < world.nodes[*index].disk.synced.height() {
            world.coverage.hit(Path::GivenUp);
        }
        if adoption.epoch.is_past() {
            world.coverage.hit(Path::KeptFetched);
        }
    }
}

/// Compares a recovery with what the oracle saw before it. No disk has been changed yet.
struct Judge<'a> {
    world: &'a World,
    agreement: &'a Agreement,
    old: &'a Genesis,
    kept: &'a [Committed],
    adoptions: &'a BTreeMap<usize, Adoption>,
}

impl Judge<'_> {
    fn verdict(&self) -> Result<(), String> {
        self.nothing_is_invented()?;
        for (index, adoption) in self.adoptions {
            self.nothing_of_a_survivor_is_lost(*index, adoption)?;
        }
        self.nothing_is_lost_without_a_word()
    }

    fn is_kept(&self, header: &Header) -> bool {
        self.kept.get(header.height.0 as usize).is_some_and(|kept| kept.block.header == *header)
    }

    fn nothing_is_invented(&self) -> Result<(), String> {
        let oracle = &self.world.oracle;
        for (height, Committed { block, .. }) in self.kept.iter().enumerate() {
            let header = &block.header;
            if oracle.chain().get(height) != Some(header) && !oracle.is_certified(header) {
                return Err(format!("{header:?} is kept, and was never certified"));
            }
        }
        Ok(())
    }

    /// It goes on with kept blocks only. If it could have drafted, it gives up none that it has seen
    /// commit on their own account.
    fn nothing_of_a_survivor_is_lost(
        &self,
        index: usize,
        adoption: &Adoption,
    ) -> Result<(), String> {
        let could_draft = self.agreement.drafters.contains(&index);
        for Committed { block, proof } in &self.world.nodes[index].disk.synced.chain {
            let header = &block.header;
            let is_direct = proof.as_ref().is_some_and(|proof| proof.is_direct());
            let is_owed = could_draft && is_direct && self.world.oracle.is_certified(header);
            if !self.is_kept(header) && (is_owed || header.height <= adoption.keeps) {
                return Err(format!("node {index} has committed {header:?}, which is not kept"));
            }
        }
        Ok(())
    }

    /// Honest survivors who remember their votes, and hold a third of the weight, meet every quorum.
    /// So one of them must speak up if transactions that committed anywhere are not kept.
    fn nothing_is_lost_without_a_word(&self) -> Result<(), String> {
        let mut witnesses = BTreeSet::new();
        for (index, adoption) in self.adoptions {
            let node = &self.world.nodes[*index];
            if !node.is_watched() {
                continue;
            }
            if adoption.keeps < node.disk.synced.height() || !adoption.certified_given_up.is_empty()
            {
                return Ok(());
            }
            if !node.disk.synced.voting.is_rejoining() {
                witnesses.insert(node.key());
            }
        }
        let earlier = self.old.recovery.as_ref().map_or(Height(0), |recovery| recovery.last.height);
        for header in self.world.oracle.chain() {
            if header.height <= earlier || !header.lists_batches() || self.is_kept(header) {
                continue;
            }
            let committee = self.world.oracle.committee(header.epoch);
            let total: u64 = committee.iter().map(|validator| validator.weight.0).sum();
            let present = committee.iter().filter(|validator| witnesses.contains(&validator.key));
            if 3 * present.map(|validator| validator.weight.0).sum::<u64>() >= total {
                return Err(format!("{header:?} had committed, and is given up without a word"));
            }
        }
        Ok(())
    }
}
