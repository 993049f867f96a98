//! Seeded runs of the real rules on random sound graphs, with liars, crashes, loss and skewed clocks.
//!
//! `HPAXOS_SEEDS=0..100000` chooses the seeds, and `HPAXOS_TRACE=1` prints each message.

mod graphs;
mod liars;
mod oracle;
mod weather;
mod world;

use std::{collections::BTreeMap, env, ops::Range, sync::Mutex};

use rayon::iter::{IntoParallelIterator, ParallelIterator};

use self::world::World;

/// Each must come about in some run, or the campaign shows less than it seems to.
const SITUATIONS: [&str; 14] = [
    "a learner of depth 1",
    "a learner of depth 2",
    "a learner of depth 3",
    "three liars",
    "an atomic commit",
    "an honest acceptor echoes a liar's proposal",
    "two values are echoed in one ballot",
    "a lock is carried into a later ballot",
    "another learner's lock decides a proposal",
    "two values are locked",
    "learners that are not entangled decide differently",
    "a crash loses a write",
    "a decision waits for the calm",
    "just one quorum is left",
];

fn seeds() -> Range<u64> {
    let Ok(range) = env::var("HPAXOS_SEEDS") else { return 0..2000 };
    let (first, end) = range.split_once("..").expect("HPAXOS_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn entangled_learners_agree_and_each_with_a_quorum_decides() {
    let seeds = seeds();
    let runs_with = Mutex::new(BTreeMap::from(SITUATIONS.map(|situation| (situation, 0))));
    seeds.clone().into_par_iter().for_each(|seed| {
        let situations = World::new(seed).run().unwrap_or_else(|violation| {
            panic!(
                "violation: seed {seed}: {violation}; replay it with HPAXOS_SEEDS={seed}..{}",
                seed + 1
            )
        });
        for situation in situations {
            *runs_with.lock().unwrap().get_mut(situation).unwrap() += 1;
        }
    });
    let runs_with = runs_with.into_inner().unwrap();
    println!("{runs_with:#?}");
    if seeds.count() >= 2000 {
        assert!(runs_with.values().all(|runs| *runs > 0), "{runs_with:#?}");
    }
}

#[test]
fn one_seed_gives_one_run() {
    let fingerprint = |seed| {
        let mut world = World::new(seed);
        world.run().unwrap();
        world.fingerprint()
    };
    assert_eq!(fingerprint(7), fingerprint(7));
    assert_ne!(fingerprint(7), fingerprint(8));
}
