//! What is usual, in a way that a faulty minority cannot sway.

use std::time::Duration;

use suprabft_chain::{Committee, ValidatorIndex, Weight};

/// The least time within which validators of the `needed` weight stay. Each has at most one entry.
pub(crate) fn quantile(
    mut times: Vec<(Duration, ValidatorIndex)>,
    needed: Weight,
    committee: &Committee,
) -> Option<Duration> {
    times.sort_unstable();
    let mut weight = Weight(0);
    for (time, index) in times {
        weight = weight.plus(committee.weigh([index]).0);
        if weight >= needed {
            return Some(time);
        }
    }
    None
}
