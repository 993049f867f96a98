//! A replica's status, with what is wrong in plain words.

use std::{collections::BTreeSet, time::Duration};

use suprabft_chain::{Committee, Height};
use suprabft_crypto::PublicKey;
use suprabft_proto::{
    GetStatusResponse, PeerStatus, {self as proto},
};

use crate::{pipeline::driver::View, shared::Shared};

/// A replica this many blocks behind is catching up, and not merely a moment late.
const BEHIND: u64 = 64;
pub const DRAINING: &str = "this replica is draining, and takes no new transactions";
/// A write that takes this long is stuck, and not merely behind a flush.
const STUCK_WRITE: Duration = Duration::from_secs(5);
const STUCK_READ: Duration = Duration::from_secs(10);
/// Our own transactions are stuck if none commits in this many round timeouts, or in this time if
/// that is longer.
const STUCK_TIMEOUTS: u32 = 10;
const STUCK_TRANSACTIONS: Duration = Duration::from_secs(10);
const NOTABLE_SKEW: Duration = Duration::from_secs(2);

pub fn name_of(committee: &Committee, key: &PublicKey) -> String {
    let validator = committee.seat_of(key).and_then(|seat| committee.get(seat));
    validator.map_or_else(|| format!("{key:.8}"), |validator| validator.name.clone())
}

pub fn status(shared: &Shared, view: &View) -> GetStatusResponse {
    let (committee, parameters) = (&view.epoch.committee, view.epoch.parameters);
    let evidence = shared.chain.store.evidence().map_err(|error| shared.fail(error));
    let accused: BTreeSet<_> =
        evidence.iter().flatten().map(|e| name_of(committee, &e.offender)).collect();
    let peers = peers(shared, view);
    let (problem, mut warnings) = (problem(shared, view, &peers), warnings(shared, view, &peers));
    warnings
        .extend(accused.iter().map(|name| format!("there is evidence that {name} signed twice")));
    warnings.extend(shared.complaints.lock().iter().cloned());
    if shared.reloader_seen.lock().elapsed() > STUCK_READ {
        warnings.push(
            "no change to the settings or tokens applies, since a read of the home hangs".into(),
        );
    }
    let pending_change = view.pending_change.as_ref().map(|signed| proto::PendingChange {
        epoch: signed.change.epoch.0,
        digest: signed.change.digest().into(),
    });
    let role = match (committee.seat_of(&shared.signer.public()), view.rejoining) {
        (None, _) => "observer",
        (Some(_), true) => "rejoining",
        (Some(_), false) => "validator",
    };
    let validator = |v: &suprabft_chain::Validator| proto::Validator {
        name: v.name.clone(),
        key: v.key.into(),
        weight: v.weight.0,
    };
    GetStatusResponse {
        chain_id: shared.chain.store.genesis().chain_id.clone(),
        genesis: view.epoch.genesis.into(),
        key: shared.signer.public().into(),
        role: role.into(),
        epoch: view.status.epoch.0,
        round: view.status.round.0,
        executed_height: shared.execution.height().0,
        height: shared.chain.height().0,
        pending: shared.intake.pending() as u64,
        committee: committee.validators().iter().map(validator).collect(),
        parameters: Some(proto::Parameters {
            max_transaction_bytes: parameters.max_transaction_bytes,
            max_block_bytes: parameters.max_block_bytes,
            max_clock_drift_ms: parameters.max_clock_drift_ms,
        }),
        peers: peers.into_iter().map(|peer| peer.status).collect(),
        accused: accused.into_iter().collect(),
        problem: problem.unwrap_or_default(),
        warnings,
        pending_change,
    }
}

struct Peer {
    status: PeerStatus,
    /// Why it cannot help to a quorum just now, as the end of a sentence.
    absence: Option<String>,
}

fn peers(shared: &Shared, view: &View) -> Vec<Peer> {
    let committee = &view.epoch.committee;
    let describe = |(key, trouble): (PublicKey, Option<String>)| {
        let seen = view.peers.get(&key);
        let claimed = seen.and_then(|seen| seen.status);
        let connected = seen.is_some_and(|seen| view.now < seen.absent_from);
        let weight = committee.weigh(committee.seat_of(&key)).0;
        let absence = match (connected, trouble) {
            (false, None) => Some("is unreachable".to_owned()),
            (false, Some(why)) => Some(format!("is unreachable ({why})")),
            (true, Some(why)) => Some(format!("is heard but cannot be dialled ({why})")),
            _ if weight > 0
                && claimed.is_some_and(|c| c.epoch == view.status.epoch && !c.voting) =>
            {
                Some("is rejoining".to_owned())
            }
            _ => None,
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
        };
        Peer { status, absence }
    };
    let mut peers: Vec<_> = shared.links.admitted().into_iter().map(describe).collect();
    peers.sort_by(|a, b| a.status.name.cmp(&b.status.name));
    peers
}

fn absences(peers: &[Peer]) -> impl Iterator<Item = String> {
    let validators = peers.iter().filter(|peer| peer.status.weight > 0);
    validators.filter_map(|peer| Some(format!("{} {}", peer.status.name, peer.absence.as_ref()?)))
}

/// If peers with a weak quorum say that our clock is off, it is; otherwise theirs are.
fn skews(committee: &Committee, peers: &[Peer]) -> Vec<String> {
    let is_off =
        |p: &&PeerStatus| p.clock_offset_ms.unsigned_abs() > NOTABLE_SKEW.as_millis() as u64;
    let off: Vec<_> =
        peers.iter().map(|p| &p.status).filter(|p| p.connected).filter(is_off).collect();
    let by = |offset_ms: i64| {
        let amount = Duration::from_secs((offset_ms.unsigned_abs() + 500) / 1000);
        format!(
            "{} {}",
            humantime::format_duration(amount),
            if offset_ms > 0 { "ahead" } else { "behind" }
        )
    };
    if off.iter().map(|peer| peer.weight).sum::<u64>() >= committee.weak_quorum().0 {
        return vec![format!(
            "this replica's clock is {}",
            by(off[0].clock_offset_ms.saturating_neg())
        )];
    }
    off.iter()
        .map(|peer| format!("the clock of {} is {}", peer.name, by(peer.clock_offset_ms)))
        .collect()
}

fn problem(shared: &Shared, view: &View, peers: &[Peer]) -> Option<String> {
    let committee = &view.epoch.committee;
    let parted = shared.execution.comparisons.lock().parted();
    let against = committee.weigh(parted.keys().filter_map(|key| committee.seat_of(key)));
    if against >= committee.weak_quorum()
        && let Some(height) = parted.values().max()
    {
        return Some(format!(
            "this replica's application has diverged from the others at height {height}; fix it, \
             and remove its state so that it is rebuilt"
        ));
    }
    if let Some(began) = *shared.writing_since.lock()
        && began.elapsed() > STUCK_WRITE
    {
        let seconds = began.elapsed().as_secs();
        return Some(format!("this replica's disk has not finished a write in {seconds}s"));
    }
    let own =
        committee.weigh(committee.seat_of(&shared.signer.public()).filter(|_| view.status.voting));
    let present =
        own.0 + peers.iter().filter(|p| p.absence.is_none()).map(|p| p.status.weight).sum::<u64>();
    let (quorum, total) = (committee.quorum().0, committee.total_weight());
    if present < quorum {
        let rejoining = view.rejoining.then(|| "this replica is rejoining".to_owned());
        let causes = absences(peers).chain(rejoining).collect::<Vec<_>>().join(", ");
        return Some(format!(
            "there is no quorum: {causes}; that leaves weight {present} of {total}, {} short of \
             the {quorum} needed",
            quorum - present
        ));
    }
    let (height, known) = (shared.chain.height(), known_height(view, peers));
    let patience = 5 * shared.config.round_timeout;
    let is_stalled = view.stuck_for > patience
        || view.unchanged_for > patience + 4 * shared.config.idle_interval;
    // A chain that has grown elsewhere has not stalled.
    if known > height.plus(BEHIND) || is_stalled && known > height {
        return Some(format!("this replica is catching up, at height {height} of {known}"));
    }
    if is_stalled {
        let causes: Vec<_> = absences(peers).chain(skews(committee, peers)).collect();
        let unexplained =
            "validators may be unable to reach each other, or too slow for round_timeout";
        let causes = if causes.is_empty() { unexplained.to_owned() } else { causes.join(", ") };
        return Some(format!("the chain has stalled at height {height}: {causes}"));
    }
    if shared.intake.is_draining() {
        return Some(DRAINING.into());
    }
    if shared.execution.lags(shared) {
        let executed = shared.execution.height();
        return Some(format!("the application is at height {executed} of {height}"));
    }
    let waited = shared.intake.waited();
    if waited > STUCK_TRANSACTIONS.max(STUCK_TIMEOUTS * shared.config.round_timeout) {
        return Some(format!(
            "none of this replica's transactions has committed in {}s; its links may be too slow \
             for them",
            waited.as_secs()
        ));
    }
    None
}

/// The height that is proved, or that a weak quorum claims.
fn known_height(view: &View, peers: &[Peer]) -> Height {
    let mut claims: Vec<_> = peers.iter().map(|p| (p.status.height, p.status.weight)).collect();
    claims.sort_unstable();
    let mut weight = 0;
    let vouched = claims.into_iter().rev().find(|claim| {
        weight += claim.1;
        weight >= view.epoch.committee.weak_quorum().0
    });
    view.proved_height.max(Height(vouched.map_or(0, |(height, _)| height)))
}

fn warnings(shared: &Shared, view: &View, peers: &[Peer]) -> Vec<String> {
    let committee = &view.epoch.committee;
    let parted = shared.execution.comparisons.lock().parted().into_iter().map(|(key, height)| {
        format!(
            "the application of {} differs from ours from height {height}",
            name_of(committee, &key)
        )
    });
    let rejoining =
        "this replica signs nothing until the chain has passed all that it may have signed";
    let rejoining = view.rejoining.then(|| rejoining.to_owned());
    absences(peers).chain(skews(committee, peers)).chain(parted).chain(rejoining).collect()
}
