//! Building what serves each of the three ports.

use std::sync::Arc;

use suprabft_net::AllowedHosts;
use tokio::net::TcpListener;

use super::{history::History, stages::Handles};
use crate::{
    api::{self, CommitteeChanges, Health, Service, StreamLimits, Submitter, Watches},
    observe::{self, Audience, Inspector, monitor},
    peers::{self, Answerer, Dialler, Dropped, PeerAdmission, Receiver, Roster},
    pipeline::{admission::Admission, gauges::Gauges},
    runtime::{parts::Parts, shutdown::Shutdown},
    setup::{config::Config, guard::Guard, reload::Live},
    snapshots,
};

pub fn start_peers(
    parts: &Parts,
    port: TcpListener,
    dialler: Dialler,
    handles: &Handles,
    history: &History,
    live: &Live,
    shutdown: &Shutdown,
) {
    let Handles { links, driver, counters, .. } = handles;
    let identity = dialler.identity.clone();
    let peer_admission = PeerAdmission {
        epoch: handles.epoch.clone(),
        proved_epoch: history.proved_epoch.clone(),
        configured: live.peers.subscribe(),
        links: links.clone(),
        dialler,
        answerer: Answerer { store: handles.chain.store.clone(), shutdown: shutdown.clone() },
        dropped: Dropped {
            messages: counters.dropped_messages.clone(),
            requests: counters.dropped_requests.clone(),
            connections: counters.dropped_connections.clone(),
        },
        stop: shutdown.token().clone(),
    };
    let receiver = Receiver {
        verifier: handles.verifier.clone(),
        driver: driver.clone(),
        certification: handles.certification.clone(),
        refused: counters.refused_messages.clone(),
        dropped: counters.dropped_batches.clone(),
    };
    parts.task(peer_admission.start());
    let dropped = counters.dropped_connections.clone();
    let snapshots = snapshots::routes(history.snapshot_store.clone(), handles.reader.clone());
    parts.task(peers::serve(port, snapshots, identity, links.clone(), receiver, dropped));
}

pub fn start_observing(
    parts: &Parts,
    port: TcpListener,
    handles: &Handles,
    history: &History,
    config: &Config,
    live: &Live,
) -> Arc<Inspector> {
    let Handles { driver, pending_set, backlog, reader, telemetry, counters, .. } = handles;
    let inspector = Arc::new(Inspector {
        me: handles.signer.public(),
        timing: config.timing(),
        pipeline: Gauges::new(driver.clone(), pending_set.clone(), backlog.clone()),
        reader: reader.clone(),
        application: handles.progress.clone(),
        certification: handles.certification.clone(),
        telemetry: telemetry.clone(),
        roster: Roster::new(handles.links.clone()),
        reloads: live.report.subscribe(),
        joining: history.joining.clone(),
        space: handles.space.subscribe(),
        pruning_held_back_at: history.held_back_at.clone(),
    });
    let audience = Audience::of(config);
    let hosts = AllowedHosts(config.allowed_hosts.clone());
    parts.task(observe::serve(port, inspector.clone(), counters.clone(), audience, hosts));
    parts.task(monitor::run(inspector.clone()));
    inspector
}

pub fn start_api(
    parts: &Parts,
    port: TcpListener,
    guard: Arc<Guard>,
    inspector: Arc<Inspector>,
    handles: &Handles,
    config: &Config,
) {
    let Handles { signer, reader, calls, epoch, counters, .. } = handles;
    let admission =
        Admission { reader: reader.clone(), application: calls.clone(), epoch: epoch.clone() };
    let service = Service {
        submitter: Submitter {
            admission,
            pending_set: handles.pending_set.clone(),
            reader: reader.clone(),
            throttle: handles.throttle.clone(),
            application: handles.progress.clone(),
        },
        changes: CommitteeChanges {
            me: signer.public(),
            verifier: handles.verifier.clone(),
            driver: handles.driver.clone(),
            reader: reader.clone(),
        },
        watches: Arc::new(Watches::new(handles.application.clone())),
        is_store: handles.built_in.is_some(),
        reader: reader.clone(),
        application: calls.clone(),
        inspector: inspector.clone(),
        streams: StreamLimits::new(config.max_client_streams.into()),
    };
    let options = api::Options {
        max_connections: config.max_client_connections.into(),
        allowed_hosts: AllowedHosts(config.allowed_hosts.clone()),
        counters: counters.clone(),
    };
    parts.task(api::serve(port, service, Health::new(inspector), guard, options));
}
