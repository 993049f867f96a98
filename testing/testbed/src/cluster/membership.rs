//! Changing a local cluster's committee, with every operator's part played from its folder.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use suprabft_chain::{EpochChange, SignedChange, Validator};
use suprabft_client::{Client, Status};
use suprabft_crypto::{SecretKey, Signer};
use suprabft_files::{ChangeFile, read_genesis, read_key, read_toml, replace};
use suprabft_node::internal::{AWAITING_SNAPSHOT, CATCHING_UP, Config, DRAINING};

use crate::{Cluster, Member, layout::validator};

const TIME_LIMIT: Duration = Duration::from_secs(30);
/// A joiner shows no progress while the validators make its snapshot.
const MAKING_TIME: Duration = Duration::from_secs(600);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

impl Cluster {
    /// Starts a new replica as an observer. With a weight, it joins the committee once caught up,
    /// unless `review` objects to that change.
    pub async fn add(
        &mut self,
        weight: Option<u64>,
        review: impl AsyncFn(&Client, &EpochChange) -> Result<()>,
    ) -> Result<usize> {
        ensure!(self.is_up(), "the cluster is not up; run `suprabft cluster up`");
        let index = self.layout.members.len();
        let key = SecretKey::generate();
        let joiner = weight.map(|weight| validator(index, key.public(), weight));
        let change = self.draft(|validators| validators.extend(joiner.clone())).await?;
        let height = self.client()?.build()?.status().await?.height;

        let settings: Config = read_toml(&self.home(self.indexes()[0]).config())?;
        anyhow::ensure!(
            settings.application.is_none(),
            "a new replica needs an ABCI application of its own; add it by hand"
        );
        let member = Member::new(key.public(), self.layout.next_free_port()?);
        self.layout.members.push(member);
        let genesis = read_genesis(&self.genesis_path())?;
        self.layout.init_home(&self.dir, index, &genesis, &key, &settings)?;
        self.publish_layout().await?;
        self.start(index).await?;
        self.await_node(index, "catch up", |s| s.height >= height && s.problem.is_none()).await?;
        if joiner.is_some() {
            let stays = || format!("node {index} stays an observer");
            review(&self.client()?.build()?, &change.change).await.with_context(stays)?;
            self.enact(&change).await?;
            self.await_node(index, "become a validator", |status| status.role == "validator")
                .await?;
        }
        Ok(index)
    }

    /// Takes a replica out of the committee, lets it hand on what it has pending, and stops it.
    pub async fn remove(
        &mut self,
        index: usize,
        review: impl AsyncFn(&Client, &EpochChange) -> Result<()>,
    ) -> Result<()> {
        let key = self.member(index)?.key;
        let epoch = self.client()?.build()?.current_epoch().await?;
        if epoch.committee.index_of(&key).is_some() {
            let change = self.draft(|validators| validators.retain(|v| v.key != key)).await?;
            review(&self.client()?.build()?, &change.change).await?;
            self.enact(&change).await?;
        }
        if self.ask(index).await.is_some() {
            self.set(index, "drain", "true")?;
            let drained = |status: &Status| {
                let mut remarks = status.problem.iter().chain(&status.warnings);
                remarks.any(|remark| remark == DRAINING) && status.pending == 0
            };
            self.await_node(index, "hand on its transactions", drained).await?;
        }
        self.stop(index);
        self.layout.members[index].removed = true;
        self.publish_layout().await
    }

    /// The current committee after `edit`, signed by all of its members.
    pub async fn draft(&self, edit: impl FnOnce(&mut Vec<Validator>)) -> Result<SignedChange> {
        let epoch = self.client()?.build()?.current_epoch().await?;
        let mut validators = epoch.committee.validators().to_vec();
        edit(&mut validators);
        let draft =
            ChangeFile::draft(epoch.genesis, epoch.number.next(), validators, epoch.parameters);
        let mut draft = draft.map_err(|problem| anyhow!(problem))?;
        for index in self.indexes() {
            draft.sign(&read_key(&self.home(index).key())?);
        }
        Ok(draft.to_signed_change(&epoch.committee))
    }

    async fn enact(&self, change: &SignedChange) -> Result<u64> {
        Ok(self.client()?.timeout(TIME_LIMIT).build()?.submit_change(change).await?)
    }

    /// Running replicas reread their peers by themselves.
    pub(super) async fn publish_layout(&self) -> Result<()> {
        self.layout.write(&self.dir)?;
        for index in self.indexes() {
            let path = self.home(index).config();
            let config = Config { peers: self.layout.peers_of(index), ..read_toml(&path)? };
            replace(&path, &config.to_toml())?;
        }
        self.notify_relay().await
    }

    /// Waits until the replica's status satisfies `done`. One that is catching up has as long as its
    /// height or its snapshot grows.
    pub async fn await_node(
        &self,
        index: usize,
        goal: &str,
        done: impl Fn(&Status) -> bool,
    ) -> Result<Status> {
        let began = Instant::now();
        let mut progressed = began;
        let mut furthest = None;
        loop {
            let why = match self.ask(index).await {
                None => "it does not answer".into(),
                Some(status) if done(&status) => return Ok(status),
                Some(status) => {
                    let why = status.problem.unwrap_or_else(|| "see its log".into());
                    let chunks = status.snapshot.map(|it| (it.height, it.fetched_chunks));
                    let reached = Some((status.height, chunks));
                    if why.contains(CATCHING_UP) && reached > furthest {
                        progressed = Instant::now();
                        furthest = reached;
                    }
                    why
                }
            };
            let waited = began.elapsed().as_secs();
            let time_limit = if why.contains(AWAITING_SNAPSHOT) { MAKING_TIME } else { TIME_LIMIT };
            ensure!(
                progressed.elapsed() < time_limit,
                "node {index} did not {goal} in {waited}s: {why}"
            );
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
