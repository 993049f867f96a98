//! What is wrong with a replica, in plain words.

use std::{cmp::Reverse, time::Duration};

use suprabft_chain::{Epoch, Height};
use suprabft_consensus::mempool::Claims;

use super::results::{disputed, diverged, uncertified};
use super::snapshot::{Observation, Peer, name_of};
use crate::{
    error::{DRAINING, Unavailable},
    setup::amounts::Size,
    snapshots::Joining,
};

/// Parts of a problem, by which a local cluster knows to wait for the replica.
pub const CATCHING_UP: &str = "this replica is catching up";
pub const AWAITING_SNAPSHOT: &str = "is asking the validators for one";
/// A replica this many blocks behind is catching up, and not merely a moment late.
const BEHIND: u64 = 64;
/// The chain has stalled if it has had work and not grown for this many round timeouts. If it is
/// idle it gets this many idle intervals on top, enough for an empty block to commit.
const STALLED_TIMEOUTS: u32 = 5;
const STALLED_IDLE_INTERVALS: u32 = 4;
/// A write that takes this long is stuck, and not merely behind a flush.
const STUCK_WRITE: Duration = Duration::from_secs(5);
const STUCK_READ: Duration = Duration::from_secs(10);
/// Our own transactions are stuck if none commits in this many round timeouts, or in this time if
/// that is longer.
const STUCK_TIMEOUTS: u32 = 10;
const STUCK_TRANSACTIONS: Duration = Duration::from_secs(10);
const NOTABLE_SKEW: Duration = Duration::from_secs(2);

/// Why the replica cannot serve as it should. Of several reasons it gives the gravest.
pub fn problem(snapshot: &Observation) -> Option<String> {
    let gravest_first = [
        diverged,
        disputed,
        stuck_disk,
        joining,
        fetching_kept_blocks,
        no_quorum,
        behind_or_stalled,
        draining,
        full_disk,
        slow_application,
        uncertified,
        stuck_transactions,
    ];
    gravest_first.into_iter().find_map(|check| check(snapshot))
}

/// What an operator should look into, although the replica may serve.
pub fn warnings(snapshot: &Observation) -> Vec<String> {
    let mut warnings = absences(snapshot);
    warnings.extend(skews(snapshot));
    warnings.extend(block_time_ahead(snapshot));
    for (key, height) in &snapshot.results.differing {
        let name = name_of(snapshot.committee(), key);
        warnings.push(format!("the application of {name} differs from ours from height {height}"));
    }
    if snapshot.view.rejoining {
        let silent =
            "this replica signs nothing until the chain has passed all that it may have signed";
        warnings.push(silent.into());
    }
    for name in &snapshot.accused {
        warnings.push(format!("there is evidence that {name} signed twice"));
    }
    // A graver problem must not hide it from whoever waits to stop the replica.
    warnings.extend(draining(snapshot).filter(|it| problem(snapshot).as_ref() != Some(it)));
    if snapshot.space.is_low() {
        let free = free_space(snapshot);
        warnings.push(format!("this replica's disk is running out of space ({free})"));
    }
    if let Some(height) = snapshot.pruning_held_back_at {
        warnings.push(format!(
            "nothing more is pruned, since the application has stored no later block (its \
             applied_height is {height})"
        ));
    }
    warnings.extend_from_slice(&snapshot.reloads.complaints);
    if snapshot.reloads.looked_at.elapsed() > STUCK_READ {
        let hangs = "no change to the settings or tokens applies, since a read of the home hangs";
        warnings.push(hangs.into());
    }
    warnings
}

fn stuck_disk(snapshot: &Observation) -> Option<String> {
    if snapshot.writing_for <= STUCK_WRITE {
        return None;
    }
    let seconds = snapshot.writing_for.as_secs();
    Some(format!("this replica's disk has not finished a write in {seconds}s"))
}

fn joining(snapshot: &Observation) -> Option<String> {
    Some(match &snapshot.joining {
        // The joiner has yet to find that out.
        Joining::NotNeeded if snapshot.is_stateless => {
            format!("{CATCHING_UP} from a snapshot, since it has lost its state")
        }
        Joining::NotNeeded => return None,
        Joining::Unsupported(earliest) => format!(
            "this replica is at height {} and its peers have pruned the blocks below {earliest}, \
             but its application does not support snapshots; implement them, or give it an archive \
             as a peer",
            snapshot.height
        ),
        Joining::Asking(None) => format!("{CATCHING_UP} from a snapshot, and {AWAITING_SNAPSHOT}"),
        Joining::Asking(Some(why)) => format!("{CATCHING_UP} from a snapshot, but {why}"),
        Joining::Fetching { height, fetched, chunks } => {
            format!(
                "{CATCHING_UP} from a snapshot of height {height}, and has {fetched} of its \
                 {chunks} chunks"
            )
        }
    })
}

fn full_disk(snapshot: &Observation) -> Option<String> {
    let advice = "free some space, or set retain";
    let is_full = snapshot.space.is_nearly_full();
    is_full.then(|| format!("{} ({}); {advice}", Unavailable::DiskFull, free_space(snapshot)))
}

fn free_space(Observation { space, .. }: &Observation) -> String {
    format!("{} are free, and min_free_space is {}", Size(space.free), Size(space.reserve))
}

fn fetching_kept_blocks(snapshot: &Observation) -> Option<String> {
    let Observation { view, height, .. } = snapshot;
    if view.status.epoch == view.epoch.number {
        return None;
    }
    let kept = view.epoch.root.height;
    let mut problem =
        format!("{CATCHING_UP} on what the recovery kept, at height {height} of {kept}");
    if !is_anyone_ahead(snapshot) {
        problem += "; no peer that it hears has more, so start the replica that drafted the file";
    }
    Some(problem)
}

fn no_quorum(snapshot: &Observation) -> Option<String> {
    let committee = snapshot.committee();
    let present_peers = snapshot.peers.iter().filter(|peer| peer.absence.is_none());
    let mut present: u64 = present_peers.map(|peer| peer.status.weight).sum();
    if snapshot.view.status.voting {
        present += committee.weigh_keys([snapshot.me]).0;
    }
    let quorum = committee.quorum().0;
    if present >= quorum {
        return None;
    }
    let mut causes = absences(snapshot);
    if snapshot.view.rejoining {
        causes.push("this replica is rejoining".into());
    }
    Some(format!(
        "there is no quorum: {}; that leaves weight {present} of {}, {} short of the {quorum} needed{}",
        causes.join(", "),
        committee.total_weight(),
        quorum - present,
        dead_end(snapshot).unwrap_or_default()
    ))
}

/// The end of the sentence, if no waiting and no repair of links can bring a quorum back. Validators
/// that are merely silent never count, since a partition looks the same.
fn dead_end(snapshot: &Observation) -> Option<&'static str> {
    let Observation { view, peers, me, .. } = snapshot;
    // Whoever is ahead may have the very commit that a rejoining replica waits for.
    if !is_stalled(snapshot) || is_anyone_ahead(snapshot) {
        return None;
    }
    let committee = snapshot.committee();
    let spare = committee.total_weight().minus(committee.quorum().0).0;
    let weigh = |holds: &dyn Fn(&Peer) -> bool| -> u64 {
        peers.iter().filter(|peer| holds(peer)).map(|peer| peer.status.weight).sum()
    };
    // One that is behind may yet come to the block that ends its rejoining.
    let mut rejoining =
        weigh(&|peer| peer.status.rejoining && peer.status.height == snapshot.height.0);
    if view.rejoining {
        rejoining += committee.weigh_keys([*me]).0;
    }
    let is_new_committee =
        view.epoch.number > Epoch(0) && snapshot.height == view.epoch.root.height;
    if rejoining > spare {
        Some(". Rejoining takes a quorum of the others, so only `suprabft recover` will help")
    } else if is_new_committee && weigh(&|peer| peer.is_stranger) > spare {
        Some(
            ". This committee has never met: if a key in it is wrong, only `suprabft recover` will \
             help",
        )
    } else {
        None
    }
}

fn is_anyone_ahead(snapshot: &Observation) -> bool {
    let mut claims = snapshot.peers.iter().map(|peer| &peer.status);
    claims.any(|claim| claim.connected && claim.height > snapshot.height.0)
}

fn is_stalled(Observation { view, timing, .. }: &Observation) -> bool {
    let time_limit = STALLED_TIMEOUTS * timing.round_timeout;
    let idle_timeout = time_limit + STALLED_IDLE_INTERVALS * timing.idle_interval;
    view.stuck_for > time_limit || view.unchanged_for > idle_timeout
}

fn behind_or_stalled(snapshot: &Observation) -> Option<String> {
    let Observation { view, height, .. } = snapshot;
    let is_stalled = is_stalled(snapshot);
    // A chain that has grown elsewhere has not stalled.
    let claims = Claims { peers: &view.peers, committee: snapshot.committee(), now: view.now };
    let known = view.proved_height.max(vouched_height(snapshot));
    let earliest = claims.earliest();
    if earliest > height.next() {
        return Some(format!(
            "{CATCHING_UP}, at height {height} of {known}; validators have pruned the blocks below \
             {earliest}, so it needs an archive or a snapshot"
        ));
    }
    if known > height.plus(BEHIND) || (is_stalled && known > *height) {
        return Some(format!("{CATCHING_UP}, at height {height} of {known}"));
    }
    if !is_stalled {
        return None;
    }
    let mut causes = absences(snapshot);
    causes.extend(skews(snapshot));
    causes.extend(block_time_ahead(snapshot));
    if causes.is_empty() {
        causes.push(
            "validators may be unable to reach each other, or too slow for round_timeout".into(),
        );
    }
    Some(format!("the chain has stalled at height {height}: {}", causes.join(", ")))
}

fn draining(snapshot: &Observation) -> Option<String> {
    snapshot.own_pool.is_draining.then(|| DRAINING.into())
}

fn slow_application(snapshot: &Observation) -> Option<String> {
    let Observation { execution_lag, executed, height, .. } = snapshot;
    if snapshot.application_trouble.is_some() {
        return snapshot.application_trouble.clone();
    }
    Some(format!(
        "execution is behind: the application is at height {executed} of {height}, and its next \
         block has waited {}s",
        execution_lag.as_ref()?.as_secs()
    ))
}

fn stuck_transactions(snapshot: &Observation) -> Option<String> {
    let waited = snapshot.own_pool.waited;
    if waited <= STUCK_TRANSACTIONS.max(STUCK_TIMEOUTS * snapshot.timing.round_timeout) {
        return None;
    }
    Some(format!(
        "none of this replica's transactions has committed in {}s; its links may be too slow for \
         them",
        waited.as_secs()
    ))
}

/// The greatest height that a weak quorum of peers claims.
fn vouched_height(snapshot: &Observation) -> Height {
    let mut claims: Vec<_> = snapshot.peers.iter().map(|peer| &peer.status).collect();
    claims.sort_unstable_by_key(|claim| Reverse(claim.height));
    let mut weight = 0;
    for claim in claims {
        weight += claim.weight;
        if weight >= snapshot.committee().weak_quorum().0 {
            return Height(claim.height);
        }
    }
    Height(0)
}

/// A phrase for each validator that cannot help to a quorum.
fn absences(snapshot: &Observation) -> Vec<String> {
    let mut phrases = Vec::new();
    for peer in snapshot.peers.iter().filter(|peer| peer.status.weight > 0) {
        if let Some(absence) = &peer.absence {
            phrases.push(format!("{} {absence}", peer.status.name));
        }
    }
    phrases
}

/// If peers with a weak quorum say that our clock is off, it is; otherwise theirs are.
fn skews(snapshot: &Observation) -> Vec<String> {
    let mut off: Vec<_> = snapshot.peers.iter().map(|peer| &peer.status).collect();
    off.retain(|peer| {
        peer.connected && Duration::from_millis(peer.clock_offset_ms.unsigned_abs()) > NOTABLE_SKEW
    });
    if off.iter().map(|peer| peer.weight).sum::<u64>() >= snapshot.committee().weak_quorum().0 {
        let ours = off[0].clock_offset_ms.saturating_neg();
        return vec![format!("this replica's clock is {}", offset_in_words(ours))];
    }
    let mut phrases = Vec::new();
    for peer in off {
        let offset = offset_in_words(peer.clock_offset_ms);
        phrases.push(format!("the clock of {} is {offset}", peer.name));
    }
    phrases
}

/// No leader can date a block further ahead than the drift, so beyond that a clock has gone back.
fn block_time_ahead(Observation { view, .. }: &Observation) -> Option<String> {
    let ahead = Duration::from_micros(view.tip_time.minus(view.status.clock.0).0);
    if ahead <= view.epoch.parameters.max_clock_drift() + NOTABLE_SKEW {
        return None;
    }
    Some(format!(
        "block times are ahead of this replica's clock (by {}): clocks have been set back, or this \
         one is slow; block times crawl until the clocks catch up",
        humantime::format_duration(Duration::from_secs(ahead.as_secs()))
    ))
}

fn offset_in_words(milliseconds: i64) -> String {
    let nearest_second = Duration::from_secs((milliseconds.unsigned_abs() + 500) / 1000);
    let direction = if milliseconds > 0 { "ahead" } else { "behind" };
    format!("{} {direction}", humantime::format_duration(nearest_second))
}
