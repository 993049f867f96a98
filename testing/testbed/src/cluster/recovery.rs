//! Recovering a local cluster's chain, with every operator's part played from its folder.

use std::fmt;

use anyhow::{Context, Result, ensure};
use suprabft_chain::{Genesis, Height, Validator};
use suprabft_crypto::Signer;
use suprabft_files::{genesis_to_toml, read_genesis, read_key, read_toml, replace};
use suprabft_node::internal::{Adopter, Config, GivenUp, Offer, back_up, restore, salvage};

use crate::{Cluster, layout::validator, process::stop_all};

/// The refusal of a recovery that would give up blocks which this node has committed.
#[derive(Debug)]
pub struct LosesBlocks(usize);

impl fmt::Display for LosesBlocks {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "the cluster is stopped and not recovered, since node {} would give up blocks that have \
             committed; add --discard to go on without them",
            self.0
        )
    }
}

impl std::error::Error for LosesBlocks {}

impl Cluster {
    /// Goes on with the nodes in `keep` as the committee, or else with all that have their keys.
    /// It keeps the best data of any node, or with `discard` the best data of those that go on.
    /// `report` hears what a node gives up, before it does. Those left out keep their homes as they
    /// are.
    pub async fn recover(
        &mut self,
        keep: &[usize],
        discard: bool,
        report: impl Fn(usize, &[GivenUp]),
    ) -> Result<Genesis> {
        let survivors = self.survivors(keep)?;
        stop_all(&self.processes());
        // An interrupted recovery or a restore by hand may have left some with an earlier genesis.
        let present = read_genesis(&self.genesis_path())?;
        if present.recovery.is_some() {
            self.adopt(&present, &survivors, &report)?;
        }
        let mut left_out = self.indexes();
        left_out.retain(|index| !survivors.contains(index));
        if !discard {
            self.inherit_better_data(&present, &left_out, &survivors)?;
        }
        let (drafter, offer) = self
            .best_offer(&survivors)?
            .context("none of these nodes has any data; `suprabft restore` a backup first")?;
        let genesis =
            offer.draft(self.new_committee(&survivors, !keep.is_empty(), &offer)?, None)?;

        for index in self.indexes() {
            let given_up = self.given_up_by(index, &genesis);
            let is_refused = !discard && given_up.iter().any(|block| block.committed);
            if is_refused || left_out.contains(&index) {
                report(index, &given_up);
            }
            ensure!(!is_refused, LosesBlocks(index));
        }
        self.seed_stragglers(&genesis, (drafter, offer.earliest), &survivors, &report)?;
        for (index, member) in self.layout.members.iter_mut().enumerate() {
            member.left_out = !survivors.contains(&index);
        }
        self.layout.write(&self.dir)?;
        replace(&self.genesis_path(), &genesis_to_toml(&genesis))?;
        self.adopt(&genesis, &survivors, &report)?;

        self.start_all(&[]).await?;
        self.publish_layout().await?;
        self.up().await?;
        for index in survivors {
            self.await_node(index, "go on", |status| status.problem.is_none()).await?;
        }
        Ok(genesis)
    }

    fn survivors(&self, keep: &[usize]) -> Result<Vec<usize>> {
        let has_key = |index: &usize| {
            let key = read_key(&self.home(*index).key());
            key.is_ok_and(|key| key.public() == self.layout.members[*index].key)
        };
        for index in keep {
            self.member(*index)?;
            ensure!(has_key(index), "node {index} has lost its key; leave it out of --keep");
        }
        let mut survivors = if keep.is_empty() { self.indexes() } else { keep.to_vec() };
        survivors.retain(has_key);
        survivors.sort_unstable();
        survivors.dedup();
        ensure!(!survivors.is_empty(), "no node has its key; see `suprabft recover --help`");
        Ok(survivors)
    }

    fn best_offer(&self, survivors: &[usize]) -> Result<Option<(usize, Offer)>> {
        let mut offers = Vec::new();
        for index in survivors {
            let home = self.home(*index);
            if home.has_data()? {
                offers.push((*index, salvage(&home).with_context(|| format!("node {index}"))?));
            }
        }
        Ok(offers.into_iter().max_by_key(|(_, offer)| offer.salvage.rank()))
    }

    /// If a node that is left out has more than any survivor, one survivor gets a copy of its data.
    /// The others then fetch the blocks from that one. A node may be left out because its data is
    /// damaged, so data that cannot be read is no error.
    fn inherit_better_data(
        &self,
        present: &Genesis,
        left_out: &[usize],
        survivors: &[usize],
    ) -> Result<()> {
        let rank_of = |index: &usize| {
            let offer = salvage(&self.home(*index)).ok()?;
            (offer.genesis == *present).then(|| (offer.salvage.rank(), *index))
        };
        let Some((rank, donor)) = left_out.iter().filter_map(rank_of).max() else { return Ok(()) };
        let heir = match self.best_offer(survivors)? {
            Some((_, offer)) if offer.salvage.rank() >= rank => return Ok(()),
            Some((index, _)) => index,
            None => survivors[0],
        };
        self.copy_data(donor, &[heir])
    }

    /// Nothing, if the node has no data that can be read.
    fn given_up_by(&self, index: usize, genesis: &Genesis) -> Vec<GivenUp> {
        let home = self.home(index);
        if !home.has_data().unwrap_or(false) {
            return Vec::new();
        }
        Adopter::prepare(&home, genesis).map_or(Vec::new(), |adopter| adopter.given_up().to_vec())
    }

    /// Gives the drafter's data to each survivor that could not get there by blocks. A snapshot takes
    /// a third of the weight, and the drafter may be the only one that has the state.
    fn seed_stragglers(
        &self,
        genesis: &Genesis,
        (drafter, earliest): (usize, Height),
        survivors: &[usize],
        report: impl Fn(usize, &[GivenUp]),
    ) -> Result<()> {
        let mut stragglers = Vec::new();
        for &index in survivors.iter().filter(|index| **index != drafter) {
            let adopter = Adopter::prepare(&self.home(index), genesis);
            let adopter = adopter.with_context(|| format!("node {index}"))?;
            if adopter.needs_blocks_from().is_none_or(|height| height < earliest) {
                report(index, adopter.given_up());
                stragglers.push(index);
            }
        }
        if stragglers.is_empty() {
            return Ok(());
        }
        self.copy_data(drafter, &stragglers)
    }

    /// The data that the `receivers` had is set aside in their homes. Each keeps the transactions that
    /// it had accepted, which no other node may have.
    fn copy_data(&self, source: usize, receivers: &[usize]) -> Result<()> {
        let folder = tempfile::tempdir_in(&self.dir)?;
        let copy = folder.path().join("backup");
        back_up(&self.home(source), &copy).with_context(|| format!("node {source}"))?;
        for &index in receivers {
            let (home, key) = (self.home(index), self.member(index)?.key);
            let replace_data = || {
                let accepted = home.accepted_batches(key)?;
                restore(&home, &copy, |_, _| {})?;
                home.accept_batches(accepted)
            };
            replace_data().with_context(|| format!("node {index}"))?;
        }
        Ok(())
    }

    /// Each keeps its weight. An observer stays one, unless it was chosen or nobody else is left.
    fn new_committee(
        &self,
        survivors: &[usize],
        are_chosen: bool,
        offer: &Offer,
    ) -> Result<Vec<Validator>> {
        let mut new_committee = Vec::new();
        let mut observers = Vec::new();
        for &index in survivors {
            let key = self.member(index)?.key;
            let weight = offer.epoch.committee.weigh_keys([key]).0;
            let member = validator(index, key, weight.max(1));
            if weight == 0
                && !are_chosen
                && read_toml::<Config>(&self.home(index).config())?.observer
            {
                observers.push(member);
            } else {
                new_committee.push(member);
            }
        }
        Ok(if new_committee.is_empty() { observers } else { new_committee })
    }

    /// All are heard before any changes.
    fn adopt(
        &self,
        genesis: &Genesis,
        nodes: &[usize],
        report: impl Fn(usize, &[GivenUp]),
    ) -> Result<()> {
        let prepare = |index: usize| {
            Adopter::prepare(&self.home(index), genesis).with_context(|| format!("node {index}"))
        };
        for &index in nodes {
            report(index, prepare(index)?.given_up());
        }
        for &index in nodes {
            prepare(index)?.adopt().with_context(|| format!("node {index}"))?;
        }
        Ok(())
    }
}
