//! The facts about a replica at one moment, before anything is made of them.

use std::{collections::BTreeSet, time::Duration};

use suprabft_chain::{Committee, Height};
use suprabft_consensus::{Timing, results::Report};
use suprabft_crypto::PublicKey;
use suprabft_proto::PeerStatus;

use crate::{
    peers::NO_ADDRESS,
    pipeline::{gauges::OwnPool, inbox::View},
    setup::{reload, space::Space},
    snapshots::Joining,
};

pub struct Observation {
    pub chain_id: String,
    pub me: PublicKey,
    pub timing: Timing,
    pub view: View,
    pub height: Height,
    pub earliest: Height,
    pub executed: Height,
    pub certified: Height,
    pub joining: Joining,
    /// It has lost its index or its application's state, and only votes.
    pub is_stateless: bool,
    pub space: Space,
    /// The application has stored no more than this height, and so no more can be pruned.
    pub pruning_held_back_at: Option<Height>,
    /// For how long the next block has waited, if the application is far behind.
    pub execution_lag: Option<Duration>,
    pub application_trouble: Option<String>,
    pub results: Report,
    pub own_pool: OwnPool,
    /// For how long the present write has been under way.
    pub writing_for: Duration,
    /// In order of name.
    pub peers: Vec<Peer>,
    /// The names of those against whom there is evidence.
    pub accused: BTreeSet<String>,
    pub reloads: reload::Report,
}

impl Observation {
    pub fn committee(&self) -> &Committee {
        &self.view.epoch.committee
    }
}

pub struct Peer {
    pub status: PeerStatus,
    /// Why it cannot help to a quorum just now, as the end of a sentence.
    pub absence: Option<String>,
    /// It has never been heard from, and no address is known for it.
    pub is_stranger: bool,
}

impl Peer {
    /// `trouble` is why dialling it fails, if it does.
    pub fn new(key: PublicKey, trouble: Option<String>, view: &View) -> Self {
        let committee = &view.epoch.committee;
        let seen = view.peers.get(&key);
        let claimed = seen.and_then(|seen| seen.status);
        let connected = seen.is_some_and(|seen| view.now < seen.absent_from);
        let weight = committee.weigh_keys([key]).0;
        let is_rejoining = weight > 0
            && claimed.is_some_and(|theirs| theirs.epoch == view.epoch.number && !theirs.voting);
        let is_stranger = seen.is_none() && trouble.as_deref() == Some(NO_ADDRESS);
        let cannot_dial = trouble.is_some();
        let absence = match trouble {
            Some(why) if connected => Some(format!("is heard but cannot be dialled ({why})")),
            Some(why) => Some(format!("is unreachable ({why})")),
            None if !connected => Some("is unreachable".to_owned()),
            // Until then, this replica cannot know how far behind it is.
            None if claimed.is_none() => Some("has not yet reported its height".to_owned()),
            None if is_rejoining => Some("is rejoining".to_owned()),
            None => None,
        };
        let claimed = claimed.unwrap_or_default();
        let status = PeerStatus {
            name: name_of(committee, &key),
            key: key.into(),
            weight,
            connected,
            epoch: claimed.epoch.0,
            round: claimed.round.0,
            height: claimed.height.0,
            clock_offset_ms: seen.map_or(0, |seen| seen.clock_offset / 1000),
            rejoining: connected && is_rejoining,
            cannot_dial,
            earliest_height: seen.map_or(0, |seen| seen.earliest.0),
        };
        Self { status, absence, is_stranger }
    }
}

/// An observer has no name, and goes by the start of its key.
pub fn name_of(committee: &Committee, key: &PublicKey) -> String {
    match committee.validators().iter().find(|validator| validator.key == *key) {
        Some(validator) => validator.name.clone(),
        None => format!("{key:.8}"),
    }
}
