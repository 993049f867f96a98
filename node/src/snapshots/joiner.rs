//! The task that finds when this replica needs a snapshot, fetches one, and has it restarted.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use suprabft_chain::{EpochInfo, Height, Offers, Snapshot};
use suprabft_consensus::{
    Timing,
    mempool::{Claims, Straggler},
};
use suprabft_crypto::{Ed25519, PublicKey};
use tokio::{sync::watch, time::sleep};

use super::{
    download::Download, negotiation::Negotiation, sources::Sources, stage::Joining,
    staging::Staging,
};
use crate::{
    chain::Chain,
    error::{Error, at},
    pipeline::inbox::{DriverHandle, View},
    runtime::{blocking::spawn_blocking, shutdown::Shutdown},
};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// A snapshot is asked for so many times as far ahead as the chain grows in a round timeout's half.
/// Peers tell their heights at least twice in that time.
const LEAD_FACTOR: u64 = 2;
/// How long one attempt waits for the slowest validators. It grows to the time that all earlier ones
/// have taken, so that a large snapshot gets its chance.
const LEAST_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Joiner {
    pub chain: Arc<Chain>,
    pub supports_snapshots: bool,
    pub timing: Timing,
    pub driver: DriverHandle,
    pub sources: Sources,
    pub staging: Staging,
    pub progress: watch::Sender<Joining>,
    /// So that the validators of that epoch are admitted.
    pub proved_epoch: watch::Sender<Arc<EpochInfo>>,
    pub shutdown: Shutdown,
}

impl Joiner {
    pub async fn run(self) {
        match self.join().await {
            Ok(()) => self.shutdown.restart(),
            Err(error) => self.shutdown.fail(error),
        }
    }

    /// Returns once a snapshot that is needed is here in full.
    async fn join(&self) -> Result<(), Error> {
        let offers = Offers::new(self.chain.store.genesis(), Arc::new(Ed25519::default()));
        let negotiation = Negotiation {
            sources: &self.sources,
            offers: &Arc::new(Mutex::new(offers)),
            round_timeout: self.timing.round_timeout,
        };
        let mut straggler = Straggler::new(self.timing);
        let mut began: Option<Instant> = None;
        loop {
            self.until_needed(negotiation, &mut straggler).await?;
            let is_first = began.is_none();
            let time_limit = LEAST_TIMEOUT.max(began.get_or_insert_with(Instant::now).elapsed());
            if self.take_up_earlier(negotiation).await? {
                return Ok(());
            }
            if !is_first {
                let (_, validators) = self.company(negotiation).await;
                negotiation.until_rested(&validators, time_limit).await;
            }
            let height = self.height_ahead(negotiation).await;
            if self.fetch_at(height, negotiation, time_limit).await? {
                return Ok(());
            }
        }
    }

    async fn view(&self) -> View {
        loop {
            match self.driver.view().await {
                Ok(view) => return view,
                Err(_) => sleep(LOOK_INTERVAL).await,
            }
        }
    }

    async fn until_needed(
        &self,
        negotiation: Negotiation<'_>,
        straggler: &mut Straggler,
    ) -> Result<(), Error> {
        loop {
            sleep(LOOK_INTERVAL).await;
            let view = self.view().await;
            let tip = view.status.height;
            let is_stateless = self.chain.is_stateless;
            if is_stateless || view.peers.values().any(|peer| peer.earliest > tip.next()) {
                self.learn_epochs(&view, negotiation).await;
            }
            let epoch = negotiation.epoch();
            let claims = claims(&view, &epoch);
            if !is_stateless && !straggler.needs_snapshot(tip, &claims) {
                self.stand_down(tip).await?;
            } else if self.supports_snapshots {
                if *self.progress.borrow() == Joining::NotNeeded {
                    self.progress.send_replace(Joining::Asking(None));
                }
                return Ok(());
            } else {
                self.progress.send_replace(Joining::Unsupported(claims.earliest()));
            }
        }
    }

    /// An archive may have turned up, and what was fetched of a snapshot be of no more use.
    async fn stand_down(&self, tip: Height) -> Result<(), Error> {
        if self.progress.send_replace(Joining::NotNeeded) != Joining::NotNeeded {
            self.sources.hang_up();
        }
        if !self.staging.folder.exists() {
            return Ok(());
        }
        let staging = self.staging.clone();
        let tidy = move || match staging.snapshot() {
            Some(snapshot) if snapshot.height() > tip => Ok(()),
            _ => staging.remove(),
        };
        spawn_blocking(tidy).await.map_err(at(&self.staging.folder))
    }

    async fn learn_epochs(&self, view: &View, negotiation: Negotiation<'_>) {
        let known = negotiation.epoch();
        let mut ahead = Vec::new();
        for (key, peer) in claims(view, &known).present() {
            if peer.status.is_some_and(|status| status.epoch > known.number) {
                ahead.push(*key);
            }
        }
        negotiation.learn_epochs(&ahead).await;
        if negotiation.epoch().number > self.proved_epoch.borrow().number {
            self.proved_epoch.send_replace(negotiation.epoch());
        }
    }

    /// The peers that are heard, and those of them that are validators.
    async fn company(&self, negotiation: Negotiation<'_>) -> (Vec<PublicKey>, Vec<PublicKey>) {
        let (view, epoch) = (self.view().await, negotiation.epoch());
        let peers = Vec::from_iter(claims(&view, &epoch).present().map(|(key, _)| *key));
        let mut validators = peers.clone();
        validators.retain(|key| epoch.committee.index_of(key).is_some());
        (peers, validators)
    }

    /// A lower snapshot would leave this replica without the blocks that follow it.
    async fn lowest_useful(&self, negotiation: Negotiation<'_>) -> Height {
        let view = self.view().await;
        if self.chain.is_stateless {
            return self.chain.earliest().minus(1).max(Height(1));
        }
        claims(&view, &negotiation.epoch()).earliest().minus(1).max(view.status.height.next())
    }

    /// Goes on with a snapshot that is partly here, or else shares one that the validators have.
    async fn take_up_earlier(&self, negotiation: Negotiation<'_>) -> Result<bool, Error> {
        let lowest = self.lowest_useful(negotiation).await;
        let staging = self.staging.clone();
        if let Some(snapshot) = spawn_blocking(move || staging.snapshot()).await
            && snapshot.height() >= lowest
            && self.download(&snapshot, negotiation).await?
        {
            return Ok(true);
        }
        let (_, validators) = self.company(negotiation).await;
        match negotiation.shared_height(&validators, lowest).await {
            Some(height) => self.fetch_at(height, negotiation, LEAST_TIMEOUT).await,
            None => Ok(false),
        }
    }

    /// On a chain that stands still, that is its present height.
    async fn height_ahead(&self, negotiation: Negotiation<'_>) -> Height {
        let epoch = negotiation.epoch();
        let before = claims(&self.view().await, &epoch).height();
        sleep(self.timing.round_timeout / 2).await;
        let now = claims(&self.view().await, &epoch).height();
        now.plus(LEAD_FACTOR * now.minus(before.0).0)
    }

    async fn fetch_at(
        &self,
        height: Height,
        negotiation: Negotiation<'_>,
        time_limit: Duration,
    ) -> Result<bool, Error> {
        let (_, validators) = self.company(negotiation).await;
        let mut refusals = Vec::new();
        if height >= self.lowest_useful(negotiation).await {
            match negotiation.agree(&validators, height, time_limit).await {
                Ok(snapshot) => return self.download(&snapshot, negotiation).await,
                Err(reasons) => refusals = reasons,
            }
        }
        let why = explain(&refusals, &validators, &negotiation.epoch());
        self.progress.send_replace(Joining::Asking(Some(why)));
        Ok(false)
    }

    async fn download(
        &self,
        snapshot: &Snapshot,
        negotiation: Negotiation<'_>,
    ) -> Result<bool, Error> {
        let (peers, _) = self.company(negotiation).await;
        let fetch = async {
            let download = Download::begin(snapshot, &self.sources, &self.staging, &self.progress);
            download.await?.run(&peers).await
        };
        let is_whole = fetch.await.map_err(at(&self.staging.folder))?;
        if !is_whole {
            let why = "no peer serves the rest of the last one".into();
            self.progress.send_replace(Joining::Asking(Some(why)));
        }
        Ok(is_whole)
    }
}

fn claims<'a>(view: &'a View, epoch: &'a EpochInfo) -> Claims<'a> {
    Claims { peers: &view.peers, committee: &epoch.committee, now: view.now }
}

fn explain(refusals: &[(PublicKey, String)], heard: &[PublicKey], epoch: &EpochInfo) -> String {
    let committee = &epoch.committee;
    if committee.weigh_keys(heard.iter().copied()) < committee.weak_quorum() {
        return "it hears validators with less than a third of the weight".into();
    }
    let mut reasons = Vec::new();
    for validator in committee.validators() {
        if let Some((_, why)) = refusals.iter().find(|(key, _)| *key == validator.key) {
            reasons.push(format!("{} has none to give ({why})", validator.name));
        }
    }
    if reasons.is_empty() {
        return "a third of the weight has not yet signed the same one".into();
    }
    reasons.join(", ")
}
