//! Every metric that a replica exports.

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use suprabft_proto::PeerStatus;

use crate::{observe::diagnosis, pipeline::driver::View, setup::log, shared::Shared};

pub struct Metrics {
    pub rounds: Counter,
    pub timeouts: Family<[(&'static str, &'static str); 1], Counter>,
    pub transactions: Counter,
    pub fetches: Counter,
    pub refused_messages: Counter,
    pub dropped: Dropped,
    pub commit_seconds: Histogram,
    pub sync_seconds: Histogram,
}

/// What a replica gives up, rather than wait or grow without a bound.
#[derive(Default)]
pub struct Dropped {
    /// Not sent, since the peer's link was down or its queue full.
    pub peer_messages: Counter,
    /// Not answered, since too many were waiting.
    pub peer_requests: Counter,
    /// Refused or evicted at a port's limit.
    pub connections: Counter,
    /// Clients' calls that met a limit, or an application that did not answer.
    pub calls: Counter,
}

impl Dropped {
    fn by_kind(&self) -> Family<[(&'static str, &'static str); 1], Counter> {
        let family = Family::<_, Counter>::default();
        for (what, count) in [
            ("log_lines", log::dropped_lines()),
            ("peer_messages", self.peer_messages.get()),
            ("peer_requests", self.peer_requests.get()),
            ("connections", self.connections.get()),
            ("calls", self.calls.get()),
        ] {
            family.get_or_create(&[("what", what)]).inc_by(count);
        }
        family
    }
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            rounds: Counter::default(),
            timeouts: Family::default(),
            transactions: Counter::default(),
            fetches: Counter::default(),
            refused_messages: Counter::default(),
            dropped: Dropped::default(),
            commit_seconds: Histogram::new(exponential_buckets(0.001, 2.0, 15)),
            sync_seconds: Histogram::new(exponential_buckets(0.000_125, 2.0, 15)),
        }
    }
}

pub fn render(shared: &Shared, view: &View) -> String {
    let (m, status) = (&shared.telemetry.metrics, diagnosis::status(shared, view));
    let mut all = Registry::with_prefix("suprabft");
    all.register("rounds", "Rounds entered", m.rounds.clone());
    all.register("timeouts", "Timeouts signed, by cause", m.timeouts.clone());
    all.register("transactions", "Transactions delivered", m.transactions.clone());
    all.register("fetches", "Requests to peers for missing data", m.fetches.clone());
    all.register(
        "refused_messages",
        "Messages of peers that failed a check",
        m.refused_messages.clone(),
    );
    all.register(
        "commit_seconds",
        "From a non-empty block's proposal to its delivery",
        m.commit_seconds.clone(),
    );
    all.register("dropped", "What was given up at a limit, by kind", m.dropped.by_kind());
    all.register("sync_seconds", "Duration of synced writes", m.sync_seconds.clone());

    let pool_bytes = shared.config.max_pool_bytes - shared.intake.free_bytes();
    let diverged = shared.execution.comparisons.lock().parted().len();
    for (name, help, value) in [
        ("ready", "1 if the readiness check passes", status.problem.is_empty().into()),
        ("voting", "1 for a validator that is not rejoining", view.status.voting.into()),
        ("epoch", "The current epoch", status.epoch),
        ("round", "The current round", status.round),
        ("height", "The last block delivered", status.height),
        (
            "catch_up_blocks",
            "Blocks known to have committed that are not yet here",
            view.proved_height.minus(status.height).0,
        ),
        (
            "execution_lag_blocks",
            "Blocks delivered and not yet executed",
            status.height.saturating_sub(status.executed_height),
        ),
        ("pool_transactions", "Uncommitted transactions of this replica's clients", status.pending),
        ("pool_bytes", "What those take of max_pool_bytes", pool_bytes as u64),
        ("pool_batches", "Uncommitted batches of all authors", view.uncommitted_batches as u64),
        (
            "evidence_validators",
            "Validators against whom there is evidence",
            status.accused.len() as u64,
        ),
        ("diverged_peers", "Peers whose application results differ from ours", diverged as u64),
    ] {
        all.register(name, help, ConstGauge::new(value as i64));
    }
    let mut by_peer = |name, help, value: fn(&PeerStatus) -> i64| {
        let family = Family::<[(&str, String); 1], Gauge>::default();
        status
            .peers
            .iter()
            .for_each(|p| _ = family.get_or_create(&[("peer", p.name.clone())]).set(value(p)));
        all.register(name, help, family);
    };
    by_peer("peer_connected", "1 if the peer was heard within the round timeout", |p| {
        p.connected.into()
    });
    by_peer("peer_clock_offset_milliseconds", "How far its clock is ahead", |p| p.clock_offset_ms);

    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &all).expect("a String takes any text");
    text
}
