//! Explores every behaviour of the real vote rules, for three honest replicas and a Byzantine one.
//!
//! The adversary is stronger than any real one. It leads every round, and its own replica signs
//! everything, so two honest votes make a certificate. It chooses who sees what, and when.
//!
//! What a replica does in a round depends only on certificates of earlier rounds. So any run can be
//! reordered to finish one round before the next, and within a round the replicas do not affect
//! each other. `voter` therefore explores one replica's round alone, and a step of the model is a
//! whole round: any three such courses, of which only the certificates and the states are kept.

mod voter;

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, Mutex},
};

use stateright::{Checker, Model, Property};
use suprabft_chain::{Header, Round};
use voter::{Course, Memory, Stage, Votes};

const DEFAULT_ROUNDS: u64 = 5;

/// Between two rounds.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    stage: Stage,
    /// Sorted, since the replicas are alike.
    voters: [Memory; 3],
    /// Some round has certified two blocks.
    has_rivals: bool,
}

/// All that matters of how a round went.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Ending {
    certified: Votes,
    /// If the round has a TC, the least that its highest lock can be.
    tc_floor: Option<Round>,
    voters: [Memory; 3],
}

impl Ending {
    fn of(courses: [&Course; 3]) -> Self {
        let [a, b, c] = courses.map(|course| course.prepares);
        // `None` sorts first, and is to sort last.
        let mut locks = courses.map(|course| (course.timeout_lock.is_none(), course.timeout_lock));
        locks.sort();
        let (_, second_lowest) = locks[1];
        let mut voters = courses.map(|course| course.memory);
        voters.sort();
        Self { certified: (a & b) | (a & c) | (b & c), tc_floor: second_lowest, voters }
    }
}

type Courses = Arc<BTreeSet<Course>>;

struct Rules {
    rounds: u64,
    courses: Mutex<HashMap<(Stage, Memory), Courses>>,
}

impl Rules {
    /// Nothing follows the last round, so only its prepares matter.
    fn courses(&self, stage: &Stage, memory: Memory) -> Courses {
        let explore = || {
            let all = voter::explore(stage, memory);
            if stage.round.0 < self.rounds {
                return Arc::new(all);
            }
            let only_prepares =
                |course: Course| Course { prepares: course.prepares, ..Course::default() };
            Arc::new(all.into_iter().map(only_prepares).collect())
        };
        self.courses.lock().unwrap().entry((stage.clone(), memory)).or_insert_with(explore).clone()
    }
}

impl State {
    fn certified(&self) -> &[Header] {
        &self.stage.certified
    }

    fn committed(&self) -> impl Iterator<Item = &Header> {
        let is_committed =
            |block: &&Header| self.certified().iter().any(|child| child.commits(block));
        self.certified()[1..].iter().filter(is_committed)
    }

    fn extends(&self, block: &Header, ancestor: &Header) -> bool {
        let parent = |header: &&Header| {
            self.certified().iter().find(|found| found.digest() == header.parent)
        };
        std::iter::successors(Some(block), parent).any(|header| header == ancestor)
    }

    /// Whether a block was certified after `block`, and does not extend it.
    fn abandons(&self, block: &Header) -> bool {
        let mut later = self.certified().iter().filter(|later| later.round > block.round);
        later.any(|later| !self.extends(later, block))
    }
}

impl Model for Rules {
    type State = State;
    type Action = Ending;

    fn init_states(&self) -> Vec<State> {
        vec![State { stage: Stage::first(), voters: Default::default(), has_rivals: false }]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Ending>) {
        if state.stage.round.0 > self.rounds {
            return;
        }
        let [first, second, third] = state.voters.map(|memory| self.courses(&state.stage, memory));
        let mut endings = BTreeSet::new();
        for a in first.iter() {
            for b in second.iter() {
                endings.extend(third.iter().map(|c| Ending::of([a, b, c])));
            }
        }
        // Without a certificate, no later round begins.
        steps.extend(endings.iter().filter(|end| end.certified != 0 || end.tc_floor.is_some()));
    }

    fn next_state(&self, state: &State, ending: Ending) -> Option<State> {
        let winners = state.stage.blocks_in(ending.certified);
        Some(State {
            stage: state.stage.next(winners.first(), ending.tc_floor),
            voters: ending.voters,
            has_rivals: winners.iter().any(|block| *block != winners[0]),
        })
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("safety", |_, state: &State| {
                !state.has_rivals && !state.committed().any(|block| state.abandons(block))
            }),
            // These show that the exploration gets anywhere.
            Property::sometimes("every round commits", |rules: &Self, state: &State| {
                state.committed().count() as u64 == rules.rounds - 1
            }),
            Property::sometimes("a certified block is abandoned", |_, state: &State| {
                state.certified().iter().any(|block| state.abandons(block))
            }),
        ]
    }
}

#[test]
fn no_behaviour_of_the_vote_rules_certifies_rivals_or_forks() {
    let rounds =
        std::env::var("MODEL_ROUNDS").map_or(DEFAULT_ROUNDS, |rounds| rounds.parse().unwrap());
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let rules = Rules { rounds, courses: Mutex::default() };
    let checker = rules.checker().threads(threads).spawn_bfs().join();
    println!("{rounds} rounds: {} states", checker.unique_state_count());
    checker.assert_properties();
}
