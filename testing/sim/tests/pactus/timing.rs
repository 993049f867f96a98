//! How long Pactus takes, in link delays and in steps.

use std::{collections::BTreeSet, time::Duration};

use suprabft_chain::{Ballot, Choice, Protocol, Round, Step, TxId};
use suprabft_consensus::{Event, Rule, TimeoutCause};
use suprabft_sim::{Action, Behaviour, Entry, Setup, Stop, Tactic, Weather, World};

const DELTA: Duration = Duration::from_millis(50);
const T: Duration = Duration::from_secs(1);
const FAULTY: usize = 3;

fn start(setup: Setup) -> World {
    let mut world = World::new(Setup { protocol: Protocol::Pactus, weights: vec![1; 4], ..setup });
    world.trace.enable();
    for node in 0..4 {
        world.apply(Action::Start(node));
    }
    world.run_for(2 * DELTA);
    world
}

fn healthy() -> World {
    start(Setup { delay: DELTA, ..Setup::default() })
}

fn load(world: &mut World, duration: Duration) {
    let end = world.now + duration;
    while world.now < end && world.violation().is_none() {
        world.apply(Action::Submit(0, format!("{:?}", world.now).into()));
        world.run_for(DELTA);
    }
    assert_eq!(world.violation(), None);
}

/// How long a new transaction takes from node 0 until node 0 has delivered it.
fn commit(world: &mut World, text: &str) -> Duration {
    let (began, id) = (world.now, TxId::of(text.as_bytes()));
    world.apply(Action::Submit(0, text.to_owned().into()));
    let committed = world.run_until(began + 60 * T, |world| world.has_delivered(0, &id));
    assert!(committed, "{text:?} did not commit: {:?}", world.violation());
    world.now - began
}

fn events(world: &World) -> impl Iterator<Item = (Duration, usize, &Event)> {
    world.trace.entries.iter().filter_map(|(at, entry)| match entry {
        Entry::Event(node, event) => Some((*at, *node, event)),
        Entry::Action(_) | Entry::Snapshot(..) => None,
    })
}

/// The times from a proposal to its commit at node 0 that have occurred `since` then.
fn commit_times(world: &World, since: Duration) -> BTreeSet<Duration> {
    let mut times = BTreeSet::new();
    for (proposed, _, event) in events(world).filter(|(at, ..)| *at >= since) {
        if let Event::Signed(Rule::Propose, ballot) = event {
            let commits = |event: &Event| matches!(event, Event::Committed { header, .. } if header.round == ballot.round);
            let commit = events(world).find(|(_, node, event)| *node == 0 && commits(event));
            times.extend(commit.map(|(at, ..)| at - proposed));
        }
    }
    times
}

fn timer_fired(world: &World) -> bool {
    events(world).any(|(_, _, event)| matches!(event, Event::TimedOut(_, TimeoutCause::Timer)))
}

#[test]
fn a_block_commits_two_deltas_after_its_proposal() {
    let mut world = healthy();
    load(&mut world, 3 * T);
    assert_eq!(commit_times(&world, Duration::ZERO), [2 * DELTA].into());
}

#[test]
fn with_a_validator_known_to_be_absent_it_takes_four_and_no_timer() {
    for (how, noticed_after) in [(Stop::Crash, 2 * DELTA), (Stop::PowerCut, T + DELTA)] {
        let mut world = healthy();
        world.apply(Action::Stop(FAULTY, how));
        world.run_for(noticed_after);
        load(&mut world, 5 * T);
        assert_eq!(commit_times(&world, Duration::ZERO), [4 * DELTA].into(), "{how:?}");
        assert!(!timer_fired(&world), "{how:?}");
    }
}

#[test]
fn one_that_is_present_and_does_not_vote_costs_a_wait_that_follows_the_links() {
    for (delay, wait) in [(DELTA, T / 25), (DELTA / 50, Duration::from_millis(10))] {
        let saboteurs = vec![(FAULTY, vec![Tactic::Abstain])];
        let mut world = start(Setup { delay, saboteurs, ..Setup::default() });
        load(&mut world, 4 * T);
        let slowest = commit_times(&world, 3 * T).pop_last().unwrap();
        assert!((4 * delay + wait / 2..=4 * delay + wait).contains(&slowest), "{slowest:?}");
        assert!((0..FAULTY).all(|leader| world.slowness(0, leader).next().is_none()));
    }
}

#[test]
fn a_distant_validator_thinks_no_leader_slow() {
    let mut world = start(Setup { delay: DELTA / 10, ..Setup::default() });
    world.apply(Action::Distance(FAULTY, DELTA / 4));
    load(&mut world, 20 * T);
    assert!((0..FAULTY).all(|leader| world.slowness(FAULTY, leader).next().is_none()));
}

#[test]
fn a_power_cut_at_any_moment_of_a_round_leaves_no_conflicting_signature() {
    for (moment, victims) in (0..150).flat_map(|moment| [(moment, 1..2), (moment, 0..3)]) {
        let setup = Setup { seed: moment, delay: DELTA, disk_time: DELTA / 2, ..Setup::default() };
        let mut world = start(setup);
        world.apply(Action::Stop(FAULTY, Stop::Crash));
        load(&mut world, 2 * DELTA);
        world.run_for(Duration::from_millis(3 * moment));
        for node in victims {
            world.apply(Action::Stop(node, Stop::PowerCut));
            world.apply(Action::Start(node));
        }
        // The oracle would stop the run at a conflict.
        commit(&mut world, "after");
    }
}

#[test]
fn recovery_from_total_loss_is_as_quick_after_a_thousand_timeouts_as_after_ten() {
    for timeouts in [10, 1000] {
        let mut world = healthy();
        load(&mut world, 10 * DELTA);
        world.apply(Action::Weather(Weather { loss_percent: 100, ..Weather::default() }));
        world.run_for(timeouts * T);
        world.apply(Action::Weather(Weather::default()));
        assert!(commit(&mut world, "after") < 2 * T);
    }
}

#[test]
fn an_idle_hour_adds_under_a_megabyte_and_the_next_commit_is_prompt() {
    let mut world = healthy();
    world.run_for(3600 * T);
    assert!(world.chain_bytes(0) < 1_000_000 && !timer_fired(&world));
    assert!(commit(&mut world, "at last") <= 4 * DELTA);
}

/// A round that the coordinator keeps has no further step. One that it changes may have, but by then
/// every honest main-vote for its change certificate is on its way.
#[test]
fn on_timely_links_a_step_with_an_honest_coordinator_ends_the_round() {
    let behaviours =
        vec![Behaviour::Equivocate, Behaviour::Withhold, Behaviour::TwoFaced, Behaviour::Rush];
    let mut coordinated = 0;
    for seed in 0..10 {
        let traitors = vec![(FAULTY, behaviours.clone())];
        let mut world = start(Setup { seed, traitors, ..Setup::default() });
        world.apply(Action::Weather(Weather { jitter: 4 * DELTA, ..Weather::default() }));
        for number in 0..100 {
            commit(&mut world, &number.to_string());
        }
        let mut changes = BTreeSet::new();
        for (_, node, event) in events(&world).filter(|(_, node, _)| *node != FAULTY) {
            match *event {
                Event::Signed(_, Ballot { round, choice: Choice::MainVoteChange(step), .. }) => {
                    changes.insert((node, round, step));
                }
                Event::Signed(Rule::Coordinate, _) => coordinated += 1,
                Event::EnteredStep(round, step) if has_honest_coordinator(round, step.minus(1)) => {
                    assert!(
                        changes.contains(&(node, round, step.minus(1))),
                        "seed {seed}, {round}"
                    );
                }
                _ => {}
            }
        }
    }
    assert!(coordinated >= 10, "{coordinated}");
}

fn has_honest_coordinator(round: Round, step: Step) -> bool {
    step != Step::FIRST && (round.0 + step.0) % 4 != FAULTY as u64
}
