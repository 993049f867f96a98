//! Whole agreements, on real threads and under the adversary.

use suprabft_shared_memory::{
    Consensus,
    internal::{Report, Scheduler, Shape, Trials},
};

fn run(shape: Shape, runs: u64, stops: usize, scheduler: Scheduler) -> Report {
    let report = Trials { shape, runs, stops, scheduler }.run(|| {}).unwrap();
    assert_eq!((report.disagreements, report.invalid), (0, 0), "violation: {report:?}");
    assert_eq!(report.decided + report.stopped, runs * shape.processes as u64);
    report
}

fn among(processes: usize) -> Shape {
    Shape::new(processes, 2).unwrap()
}

#[test]
fn real_threads_agree_while_all_but_one_may_stop() {
    let report = run(among(5), 300, 4, Scheduler::Threads);
    assert!(report.stopped > 0 && report.decided >= 300, "{report:?}");
}

#[test]
fn a_thread_decides_its_input_though_no_other_ever_takes_a_step() {
    for input in [false, true] {
        let proposer = Consensus::among(8).unwrap().proposers().swap_remove(3);
        let decision = proposer.propose(input).unwrap();
        // Two rounds, each of a write and a scan.
        assert_eq!((decision.value, decision.round, decision.steps), (input, 2, 18));
    }
}

#[test]
fn the_adversary_splits_coins_but_never_the_decision() {
    for processes in [2, 3, 7] {
        let report = run(among(processes), 3000, processes / 2, Scheduler::Adversary { seed: 1 });
        assert!(report.rounds.max >= 4, "{report:?}");
    }
}

#[test]
fn one_seed_gives_one_report() {
    let report = |seed| run(among(4), 100, 3, Scheduler::Adversary { seed });
    assert_eq!(report(7), report(7));
    assert_ne!(report(7), report(1007));
}

#[test]
fn past_the_last_coin_private_flips_still_end_it() {
    let report = run(Shape { coins: 1, ..among(3) }, 3000, 0, Scheduler::Adversary { seed: 1 });
    assert!(report.stopped == 0 && report.rounds.max >= 6, "{report:?}");
}
