//! Judges a history, knowing nothing of how the replicas work.

use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    time::Duration,
};

use serde::Serialize;
use suprabft_client::{BlockDigest, TxId};

use super::{Answer, History, Link, Submission, linearizability};

/// A cluster that takes longer than this to commit after a heal has failed.
pub(super) const RECOVERY_LIMIT: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Default, Serialize)]
pub struct Verdict {
    pub ok: bool,
    pub faults: usize,
    pub acknowledged: usize,
    pub accepted: usize,
    /// Acknowledged and not at its position, or accepted and nowhere.
    pub lost: usize,
    pub duplicated: usize,
    pub invented: usize,
    /// Replicas and reads that disagree with the first replica's chain.
    pub forks: usize,
    /// Delivered before another that was acknowledged before it was even sent.
    pub reordered: usize,
    pub kv_operations: usize,
    pub linearizable: bool,
    pub max_recovery_ms: u64,
    pub max_rss_mb: u64,
    pub violations: Vec<String>,
}

/// A height, and an index in that block.
type Position = (u64, u32);

pub fn judge(history: &History) -> Verdict {
    let chain = history.chains.first().map_or(&[][..], Vec::as_slice);
    let (positions, duplicated) = positions(chain);
    let submissions = &history.submissions;
    let sent: HashSet<_> = submissions.iter().map(|submission| submission.id).collect();
    let block_time = |id: &TxId| Some(link_at(chain, positions.get(id)?.0)?.time);
    let doubtful_key = linearizability::first_failure(&history.operations, block_time);
    let slowest_recovery = history.faults.iter().map(|fault| fault.recovery).max();
    let mut verdict = Verdict {
        ok: false,
        faults: history.faults.len(),
        acknowledged: submissions.iter().filter(|s| s.is_committed()).count(),
        accepted: submissions.iter().filter(|s| s.answer == Answer::Accepted).count(),
        lost: submissions.iter().filter(|s| is_lost(s, chain, &positions)).count(),
        duplicated,
        invented: positions.keys().filter(|id| !sent.contains(id)).count(),
        forks: forks(history, chain),
        reordered: reordered(submissions, &positions),
        kv_operations: history.operations.len(),
        linearizable: doubtful_key.is_none(),
        max_recovery_ms: slowest_recovery.unwrap_or_default().as_millis() as u64,
        max_rss_mb: history.samples.iter().map(|sample| sample.rss_mb as u64).max().unwrap_or(0),
        violations: Vec::new(),
    };
    verdict.violations = violations(&verdict, history, doubtful_key);
    verdict.ok = verdict.violations.is_empty();
    verdict
}

fn violations(verdict: &Verdict, history: &History, doubtful_key: Option<String>) -> Vec<String> {
    let mut violations = history.incidents.clone();
    for (count, what) in [
        (verdict.lost, "transactions were lost"),
        (verdict.duplicated, "transactions were delivered twice"),
        (verdict.invented, "transactions were delivered that nobody sent"),
        (verdict.forks, "chains or reads show a fork"),
        (verdict.reordered, "transactions were ordered against real time"),
    ] {
        if count > 0 {
            violations.push(format!("{count} {what}"));
        }
    }
    for name in &history.accused {
        violations.push(format!("there is evidence against {name}"));
    }
    if let Some(doubt) = doubtful_key {
        violations.push(doubt);
    }
    if verdict.acknowledged == 0 {
        violations.push("nothing was acknowledged".into());
    }
    violations
}

fn link_at(chain: &[Link], height: u64) -> Option<&Link> {
    chain.get(height.checked_sub(1)? as usize)
}

fn digest_at(chain: &[Link], height: u64) -> Option<BlockDigest> {
    Some(link_at(chain, height)?.digest)
}

/// Where each id was first delivered, and how many were delivered again.
fn positions(chain: &[Link]) -> (HashMap<TxId, Position>, usize) {
    let mut positions = HashMap::new();
    let mut repeats = 0;
    for (height, link) in (1..).zip(chain) {
        for (index, id) in (0..).zip(&link.ids) {
            match positions.entry(*id) {
                Entry::Occupied(_) => repeats += 1,
                Entry::Vacant(first) => _ = first.insert((height, index)),
            }
        }
    }
    (positions, repeats)
}

fn is_lost(submission: &Submission, chain: &[Link], positions: &HashMap<TxId, Position>) -> bool {
    let position = positions.get(&submission.id);
    match submission.answer {
        Answer::None => false,
        Answer::Accepted => position.is_none(),
        Answer::Committed { height, index, block } => {
            position != Some(&(height, index)) || digest_at(chain, height) != Some(block)
        }
    }
}

fn forks(history: &History, chain: &[Link]) -> usize {
    let chain_differs = |other: &&Vec<Link>| other.iter().zip(chain).any(|(a, b)| a != b);
    let read_differs = |(height, read): &&(u64, BlockDigest)| {
        digest_at(chain, *height).is_some_and(|digest| digest != *read)
    };
    history.chains.iter().filter(chain_differs).count()
        + history.reads.iter().filter(read_differs).count()
}

fn reordered(submissions: &[Submission], positions: &HashMap<TxId, Position>) -> usize {
    let mut delivered: Vec<_> =
        submissions.iter().filter(|s| positions.contains_key(&s.id)).collect();
    delivered.sort_by_key(|submission| positions[&submission.id]);
    // Walking back from the end: the earliest acknowledgement of anything delivered later.
    let mut earliest = Duration::MAX;
    let mut count = 0;
    for submission in delivered.iter().rev() {
        if earliest < submission.began {
            count += 1;
        }
        if submission.is_committed() {
            earliest = earliest.min(submission.ended);
        }
    }
    count
}
