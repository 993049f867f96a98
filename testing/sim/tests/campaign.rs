//! Random runs.

use suprabft_chain::Protocol;
use suprabft_sim::{Campaign, Runs};

const MOONSHOT: Runs = Runs { protocol: Protocol::Moonshot, nodes: None };
const PACTUS: Runs = Runs { protocol: Protocol::Pactus, nodes: None };

fn assert_ok(campaign: &Campaign) {
    assert!(campaign.ok, "{:#?}; never fired: {:?}", campaign.failures, campaign.never_fired);
}

#[test]
fn two_thousand_seeds_are_safe_and_live_and_reach_every_path() {
    assert_ok(&Campaign::run(1, 2000, MOONSHOT, || {}));
}

#[test]
fn pactus_is_safe_and_live_and_reaches_every_path_too() {
    assert_ok(&Campaign::run(1, 2000, PACTUS, || {}));
}

#[test]
#[ignore = "long"]
fn a_committee_of_fifty_is_safe_and_live() {
    assert_ok(&Campaign::run(1, 4, Runs { nodes: Some(50), ..MOONSHOT }, || {}));
    assert_ok(&Campaign::run(1, 2, Runs { nodes: Some(50), ..PACTUS }, || {}));
}

#[test]
fn one_seed_gives_one_run() {
    for runs in [MOONSHOT, PACTUS] {
        for seed in 190..=210 {
            assert_eq!(runs.run(seed), runs.run(seed));
            assert_eq!(runs.trace(seed), runs.trace(seed));
        }
        assert_ne!(runs.trace(1), runs.trace(2));
    }
}

#[test]
fn seeds_that_once_failed_pass() {
    let seeds = [
        // A rival is certified between a block and the descendant through which it commits.
        151, 232,
        // A leader times out its own round while it holds back the repeat of its optimistic block.
        1486, 1564, // A validator that is a quorum by itself suspects an author.
        47826, 227238,
        // One that is a quorum by itself restarts after voting for a batch that it has committed.
        532017, 945703,
        // A leader joins from a snapshot that is past its optimistic block.
        2001239, 2005496, 2008412, 2012074, 2012237, 2017610,
        // A window ends while a batch with a retry, which it has made expire, is still waiting.
        2008115,
    ];
    for seed in seeds {
        assert_eq!(MOONSHOT.run(seed).violation, None, "seed {seed}");
    }
}

#[test]
fn seeds_that_pactus_once_failed_pass() {
    let seeds = [
        // A change adds stragglers, and happens to bring back the first committee.
        5830,
        // A suspected author loses its disk, and its oldest batch is with too few peers to be listed.
        53171,
    ];
    for seed in seeds {
        assert_eq!(PACTUS.run(seed).violation, None, "seed {seed}");
    }
}
