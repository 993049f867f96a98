//! Gathering an [`Observation`] from what each part publishes.

use std::sync::Arc;

use suprabft_chain::Height;
use suprabft_consensus::Timing;
use suprabft_crypto::PublicKey;
use tokio::sync::watch;

use super::snapshot::{Observation, Peer, name_of};
use crate::{
    app::ExecutionProgress,
    chain::Reader,
    error::Unavailable,
    peers::Roster,
    pipeline::{gauges::Gauges, telemetry::Telemetry},
    results::Certification,
    setup::{reload, space::Space},
    snapshots::Joining,
};

pub struct Inspector {
    pub me: PublicKey,
    pub timing: Timing,
    pub pipeline: Gauges,
    pub reader: Reader,
    pub application: ExecutionProgress,
    pub certification: Arc<Certification>,
    pub telemetry: Arc<Telemetry>,
    pub roster: Roster,
    pub reloads: watch::Receiver<reload::Report>,
    pub joining: watch::Receiver<Joining>,
    pub space: watch::Receiver<Space>,
    pub pruning_held_back_at: watch::Receiver<Option<Height>>,
}

impl Inspector {
    pub async fn snapshot(&self) -> Result<Observation, Unavailable> {
        let view = self.pipeline.view().await?;
        let chain = self.reader.chain();
        let evidence = self.reader.or_stop(chain.store.evidence())?;
        let accused =
            evidence.iter().map(|found| name_of(&view.epoch.committee, &found.charge().offender));
        let admitted = self.roster.admitted();
        let mut results = self.certification.report();
        results.differing.retain(|key, _| admitted.contains_key(key));
        let mut peers: Vec<_> =
            admitted.into_iter().map(|(key, trouble)| Peer::new(key, trouble, &view)).collect();
        peers.sort_by(|a, b| a.status.name.cmp(&b.status.name));
        Ok(Observation {
            chain_id: chain.store.genesis().chain_id.clone(),
            me: self.me,
            timing: self.timing,
            // In this order, so that none can seem to be ahead of the next.
            certified: chain.certified(),
            executed: self.application.executed.get(),
            height: chain.height(),
            earliest: chain.earliest(),
            joining: self.joining.borrow().clone(),
            is_stateless: chain.is_stateless,
            space: *self.space.borrow(),
            pruning_held_back_at: *self.pruning_held_back_at.borrow(),
            application_trouble: self.application.trouble(),
            execution_lag: self.application.far_behind(),
            results,
            own_pool: self.pipeline.own_pool(),
            writing_for: self.telemetry.writing_for(),
            peers,
            accused: accused.collect(),
            reloads: self.reloads.borrow().clone(),
            view,
        })
    }
}
