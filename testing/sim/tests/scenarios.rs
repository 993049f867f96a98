//! Exact timing, and faults that other BFT nodes have shipped.

use std::time::Duration;

use suprabft_chain::{Kind, TxId};
use suprabft_consensus::{Event, TimeoutCause};
use suprabft_sim::{Action, Behaviour, Entry, Setup, Stop, Tactic, Weather, World};

const DELTA: Duration = Duration::from_millis(50);
const T: Duration = Duration::from_secs(1);

fn start(setup: Setup) -> World {
    let mut world = World::new(Setup { weights: vec![1; 4], delay: DELTA, ..setup });
    world.trace.enable();
    (0..4).for_each(|node| world.apply(Action::Start(node)));
    world.run_for(2 * DELTA);
    world
}

/// How long a new transaction takes from node 0 until node 0 has delivered it.
fn commit(world: &mut World, text: &str) -> Duration {
    let (began, id) = (world.now, TxId::of(text.as_bytes()));
    world.apply(Action::Submit(0, text.to_owned().into()));
    let committed = world.run_until(began + 60 * T, |world| world.has_delivered(0, &id));
    assert!(committed, "{text:?} did not commit: {:?}", world.violation());
    world.now - began
}

fn load(world: &mut World, rounds: u32) {
    for _ in 0..rounds {
        world.apply(Action::Submit(0, format!("{:?}", world.now).into()));
        world.run_for(DELTA);
    }
    assert_eq!(world.violation(), None);
}

fn events(world: &World) -> impl Iterator<Item = (Duration, usize, &Event)> {
    world.trace.entries.iter().filter_map(|(at, entry)| match entry {
        Entry::Event(node, event) => Some((*at, *node, event)),
        Entry::Action(_) | Entry::Snapshot(..) => None,
    })
}

fn timer_fired(world: &World) -> bool {
    events(world).any(|(_, _, event)| matches!(event, Event::TimedOut(_, TimeoutCause::Timer)))
}

#[test]
fn a_block_is_proposed_every_delta_and_commits_three_deltas_later() {
    let mut world = start(Setup::default());
    load(&mut world, 60);
    let proposals = events(&world).filter_map(|(at, _, event)| match event {
        Event::Proposed(Kind::Optimistic, header) if (10..50).contains(&header.height.0) => {
            Some((at, header))
        }
        _ => None,
    });
    let proposals: Vec<_> = proposals.collect();
    assert_eq!(proposals.len(), 40);
    assert!(proposals.windows(2).all(|pair| pair[1].0 - pair[0].0 == DELTA));
    for (proposed, block) in proposals {
        let commits = events(&world)
            .filter(|(_, _, e)| matches!(e, Event::Committed { header, .. } if header == block));
        assert_eq!(commits.map(|(at, ..)| at - proposed).collect::<Vec<_>>(), [3 * DELTA; 4]);
    }
}

#[test]
fn nobody_waits_on_a_timer_for_a_leader_known_to_be_absent() {
    for (how, noticed_after) in [(Stop::Crash, 2 * DELTA), (Stop::PowerCut, T + DELTA)] {
        let mut world = start(Setup::default());
        world.apply(Action::Stop(3, how));
        world.run_for(noticed_after);
        let slowest = (0..40).map(|n| commit(&mut world, &format!("{n}"))).max().unwrap();
        load(&mut world, 100);
        assert!(!timer_fired(&world) && slowest <= 9 * DELTA, "{how:?}: {slowest:?}");
    }
}

#[test]
fn a_bare_quorum_that_restarts_just_after_a_timeout_commits_again() {
    for left_out in 1..4 {
        let mut world = start(Setup::default());
        world.apply(Action::Partition(vec![]));
        load(&mut world, 22);
        assert!(events(&world).any(|(_, _, event)| matches!(event, Event::TimedOut(..))));
        (0..4).for_each(|node| world.apply(Action::Stop(node, Stop::PowerCut)));
        world.apply(Action::Heal { reconnect: false });
        (0..4).filter(|node| *node != left_out).for_each(|node| world.apply(Action::Start(node)));
        assert!(commit(&mut world, "after") < 3 * T);
    }
}

#[test]
fn recovery_from_total_loss_is_as_quick_after_a_thousand_timeouts_as_after_ten() {
    for timeouts in [10, 1000] {
        let mut world = start(Setup::default());
        load(&mut world, 10);
        world.apply(Action::Weather(Weather { loss_percent: 100, ..Weather::default() }));
        world.run_for(timeouts * T);
        world.apply(Action::Weather(Weather::default()));
        assert!(commit(&mut world, "after") < 2 * T);
    }
}

#[test]
fn a_power_cut_at_any_moment_of_a_round_leaves_no_conflicting_signature() {
    for (step, victims) in (0..150).flat_map(|step| [(step, 1..2), (step, 0..4)]) {
        let mut world = start(Setup { seed: step, disk_time: DELTA / 2, ..Setup::default() });
        load(&mut world, 4);
        world.run_for(Duration::from_millis(2 * step));
        victims.clone().for_each(|node| world.apply(Action::Stop(node, Stop::PowerCut)));
        victims.for_each(|node| world.apply(Action::Start(node)));
        // The oracle would stop the run at a conflict.
        commit(&mut world, "after");
    }
}

#[test]
fn an_idle_hour_adds_under_two_megabytes_and_the_next_commit_is_prompt() {
    let mut world = start(Setup::default());
    world.run_for(3600 * T);
    assert!(world.chain_bytes(0) < 2_000_000 && !timer_fired(&world));
    assert!(commit(&mut world, "at last") <= 5 * DELTA);
}

#[test]
fn a_replica_paused_for_minutes_under_load_catches_up() {
    let mut world = start(Setup::default());
    world.apply(Action::Pause(2));
    world.apply(Action::Cut { from: vec![0, 1, 3], to: vec![2] });
    load(&mut world, 3600);
    world.apply(Action::Heal { reconnect: false });
    world.apply(Action::Start(2));
    let height = world.height(0);
    assert!(
        height > 1000 && world.run_until(world.now + 10 * T, |world| world.height(2) >= height)
    );
}

#[test]
fn endless_votes_for_future_rounds_do_not_slow_commits() {
    let mut world =
        start(Setup { traitors: vec![(3, vec![Behaviour::Flood])], ..Setup::default() });
    world.run_for(120 * T);
    assert!((0..40).all(|n| commit(&mut world, &format!("{n}")) <= 6 * DELTA));
}

#[test]
fn a_clock_off_by_300_ms_has_no_effect_and_one_off_by_an_hour_stops_nothing() {
    for (skew_ms, slowest) in [(300, 6 * DELTA), (-300, 6 * DELTA), (3_600_000, T), (-3_600_000, T)]
    {
        let mut world = start(Setup::default());
        world.apply(Action::Skew(2, skew_ms));
        let times: Vec<_> = (0..20).map(|n| commit(&mut world, &format!("{n}"))).collect();
        assert!(times.iter().all(|time| *time <= slowest), "{skew_ms} ms: {times:?}");
    }
}

#[test]
fn a_long_run_of_certified_blocks_with_no_commit_stays_bounded_and_commits_in_the_end() {
    let postdating = vec![(1, vec![Tactic::Postdate(3600 * T)])];
    let mut world = start(Setup { saboteurs: postdating, ..Setup::default() });
    // Every second leader is skipped, so no two certified rounds are adjacent.
    world.apply(Action::Stop(3, Stop::Crash));
    load(&mut world, 1);
    world.run_for(600 * T);
    assert_eq!(world.height(0), 0);
    world.apply(Action::Start(3));
    commit(&mut world, "after");
    assert!((200..400).contains(&world.height(0)), "{}", world.height(0));
    assert!(world.run_until(world.now + 10 * T, |world| world.height(3) > 200));
}

fn set_all_clocks(world: &mut World, skew_ms: i64) {
    for node in 0..4 {
        world.apply(Action::Skew(node, skew_ms));
    }
}

fn rounds_entered(world: &World) -> usize {
    events(world)
        .filter(|(_, node, event)| *node == 0 && matches!(event, Event::Entered(..)))
        .count()
}

/// How far each block that node 0 committed was dated ahead of the first, less the time between.
fn block_time_gains(world: &World) -> Vec<i64> {
    let mut offsets = Vec::new();
    for (at, node, event) in events(world) {
        if let (0, Event::Committed { header, .. }) = (node, event) {
            offsets.push(header.time.0 as i64 - at.as_micros() as i64);
        }
    }
    offsets.iter().map(|offset| offset - offsets[0]).collect()
}

#[test]
fn commits_go_on_without_spinning_after_all_clocks_jump_forward_and_back() {
    const DAY_MS: i64 = 86_400_000;
    for jump_ms in [1000, 11_000, DAY_MS, 3650 * DAY_MS, -3650 * DAY_MS] {
        let mut world = start(Setup::default());
        for skew_ms in [0, jump_ms, 0] {
            set_all_clocks(&mut world, skew_ms);
            let text = format!("{:?}", world.now);
            let took = commit(&mut world, &text);
            assert!(took < T, "{jump_ms} ms: {took:?}");
        }
        let before = rounds_entered(&world);
        world.run_for(60 * T);
        assert!(rounds_entered(&world) - before <= 15, "{jump_ms} ms");
    }
}

#[test]
fn commits_go_on_while_clocks_are_corrected_one_at_a_time_in_any_order() {
    for order in [[0, 1, 2, 3], [0, 2, 1, 3], [3, 1, 0, 2]] {
        let mut world = start(Setup::default());
        for skew_ms in [86_400_000, 0] {
            for node in order {
                world.apply(Action::Skew(node, skew_ms));
                let took = commit(&mut world, &format!("{node} {skew_ms}"));
                assert!(took < 3 * T, "{order:?}, {node} at {skew_ms} ms: {took:?}");
            }
        }
    }
}

#[test]
fn clocks_that_all_differ_by_more_than_the_drift_stop_nothing() {
    let mut world = start(Setup::default());
    for (node, minutes) in [0, 3, 1, 2].into_iter().enumerate() {
        world.apply(Action::Skew(node, minutes * 60_000));
    }
    world.run_for(T);
    assert!((0..20).all(|n| commit(&mut world, &format!("{n}")) < T));
}

#[test]
fn a_faulty_validator_moves_block_time_by_no_more_than_the_drift() {
    const DRIFT: Duration = Duration::from_secs(10);
    // Gains are seen at commits, and some blocks take longer to commit than others.
    let bound = DRIFT + 2 * DELTA;
    for by in [Duration::from_micros(1), DRIFT - DELTA, DRIFT + T / 2, 3600 * T] {
        let postdating = vec![(3, vec![Tactic::Postdate(by)])];
        let mut world = start(Setup { saboteurs: postdating, ..Setup::default() });
        load(&mut world, 1000);
        let gains = block_time_gains(&world);
        let furthest = gains.iter().max().unwrap().unsigned_abs();
        assert!(
            gains.len() > 100 && Duration::from_micros(furthest) <= bound,
            "{by:?}: {furthest}"
        );
    }
    // Nor can it hold the time back, by a clock that it says is a day behind.
    let mut world = start(Setup::default());
    world.apply(Action::Skew(3, -86_400_000));
    load(&mut world, 1000);
    let furthest = block_time_gains(&world).into_iter().min().unwrap().unsigned_abs();
    assert!(Duration::from_micros(furthest) < 2 * T, "{furthest}");
}

/// Offers `text` to each node in turn, every `DELTA`, and returns the block times of its deliveries.
fn hammer(world: &mut World, text: &str, duration: Duration) -> Vec<Duration> {
    let end = world.now + duration;
    for node in (0..4).cycle() {
        world.apply(Action::Submit(node, text.to_owned().into()));
        world.run_for(DELTA);
        if world.now >= end {
            break;
        }
    }
    assert_eq!(world.violation(), None);
    let time_of = |height: u64| {
        let mut headers = events(world).filter_map(|(_, _, event)| match event {
            Event::Committed { header, .. } => Some(header),
            _ => None,
        });
        Duration::from_micros(headers.find(|header| header.height.0 == height).unwrap().time.0)
    };
    world.deliveries(&TxId::of(text.as_bytes())).into_iter().map(time_of).collect()
}

#[test]
fn an_id_is_delivered_again_by_the_first_block_past_the_window_in_whichever_epoch() {
    let mut world = start(Setup { replay_window: Some(4 * T), ..Setup::default() });
    hammer(&mut world, "again", 2 * T);
    world.apply(Action::Change(0, vec![2, 1, 1, 1]));
    hammer(&mut world, "again", 3 * T);
    world.apply(Action::ChangeWindow(0, Some(6 * T)));
    let times = hammer(&mut world, "again", 7 * T);
    let [first, second, third] = times[..] else { panic!("{times:?}") };
    for (gap, window) in [(second - first, 4 * T), (third - second, 6 * T)] {
        assert!((window..window + 3 * DELTA).contains(&gap), "{gap:?} under {window:?}");
    }
}

#[test]
fn a_jump_of_all_clocks_ends_the_window_once_and_their_return_stops_it() {
    let mut world = start(Setup { replay_window: Some(60 * T), ..Setup::default() });
    assert_eq!(hammer(&mut world, "again", T).len(), 1);
    for (skew_ms, run) in [(3_600_000, 2 * T), (0, 70 * T)] {
        for node in 0..4 {
            world.apply(Action::Skew(node, skew_ms));
        }
        assert_eq!(hammer(&mut world, "again", run).len(), 2);
        commit(&mut world, &format!("new at {skew_ms}"));
    }
}
