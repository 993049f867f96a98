//! Moving a stopped replica over to the genesis file of a recovery.
//!
//! The chain is first copied aside. Then a mark, which holds the new genesis, keeps the replica from
//! starting until the chain and the home's genesis file have both changed.

use std::{path::PathBuf, sync::Arc};

use serde::Serialize;
use suprabft_chain::{
    Adoption, Archive, Backing, BlockDigest, Certified, EngineState, Genesis, Header, Height, Saved,
};
use suprabft_consensus::VotingState;
use suprabft_crypto::Ed25519;
use suprabft_files::{genesis_to_toml, read_genesis, replace};
use suprabft_storage::{Database, Results, Store};

use super::{
    backup::set_aside,
    folders::{Turn, remove_if_there},
};
use crate::{
    Error,
    error::at,
    setup::{
        home::{ADOPTING, Home, RESTORING, sync_folder},
        opening::{self, HALTED, RESTORED, SIGNER, cut_chain_log, write_mark},
        watermark,
    },
};

const SET_ASIDE: &str = "before-recovery";

/// A block that the replica has or knows of, and that is not in the recovered chain.
#[derive(Clone, Debug, Serialize)]
pub struct GivenUp {
    pub height: Height,
    pub block: BlockDigest,
    /// Otherwise it is certified, and may have committed elsewhere.
    pub committed: bool,
    pub backing: Backing,
    /// With any repeats. `None` if the block is not here in full.
    pub transactions: Option<u64>,
}

/// An adoption that has been worked out, and has changed nothing yet.
pub struct Adopter {
    plan: Plan,
    _turn: Turn,
}

impl Adopter {
    /// One that was interrupted is finished first, since its operator has agreed to it.
    pub fn prepare(home: &Home, genesis: &Genesis) -> Result<Self, Error> {
        check_fit(&read_genesis(&home.genesis())?, genesis)?;
        let turn = Turn::take_stopped(home)?;
        home.require_finished(RESTORING)?;
        let interrupted = home.data().join(ADOPTING);
        if interrupted.exists() {
            Plan::make(home, &read_genesis(&interrupted)?)?.carry_out()?;
        }
        Ok(Self { plan: Plan::make(home, genesis)?, _turn: turn })
    }

    pub fn given_up(&self) -> &[GivenUp] {
        &self.plan.given_up
    }

    /// The first block that the replica must then get from a peer. `None` if no block will do, since
    /// it gives up its state and has pruned what would rebuild that.
    pub fn needs_blocks_from(&self) -> Option<Height> {
        match &self.plan.chain {
            Chain::Lost => Some(Height(1)),
            Chain::Adopted => Some(Height(u64::MAX)),
            Chain::Old(old) => {
                let keeps = old.adoption.keeps;
                let gives_up_state = self.given_up().iter().any(|block| block.committed);
                let can_rebuild = keeps == Height(0) || old.store.earliest() <= Height(1);
                (can_rebuild || !gives_up_state).then_some(keeps.next())
            }
        }
    }

    /// Returns where the old chain has been put, if there was one to change.
    pub fn adopt(self) -> Result<Option<PathBuf>, Error> {
        let Plan { home, genesis, is_new_to_home, chain, .. } = &self.plan;
        // The chain was put here by hand, and what was derived from the old one may be given up.
        if *is_new_to_home && matches!(chain, Chain::Adopted) {
            discard_derived_above(Height(0), home, genesis)?;
        }
        let set_aside = match chain {
            Chain::Old(old) => Some(set_aside(&old.store, &home.data(), SET_ASIDE)?),
            Chain::Lost | Chain::Adopted => None,
        };
        write_mark(&home.data(), ADOPTING, &genesis_to_toml(genesis))?;
        self.plan.carry_out()?;
        Ok(set_aside)
    }
}

fn check_fit(present: &Genesis, new: &Genesis) -> Result<(), Error> {
    let problem = if new.origin().digest() != present.origin().digest() {
        "is of another chain than this home"
    } else if new.recovery.is_none() {
        "is not that of a recovery; make one with `suprabft recover --out`"
    } else if new.digest() != present.digest() && present.find(new.digest()).is_some() {
        "is of an earlier recovery than this home has adopted"
    } else {
        return Ok(());
    };
    Err(Error::Setup(format!("the genesis file {problem}")))
}

struct Plan {
    home: Home,
    genesis: Genesis,
    /// The home's genesis file is still another, so its replica cannot have run under this one.
    is_new_to_home: bool,
    chain: Chain,
    given_up: Vec<GivenUp>,
}

enum Chain {
    Lost,
    Adopted,
    Old(Box<OldChain>),
}

struct OldChain {
    store: Store,
    adoption: Adoption,
    was_rejoining: bool,
}

impl Plan {
    fn make(home: &Home, genesis: &Genesis) -> Result<Self, Error> {
        let present = read_genesis(&home.genesis())?;
        let mut plan = Self {
            home: home.clone(),
            genesis: genesis.clone(),
            is_new_to_home: present.digest() != genesis.digest(),
            chain: Chain::Lost,
            given_up: Vec::new(),
        };
        if !home.has_data()? {
            return Ok(plan);
        }
        cut_chain_log(&home.data())?;
        let path = home.data().join("chain");
        let stamp = Database::open_read_only(&path)?.genesis()?;
        if stamp == genesis.digest() {
            return Ok(Self { chain: Chain::Adopted, ..plan });
        }
        // If the data is of neither lineage, opening it says so.
        let old = genesis.find(stamp).or(present.find(stamp)).unwrap_or(&present);
        let store = opening::open_store(&home.data(), old)?;
        let saved: Saved<VotingState> = store.load()?;
        let adoption = Adoption::plan(old, genesis, &store, &saved, Arc::new(Ed25519::default()))?;

        let lowest = adoption.keeps.next().max(store.earliest().minus(1));
        for height in (lowest.0..=saved.tip.height.0).map(Height) {
            let header = store.block_at(height)?.block.header;
            plan.given_up.push(describe(&header, Backing::Committed, &store)?);
        }
        for Certified { header, backing, .. } in &adoption.certified_given_up {
            plan.given_up.push(describe(header, *backing, &store)?);
        }
        let was_rejoining = saved.voting.is_rejoining();
        Ok(Self {
            chain: Chain::Old(Box::new(OldChain { store, adoption, was_rejoining })),
            ..plan
        })
    }

    /// Each step can be done again, until the chain has changed. That is one write.
    fn carry_out(self) -> Result<(), Error> {
        let Self { home, genesis, is_new_to_home, chain, .. } = self;
        match chain {
            Chain::Lost if is_new_to_home => clear_marks(&home, &genesis, true)?,
            Chain::Lost | Chain::Adopted => {}
            Chain::Old(old) => {
                let OldChain { store, adoption, was_rejoining } = *old;
                if was_rejoining {
                    write_mark(&home.data(), RESTORED, "The replica was rejoining.")?;
                }
                clear_marks(&home, &genesis, is_new_to_home)?;
                discard_derived_above(adoption.keeps, &home, &genesis)?;
                store.adopt(&genesis, &adoption, &VotingState::new(&adoption.epoch))?;
            }
        }
        if is_new_to_home {
            replace(&home.genesis(), &genesis_to_toml(&genesis))?;
            let written = home.genesis().canonicalize().map_err(at(&home.genesis()))?;
            sync_folder(written.parent().unwrap_or(&home.0))?;
        }
        remove_if_there(&home.data().join(ADOPTING))?;
        sync_folder(&home.data())
    }
}

fn describe(header: &Header, backing: Backing, store: &Store) -> Result<GivenUp, Error> {
    let mut transactions = None;
    if let Some(block) = store.block(&header.digest())? {
        let mut batches = Vec::new();
        for digest in &block.batches {
            batches.push(store.batch_header(digest)?);
        }
        transactions = batches.into_iter().map(|batch| Some(u64::from(batch?.count))).sum();
    }
    let committed = backing == Backing::Committed;
    Ok(GivenUp { height: header.height, block: header.digest(), committed, backing, transactions })
}

/// What the key signed under the old genesis no longer matters, so the replica need not rejoin. It
/// must if the key may have signed under the new one, as when a backup from before the recovery is
/// restored after it.
fn clear_marks(home: &Home, genesis: &Genesis, is_new_to_home: bool) -> Result<(), Error> {
    let data = home.data();
    let used = home.watermark();
    let has_mark = watermark::has_mark(&used, genesis)?;
    if is_new_to_home && has_mark.is_none() {
        replace(&used, &watermark::unused(genesis))?;
        home.give_to_owner(&used);
    }
    if is_new_to_home || has_mark == Some(false) {
        remove_if_there(&data.join(RESTORED))?;
    }
    remove_if_there(&data.join(SIGNER))?;
    remove_if_there(&data.join(HALTED))?;
    sync_folder(&data)
}

/// A start would miss that they are of another branch, if the chain is by then as long. Without its
/// results, an application's state is rebuilt too.
fn discard_derived_above(keeps: Height, home: &Home, genesis: &Genesis) -> Result<(), Error> {
    let origin = genesis.origin().digest();
    opening::open_index(home, origin, keeps)?;
    let objection = |results: &Results| {
        let is_below = results.reached().is_ok_and(|reached| reached.is_some_and(|to| to <= keeps));
        (!is_below).then_some("it is ahead of the chain")
    };
    let open = |path: &_| Results::open(path, origin);
    opening::open_or_rebuild(&home.data().join("results"), open, objection)?;
    Ok(())
}
