//! Recovering a local cluster's chain, with every operator's part played from its folder.

use anyhow::{Context, Result, ensure};
use suprabft_chain::{Genesis, Height, Validator};
use suprabft_crypto::Signer;
use suprabft_files::{genesis_to_toml, read_genesis, read_key, read_toml, replace};
use suprabft_node::internal::{Adopter, Config, GivenUp, Offer, back_up, restore, salvage};

use crate::{Cluster, layout::validator, process::stop_all};

impl Cluster {
    /// Goes on with the nodes in `keep` as the committee, or else with all that have their keys.
    /// `report` hears what a node gives up, before it does. Those left out keep their homes as they
    /// are.
    pub async fn recover(
        &mut self,
        keep: &[usize],
        report: impl Fn(usize, &[GivenUp]),
    ) -> Result<Genesis> {
        let survivors = self.survivors(keep)?;
        stop_all(&self.processes());
        // An interrupted recovery or a restore by hand may have left some with an earlier genesis.
        let present = read_genesis(&self.genesis_path())?;
        if present.recovery.is_some() {
            self.adopt(&present, &survivors, &report)?;
        }
        let (drafter, offer) = self.best_offer(&survivors)?;
        let genesis = offer.draft(self.seats(&survivors, !keep.is_empty(), &offer)?, None)?;

        for index in self.indexes().into_iter().filter(|index| !survivors.contains(index)) {
            let home = self.home(index);
            if home.has_data().unwrap_or(false)
                && let Ok(adopter) = Adopter::prepare(&home, &genesis)
            {
                report(index, adopter.given_up());
            }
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

    fn best_offer(&self, survivors: &[usize]) -> Result<(usize, Offer)> {
        let mut offers = Vec::new();
        for index in survivors {
            let home = self.home(*index);
            if home.has_data()? {
                offers.push((*index, salvage(&home).with_context(|| format!("node {index}"))?));
            }
        }
        let best = offers.into_iter().max_by_key(|(_, offer)| offer.salvage.rank());
        best.context("none of these nodes has any data; `suprabft restore` a backup first")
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
        let folder = tempfile::tempdir_in(&self.dir)?;
        let copy = folder.path().join("backup");
        back_up(&self.home(drafter), &copy)?;
        for index in stragglers {
            restore(&self.home(index), &copy, |_, _| {})
                .with_context(|| format!("node {index}"))?;
        }
        Ok(())
    }

    /// Each keeps its weight. An observer stays one, unless it was chosen or nobody else is left.
    fn seats(
        &self,
        survivors: &[usize],
        are_chosen: bool,
        offer: &Offer,
    ) -> Result<Vec<Validator>> {
        let mut seats = Vec::new();
        let mut observers = Vec::new();
        for &index in survivors {
            let key = self.member(index)?.key;
            let weight = offer.epoch.committee.weigh_keys([key]).0;
            let seat = validator(index, key, weight.max(1));
            if weight == 0
                && !are_chosen
                && read_toml::<Config>(&self.home(index).config())?.observer
            {
                observers.push(seat);
            } else {
                seats.push(seat);
            }
        }
        Ok(if seats.is_empty() { observers } else { seats })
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
