//! Every metric that a replica exports.

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};

use super::{
    counters::Counters,
    diagnosis,
    slow::{REASONS, slow},
    snapshot::Observation,
};
use crate::{pipeline::telemetry::Telemetry, setup::log, snapshots::Joining};

pub(super) fn render(snapshot: &Observation, telemetry: &Telemetry, counters: &Counters) -> String {
    let mut registry = Registry::with_prefix("suprabft");
    register_counts(&mut registry, telemetry, counters);
    register_gauges(&mut registry, snapshot);
    register_peers(&mut registry, snapshot);
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry)
        .expect("a String takes any text");
    text
}

fn register_counts(registry: &mut Registry, telemetry: &Telemetry, counters: &Counters) {
    registry.register("rounds", "Rounds entered", telemetry.rounds_entered.clone());
    registry.register("timeouts", "Rounds timed out, by cause", telemetry.timeouts.clone());
    let mut count = |name, help, counter: &Counter| registry.register(name, help, counter.clone());
    count(
        "kept_blocks",
        "Blocks that Pactus committed without the precommits of all",
        &telemetry.kept_blocks,
    );
    count("steps", "Further steps that Pactus needed to end a round", &telemetry.steps_entered);
    count("transactions", "Transactions delivered", &telemetry.transactions);
    count("fetches", "Requests to peers for missing data", &telemetry.fetches);
    count("refused_messages", "Messages of peers that failed a check", &counters.refused_messages);
    registry.register(
        "commit_seconds",
        "From a non-empty block's proposal to its delivery",
        telemetry.commit_seconds.clone(),
    );
    registry.register(
        "speculated_blocks",
        "Blocks that were executed before they committed",
        counters.speculated_blocks.clone(),
    );
    counters.client_calls.register(registry);
    registry.register(
        "client_auth_failures",
        "Client calls without a valid token",
        counters.failed_authentications.clone(),
    );
    let dropped = Family::<_, Counter>::default();
    for (what, count) in [
        ("log_lines", log::dropped_lines()),
        ("peer_messages", counters.dropped_messages.get()),
        ("peer_batches", counters.dropped_batches.get()),
        ("peer_requests", counters.dropped_requests.get()),
        ("connections", counters.dropped_connections.get()),
        ("calls", counters.dropped_calls.get()),
    ] {
        dropped.get_or_create(&[("what", what)]).inc_by(count);
    }
    registry.register("dropped", "What was given up at a limit, by kind", dropped);
    registry.register("sync_seconds", "Duration of synced writes", telemetry.sync_seconds.clone());
}

fn register_gauges(registry: &mut Registry, snapshot: &Observation) {
    let Observation { view, height, executed, .. } = snapshot;
    let mut gauge =
        |name, help, value: u64| registry.register(name, help, ConstGauge::new(value as i64));
    gauge(
        "ready",
        "1 if the readiness check passes",
        diagnosis::problem(snapshot).is_none().into(),
    );
    gauge("voting", "1 for a validator that is not rejoining", view.status.voting.into());
    gauge("epoch", "The current epoch", view.status.epoch.0);
    gauge("round", "The current round", view.status.round.0);
    gauge("height", "The last block delivered", height.0);
    gauge("earliest_height", "The blocks below this height are pruned", snapshot.earliest.0);
    gauge("disk_free_bytes", "On the disk that is closest to full", snapshot.space.free);
    gauge("disk_reserve_bytes", "Below this it takes no transactions", snapshot.space.reserve);
    let chunks_left = match snapshot.joining {
        Joining::Fetching { fetched, chunks, .. } => chunks - fetched,
        _ => 0,
    };
    gauge("snapshot_missing_chunks", "Of a snapshot that it is fetching", chunks_left as u64);
    gauge(
        "catch_up_blocks",
        "Blocks known to have committed that are not yet here",
        view.proved_height.minus(height.0).0,
    );
    gauge(
        "execution_lag_blocks",
        "Blocks delivered and not yet executed",
        height.minus(executed.0).0,
    );
    gauge(
        "pool_transactions",
        "Uncommitted transactions of this replica's clients",
        snapshot.own_pool.transactions as u64,
    );
    gauge("pool_bytes", "What those take of max_pool_bytes", snapshot.own_pool.bytes as u64);
    gauge("pool_batches", "Uncommitted batches of all authors", view.uncommitted_batches as u64);
    gauge(
        "evidence_validators",
        "Validators against whom there is evidence",
        snapshot.accused.len() as u64,
    );
    gauge(
        "diverged_peers",
        "Peers whose application results differ from ours",
        snapshot.results.differing.len() as u64,
    );
    gauge("certified_height", "The last block whose result is certified", snapshot.certified.0);
}

fn register_peers(registry: &mut Registry, snapshot: &Observation) {
    let connected = Family::<_, Gauge>::default();
    let clock_offset = Family::<_, Gauge>::default();
    for peer in &snapshot.peers {
        let label = [("peer", peer.status.name.clone())];
        connected.get_or_create(&label).set(peer.status.connected.into());
        clock_offset.get_or_create(&label).set(peer.status.clock_offset_ms);
    }
    registry.register(
        "peer_connected",
        "1 if the peer was heard within the round timeout",
        connected,
    );
    registry.register("peer_clock_offset_milliseconds", "How far its clock is ahead", clock_offset);

    let is_slow = Family::<_, Gauge>::default();
    let set = |peer: &str, reason: &str, value| {
        is_slow
            .get_or_create(&[("peer", peer.to_owned()), ("reason", reason.to_owned())])
            .set(value);
    };
    for peer in &snapshot.peers {
        for reason in REASONS {
            set(&peer.status.name, reason, 0);
        }
    }
    for entry in slow(snapshot) {
        set(&entry.name, &entry.reason, 1);
    }
    registry.register("peer_slow", "1 while the peer is treated as slow, by reason", is_slow);
}
