//! What faulty validators, and honest ones that are far away, cost the others.

use std::time::Duration;

use suprabft_chain::{Protocol, TxId, ValidatorIndex};
use suprabft_consensus::{Event, Slowness, TimeoutCause};
use suprabft_sim::{Action, Entry, Setup, Stop, Tactic, World, defended_names, run_attacks};

const DELTA: Duration = Duration::from_millis(10);
const FAR: usize = 3;

#[test]
fn no_attack_on_four_validators_misses_the_target() {
    for protocol in Protocol::ALL {
        let names = defended_names(protocol);
        let results = run_attacks(protocol, &names, &[4], || {});
        assert_eq!(results.len(), names.len());
        let missed: Vec<_> = results.iter().filter(|result| !result.ok).collect();
        assert!(missed.is_empty(), "{protocol}: {missed:#?}");
    }
}

fn start(setup: Setup) -> World {
    let mut world = World::new(Setup { weights: vec![1; 4], delay: DELTA, ..setup });
    world.trace.enable();
    for node in 0..4 {
        world.apply(Action::Start(node));
    }
    world
}

/// Every node submits once in each link delay. Returns the transactions of [`FAR`].
fn load(world: &mut World, seconds: u32) -> Vec<TxId> {
    let mut ids = Vec::new();
    for _ in 0..100 * seconds {
        for node in 0..4 {
            let data = format!("{node} at {:?}", world.now);
            if node == FAR {
                ids.push(TxId::of(data.as_bytes()));
            }
            world.apply(Action::Submit(node, data.into()));
        }
        world.run_for(DELTA);
    }
    assert_eq!(world.violation(), None);
    ids
}

fn count_at_node_0(world: &World, is_wanted: impl Fn(&Event) -> bool) -> usize {
    let entries = world.trace.entries.iter();
    entries.filter(|(_, entry)| matches!(entry, Entry::Event(0, event) if is_wanted(event))).count()
}

fn blocks_of_far(world: &World) -> usize {
    let far = ValidatorIndex(FAR as u16);
    count_at_node_0(
        world,
        |event| matches!(event, Event::Committed { header, .. } if header.proposer == far),
    )
}

fn cut_short(world: &World) -> usize {
    count_at_node_0(world, |event| matches!(event, Event::TimedOut(_, TimeoutCause::SlowLeader)))
}

#[test]
fn a_validator_that_is_a_little_further_away_loses_no_turn() {
    let mut world = start(Setup::default());
    world.apply(Action::Distance(FAR, DELTA));
    load(&mut world, 10);
    assert_eq!(cut_short(&world), 0);
    assert!(5 * blocks_of_far(&world) as u64 > world.height(0));
}

#[test]
fn a_far_validator_gets_its_batches_and_some_blocks_in_even_beside_a_saboteur() {
    for saboteurs in [vec![], vec![(1, vec![Tactic::Beg, Tactic::Deny])]] {
        let mut world = start(Setup { saboteurs, ..Setup::default() });
        world.apply(Action::Distance(FAR, 15 * DELTA));
        load(&mut world, 5);
        assert!(matches!(world.slowness(0, FAR).next(), Some(Slowness::Leader { .. })));
        world.trace.entries.clear();
        let ids = load(&mut world, 10);
        assert!(cut_short(&world) > 0 && blocks_of_far(&world) >= 2);
        load(&mut world, 1);
        assert!(ids.iter().all(|id| world.has_delivered(FAR, id)));
    }
}

#[test]
fn a_validator_that_comes_near_again_is_trusted_again() {
    let mut world = start(Setup::default());
    world.apply(Action::Distance(FAR, 15 * DELTA));
    load(&mut world, 3);
    assert_eq!(world.slowness(0, FAR).count(), 1);
    world.apply(Action::Distance(FAR, Duration::ZERO));
    load(&mut world, 6);
    assert_eq!(world.slowness(0, FAR).count(), 0);
}

#[test]
fn when_all_links_slow_down_at_once_no_round_is_cut_short() {
    let mut world = start(Setup::default());
    load(&mut world, 1);
    for node in 0..4 {
        world.apply(Action::Distance(node, 15 * DELTA));
    }
    load(&mut world, 10);
    assert_eq!(cut_short(&world), 0);
}

#[test]
fn a_voter_that_asks_for_every_batch_makes_nobody_doubt_an_author() {
    let saboteurs = vec![(FAR, vec![Tactic::Beg, Tactic::Deny, Tactic::Abstain])];
    let mut world = start(Setup { saboteurs, ..Setup::default() });
    load(&mut world, 10);
    assert_eq!(count_at_node_0(&world, |event| *event == Event::Inquired), 0);
}

#[test]
fn a_replica_that_is_needed_for_the_quorum_does_not_give_up_on_a_round_alone() {
    let mut world = start(Setup::default());
    world.apply(Action::Distance(FAR, 15 * DELTA));
    load(&mut world, 3);
    world.apply(Action::Stop(1, Stop::Crash));
    world.run_for(2 * DELTA);
    world.trace.entries.clear();
    load(&mut world, 3);
    assert_eq!(cut_short(&world), 0);
}
