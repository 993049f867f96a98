//! The answer to `GetStatus`.

use suprabft_chain::Validator;
use suprabft_proto::{self as proto, GetStatusResponse};

use super::{diagnosis, slow::slow, snapshot::Observation};
use crate::snapshots::Joining;

/// The version of the store's requests, whatever the chain's parameter of that name says.
const KV_VERSION: u64 = 2;

pub fn status(snapshot: &Observation) -> GetStatusResponse {
    let view = &snapshot.view;
    let parameters = view.epoch.parameters;
    let role = match snapshot.committee().index_of(&snapshot.me) {
        None => "observer",
        Some(_) if view.rejoining => "rejoining",
        Some(_) => "validator",
    };
    let validator = |Validator { name, key, weight }: &Validator| proto::Validator {
        name: name.clone(),
        key: (*key).into(),
        weight: weight.0,
    };
    GetStatusResponse {
        chain_id: snapshot.chain_id.clone(),
        protocol: view.epoch.protocol.to_string(),
        genesis: view.epoch.genesis.into(),
        key: snapshot.me.into(),
        role: role.into(),
        epoch: view.status.epoch.0,
        round: view.status.round.0,
        executed_height: snapshot.executed.0,
        certified_height: snapshot.certified.0,
        height: snapshot.height.0,
        pending: snapshot.own_pool.transactions as u64,
        committee: snapshot.committee().validators().iter().map(validator).collect(),
        parameters: Some(proto::Parameters {
            max_transaction_bytes: parameters.max_transaction_bytes,
            max_block_bytes: parameters.max_block_bytes,
            max_clock_drift_ms: parameters.max_clock_drift_ms,
            kv_version: KV_VERSION,
            replay_window_ms: parameters.replay_window.map_or(0, |it| it.as_millis() as u64),
        }),
        peers: snapshot.peers.iter().map(|peer| peer.status.clone()).collect(),
        accused: snapshot.accused.iter().cloned().collect(),
        problem: diagnosis::problem(snapshot).unwrap_or_default(),
        warnings: diagnosis::warnings(snapshot),
        slow: slow(snapshot),
        earliest_height: snapshot.earliest.0,
        snapshot: match snapshot.joining {
            Joining::Fetching { height, fetched, chunks } => Some(proto::SnapshotProgress {
                height: height.0,
                fetched_chunks: fetched as u64,
                chunks: chunks as u64,
            }),
            _ => None,
        },
        pending_change: view.pending_change.as_ref().map(|signed| proto::PendingChange {
            epoch: signed.change.epoch.0,
            digest: signed.change.digest().into(),
        }),
    }
}
