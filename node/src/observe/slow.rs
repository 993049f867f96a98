//! Who is being treated as slow, in words.

use suprabft_consensus::{Slowness, Suspect};
use suprabft_proto::Slow;

use super::snapshot::{Observation, name_of};

const LATE_ROUNDS: &str = "late_rounds";
const WITHHELD_BATCHES: &str = "withheld_batches";
const LATE_ANSWERS: &str = "late_answers";
pub const REASONS: [&str; 3] = [LATE_ROUNDS, WITHHELD_BATCHES, LATE_ANSWERS];

/// In order of name. A peer that is down is reported as that, and left out here.
pub fn slow(snapshot: &Observation) -> Vec<Slow> {
    let view = &snapshot.view;
    let mut all = Vec::new();
    for Suspect { key, slowness } in &view.suspects {
        if view.peers.get(key).is_some_and(|seen| view.now < seen.absent_from) {
            let (reason, detail) = explain(*slowness);
            let name = name_of(snapshot.committee(), key);
            all.push(Slow { name, key: (*key).into(), reason: reason.into(), detail });
        }
    }
    all.sort_by(|a, b| a.name.cmp(&b.name));
    all
}

fn explain(slowness: Slowness) -> (&'static str, String) {
    match slowness {
        Slowness::Leader { took, usual } => {
            let detail = format!(
                "it took {took:.0?} to lead a round, where {usual:.0?} is usual, so its rounds get \
                 a short timer"
            );
            (LATE_ROUNDS, detail)
        }
        Slowness::Author => {
            let detail = "voters have had to fetch its batches, so those wait until they are held";
            (WITHHELD_BATCHES, detail.into())
        }
        Slowness::Server => {
            (LATE_ANSWERS, "it answers requests late or not at all, so it is asked last".into())
        }
    }
}
