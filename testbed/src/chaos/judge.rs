//! Judges a history, knowing nothing of how the replicas work.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use serde::Serialize;
use suprabft_client::TxId;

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

type Position = (u64, u32);

pub fn judge(history: &History) -> Verdict {
    let chain = history.chains.first().map_or(&[][..], Vec::as_slice);
    let block_at = |height: u64| chain.get(height.checked_sub(1)? as usize).map(|link| link.digest);
    let (positions, duplicated) = positions(chain);
    let sent: HashSet<_> = history.submissions.iter().map(|submission| submission.id).collect();
    let count =
        |test: &dyn Fn(&Submission) -> bool| history.submissions.iter().filter(|s| test(s)).count();
    let is_lost = |submission: &Submission| match submission.answer {
        Answer::None => false,
        Answer::Accepted => !positions.contains_key(&submission.id),
        Answer::Committed { height, index, block } => {
            positions.get(&submission.id) != Some(&(height, index))
                || block_at(height) != Some(block)
        }
    };
    let forked_chains =
        history.chains.iter().filter(|other| other.iter().zip(chain).any(|(a, b)| a != b));
    let forked_reads =
        history.reads.iter().filter(|(h, digest)| block_at(*h).is_some_and(|d| d != *digest));
    let doubtful_key = linearizability::first_failure(&history.operations);
    let mut verdict = Verdict {
        ok: false,
        faults: history.faults.len(),
        acknowledged: count(&|submission| matches!(submission.answer, Answer::Committed { .. })),
        accepted: count(&|submission| submission.answer == Answer::Accepted),
        lost: count(&is_lost),
        duplicated,
        invented: positions.keys().filter(|id| !sent.contains(id)).count(),
        forks: forked_chains.count() + forked_reads.count(),
        reordered: reordered(&history.submissions, &positions),
        kv_operations: history.operations.len(),
        linearizable: doubtful_key.is_none(),
        max_recovery_ms: history
            .faults
            .iter()
            .map(|f| f.recovery.as_millis() as u64)
            .max()
            .unwrap_or(0),
        max_rss_mb: history.samples.iter().map(|sample| sample.rss_mb as u64).max().unwrap_or(0),
        violations: history.incidents.clone(),
    };
    let counted = [
        (verdict.lost, "transactions were lost"),
        (verdict.duplicated, "transactions were delivered twice"),
        (verdict.invented, "transactions were delivered that nobody sent"),
        (verdict.forks, "chains or reads show a fork"),
        (verdict.reordered, "transactions were ordered against real time"),
    ];
    let violations = &mut verdict.violations;
    violations
        .extend(counted.iter().filter(|(n, _)| *n > 0).map(|(n, what)| format!("{n} {what}")));
    violations
        .extend(history.accused.iter().map(|name| format!("there is evidence against {name}")));
    violations.extend(doubtful_key);
    violations.extend((verdict.acknowledged == 0).then(|| "nothing was acknowledged".to_owned()));
    Verdict { ok: verdict.violations.is_empty(), ..verdict }
}

/// Where each id was first delivered, and how many were delivered again.
fn positions(chain: &[Link]) -> (HashMap<TxId, Position>, usize) {
    let (mut positions, mut repeats) = (HashMap::new(), 0);
    for (height, link) in (1..).zip(chain) {
        for (index, id) in (0..).zip(&link.ids) {
            repeats +=
                usize::from(*positions.entry(*id).or_insert((height, index)) != (height, index));
        }
    }
    (positions, repeats)
}

fn reordered(submissions: &[Submission], positions: &HashMap<TxId, Position>) -> usize {
    let mut delivered: Vec<_> =
        submissions.iter().filter_map(|s| Some((positions.get(&s.id)?, s))).collect();
    delivered.sort_by_key(|(position, _)| *position);
    // Walking back from the end: the earliest acknowledgement of anything delivered later.
    let mut earliest = std::time::Duration::MAX;
    let jumped_ahead = |(_, submission): &&(_, &Submission)| {
        let jumped = earliest < submission.began;
        if matches!(submission.answer, Answer::Committed { .. }) {
            earliest = earliest.min(submission.ended);
        }
        jumped
    };
    delivered.iter().rev().filter(jumped_ahead).count()
}
