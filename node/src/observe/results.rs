//! Why results are not being certified, in words for the operator.

use std::time::Duration;

use suprabft_consensus::results::Report;
use suprabft_crypto::PublicKey;

use super::snapshot::{Observation, name_of};

/// A result that has waited this long is not merely behind a slow link.
const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// The search for the first height that differs may not have ended.
fn where_it_began(Report { certified, dispute, .. }: &Report) -> String {
    let first = certified.next();
    match dispute {
        Some(dispute) if dispute.height > first => {
            format!("between heights {first} and {}", dispute.height)
        }
        _ => format!("at height {first}"),
    }
}

fn names(snapshot: &Observation, keys: impl IntoIterator<Item = PublicKey>) -> String {
    Vec::from_iter(keys.into_iter().map(|key| name_of(snapshot.committee(), &key))).join(", ")
}

pub fn diverged(snapshot: &Observation) -> Option<String> {
    snapshot.results.has_diverged.then(|| {
        format!(
            "this replica's application has diverged from the others {}; fix it, and remove its \
             state so that it is rebuilt",
            where_it_began(&snapshot.results)
        )
    })
}

pub fn disputed(snapshot: &Observation) -> Option<String> {
    let groups = snapshot.results.dispute.as_ref()?.groups.iter();
    let groups = Vec::from_iter(groups.map(|keys| names(snapshot, keys.iter().copied())));
    Some(format!(
        "no result has a quorum, since the validators' applications have diverged {}: {}; receipts \
         and outcomes wait until the operators fix that",
        where_it_began(&snapshot.results),
        groups.join(" against ")
    ))
}

pub fn uncertified(snapshot: &Observation) -> Option<String> {
    let Report { certified, waiting_for, signers, .. } = &snapshot.results;
    if *waiting_for < LONGEST_WAIT {
        return None;
    }
    let validators = snapshot.committee().validators().iter().map(|validator| validator.key);
    let silent = names(snapshot, validators.filter(|key| !signers.contains(key)));
    let cause =
        if silent.is_empty() { silent } else { format!(", and none is signed by {silent}") };
    Some(format!(
        "no result above height {certified} has been certified for {}s{cause}; receipts and \
         outcomes wait until validators with a quorum have executed those blocks",
        waiting_for.as_secs()
    ))
}
