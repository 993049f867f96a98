//! Random runs.

use suprabft_sim::{Campaign, run_seed, trace_seed};

fn assert_ok(campaign: &Campaign) {
    assert!(campaign.ok, "{:#?}; never fired: {:?}", campaign.failures, campaign.never_fired);
}

#[test]
fn two_thousand_seeds_are_safe_and_live_and_reach_every_path() {
    assert_ok(&Campaign::run(1, 2000, None, || {}));
}

#[test]
fn a_committee_of_fifty_is_safe_and_live() {
    assert_ok(&Campaign::run(1, 4, Some(50), || {}));
}

#[test]
fn one_seed_gives_one_run() {
    for seed in 190..=210 {
        assert_eq!(run_seed(seed, None), run_seed(seed, None));
        assert_eq!(trace_seed(seed, None), trace_seed(seed, None));
    }
    assert_ne!(trace_seed(1, None), trace_seed(2, None));
}

#[test]
fn seeds_that_once_failed_pass() {
    let seeds = [
        // A rival is certified between a block and the descendant through which it commits.
        151, 232,
        // A leader times out its own round while it holds back the repeat of its optimistic block.
        1486, 1564, // A validator that is a quorum by itself doubts an author.
        47826, 227238,
        // One that is a quorum by itself restarts after voting for a batch that it has committed.
        532017, 945703,
        // A leader joins from a snapshot that is past its optimistic block.
        2001239, 2005496, 2008412, 2012074, 2012237, 2017610,
        // A window ends while a batch with a retry, which it has made expire, is still waiting.
        2008115,
    ];
    for seed in seeds {
        assert_eq!(run_seed(seed, None).violation, None, "seed {seed}");
    }
}
