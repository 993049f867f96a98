//! What a replica says about itself. None of it is proved.

use std::array::TryFromSliceError;

use serde::Serialize;
use suprabft_crypto::PublicKey;
use suprabft_files::printable;
use suprabft_proto as proto;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Status {
    pub chain_id: String,
    /// `moonshot` or `pactus`.
    pub protocol: String,
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub key: PublicKey,
    /// `validator`, `observer` or `rejoining`.
    pub role: String,
    pub epoch: u64,
    pub round: u64,
    pub height: u64,
    /// How far the application has got.
    pub executed_height: u64,
    /// How far validators have certified the results. Clients are shown no later ones.
    pub certified_height: u64,
    /// Transactions of this replica's clients that have not yet committed.
    pub pending: u64,
    pub committee: Vec<Validator>,
    pub peers: Vec<Peer>,
    /// Those against whom the replica holds evidence.
    pub accused: Vec<String>,
    /// Why the replica cannot serve as it should, in plain words.
    pub problem: Option<String>,
    pub warnings: Vec<String>,
    pub pending_change: Option<PendingChange>,
    /// Those that the replica treats as slow. One may be here for several reasons.
    pub slow: Vec<Slow>,
    /// The replica has pruned the blocks below this height. Zero for an archive.
    pub earliest_height: u64,
    /// While the replica fetches one.
    pub snapshot: Option<SnapshotProgress>,
    /// If the chain has one.
    pub replay_window_ms: Option<u64>,
    /// Of the key-value store.
    pub kv_version: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct SnapshotProgress {
    pub height: u64,
    /// Each is about 1 MiB.
    pub fetched_chunks: u64,
    pub chunks: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Slow {
    pub name: String,
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub key: PublicKey,
    /// `late_rounds`, `withheld_batches` or `late_answers`.
    pub reason: String,
    /// What it does and how it is treated, in plain words.
    pub detail: String,
}

/// An epoch change that a replica holds, and that takes effect as soon as it can commit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct PendingChange {
    /// The epoch that it would begin.
    pub epoch: u64,
    /// In hex, as `suprabft committee show` prints it.
    pub digest: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Validator {
    pub name: String,
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub key: PublicKey,
    pub weight: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Peer {
    pub name: String,
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub key: PublicKey,
    /// Zero for an observer.
    pub weight: u64,
    pub connected: bool,
    pub epoch: u64,
    pub round: u64,
    pub height: u64,
    /// How far its clock is ahead of the answering replica's.
    pub clock_offset_ms: i64,
    /// It is a validator, and says that it signs nothing for now.
    pub rejoining: bool,
    /// The answering replica fails to dial it, whether or not it hears from it.
    pub cannot_dial: bool,
    /// It claims to have pruned the blocks below this height.
    pub earliest_height: u64,
}

/// A replica may be hostile, and its words end up in terminals.
fn text(words: &str) -> String {
    printable(words.as_bytes())
}

impl TryFrom<proto::GetStatusResponse> for Status {
    type Error = TryFromSliceError;

    fn try_from(status: proto::GetStatusResponse) -> Result<Self, TryFromSliceError> {
        Ok(Self {
            chain_id: text(&status.chain_id),
            protocol: text(&status.protocol),
            key: status.key[..].try_into()?,
            role: text(&status.role),
            epoch: status.epoch,
            round: status.round,
            height: status.height,
            executed_height: status.executed_height,
            certified_height: status.certified_height,
            pending: status.pending,
            committee: status.committee.iter().map(validator).collect::<Result<_, _>>()?,
            peers: status.peers.iter().map(peer).collect::<Result<_, _>>()?,
            accused: status.accused.iter().map(|name| text(name)).collect(),
            problem: if status.problem.is_empty() { None } else { Some(text(&status.problem)) },
            warnings: status.warnings.iter().map(|warning| text(warning)).collect(),
            slow: status.slow.iter().map(slow).collect::<Result<_, _>>()?,
            earliest_height: status.earliest_height,
            snapshot: status.snapshot.map(|progress| SnapshotProgress {
                height: progress.height,
                fetched_chunks: progress.fetched_chunks,
                chunks: progress.chunks,
            }),
            replay_window_ms: status.parameters.map(|it| it.replay_window_ms).filter(|ms| *ms > 0),
            kv_version: status.parameters.map_or(0, |it| it.kv_version),
            pending_change: status.pending_change.map(|change| PendingChange {
                epoch: change.epoch,
                digest: hex::encode(change.digest),
            }),
        })
    }
}

fn validator(validator: &proto::Validator) -> Result<Validator, TryFromSliceError> {
    Ok(Validator {
        name: text(&validator.name),
        key: validator.key[..].try_into()?,
        weight: validator.weight,
    })
}

fn peer(peer: &proto::PeerStatus) -> Result<Peer, TryFromSliceError> {
    Ok(Peer {
        name: text(&peer.name),
        key: peer.key[..].try_into()?,
        weight: peer.weight,
        connected: peer.connected,
        epoch: peer.epoch,
        round: peer.round,
        height: peer.height,
        clock_offset_ms: peer.clock_offset_ms,
        rejoining: peer.rejoining,
        cannot_dial: peer.cannot_dial,
        earliest_height: peer.earliest_height,
    })
}

fn slow(slow: &proto::Slow) -> Result<Slow, TryFromSliceError> {
    Ok(Slow {
        name: text(&slow.name),
        key: slow.key[..].try_into()?,
        reason: text(&slow.reason),
        detail: text(&slow.detail),
    })
}
