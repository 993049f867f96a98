//! Every order of the steps, with every input and every flip, up to a round.
//!
//! A process that stops for ever is one that is not chosen again, so those runs are among them.

use stateright::{Checker, Model, Property};
use suprabft_shared_memory::internal::{Phase, PlainMemory, Process, Register, Round, Shape};

/// Far more than one process needs to leave a coin and pull two rounds ahead.
const STEPS_ALONE: usize = 500;

struct Agreement {
    shape: Shape,
    last_round: Round,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    memory: PlainMemory,
    processes: Vec<Process>,
    /// For each bit, whether a process has started with it.
    proposed: [bool; 2],
    /// For each round that a process has reached, the first preference that was written in it; or
    /// `None`, once its coin has given some process the other bit.
    rounds: Vec<Option<bool>>,
    /// A register's round has fallen, or it has had both bits in one round.
    has_bad_write: bool,
}

impl State {
    fn note_write(&mut self, old: Register, new: Register) {
        let is_withdrawal = new.round == old.round && new.preference.is_none();
        self.has_bad_write |= !is_withdrawal && new.round <= old.round;
        let Some(bit) = new.preference else { return };
        if new.round == Round::FIRST {
            self.proposed[usize::from(bit)] = true;
        }
        if new.round.0 as usize > self.rounds.len() {
            self.rounds.push(Some(bit));
        }
    }

    fn note_toss(&mut self, round: Round, result: Register) {
        self.rounds[round.0 as usize - 1].take_if(|first| result.preference != Some(*first));
    }

    fn decisions(&self) -> impl Iterator<Item = bool> {
        self.processes.iter().filter_map(Process::decision)
    }

    fn is_safe(&self, shape: Shape) -> bool {
        let first = self.decisions().next();
        let agrees = self.decisions().all(|bit| Some(bit) == first);
        let is_valid = self.decisions().all(|bit| self.proposed[usize::from(bit)]);
        let bound = shape.barrier + shape.processes as i64;
        let is_bounded = self.memory.counters.iter().all(|counter| counter.abs() < bound);
        agrees && is_valid && is_bounded && !self.has_bad_write
    }

    /// Nobody passes round r+2 if the coin of r has returned only the first preference in r.
    fn a_good_coin_ends_it(&self) -> bool {
        let passed = self.rounds.len().saturating_sub(3);
        self.rounds[..passed].iter().all(Option::is_none)
    }

    fn each_can_decide_alone(&self) -> bool {
        self.processes.iter().copied().all(|mut process| {
            let mut memory = self.memory.clone();
            (0..STEPS_ALONE).any(|_| {
                process.step(&mut memory, || true).unwrap();
                process.decision().is_some()
            })
        })
    }
}

impl Model for Agreement {
    type State = State;
    /// A process, and what it gets if it flips.
    type Action = (usize, bool);

    fn init_states(&self) -> Vec<State> {
        let count = self.shape.processes;
        let state = |inputs: usize| State {
            memory: PlainMemory::new(self.shape),
            processes: (0..count).map(|i| Process::new(i, inputs >> i & 1 == 1)).collect(),
            proposed: [false; 2],
            rounds: Vec::new(),
            has_bad_write: false,
        };
        (0..1 << count).map(state).collect()
    }

    fn actions(&self, state: &State, actions: &mut Vec<Self::Action>) {
        for (index, process) in state.processes.iter().enumerate() {
            match process.phase() {
                Phase::Decided(_) => {}
                Phase::Writing(register) if register.round > self.last_round => {}
                Phase::Tossing(_) => actions.extend([(index, false), (index, true)]),
                _ => actions.push((index, false)),
            }
        }
    }

    fn next_state(&self, old: &State, (index, flip): Self::Action) -> Option<State> {
        let mut state = old.clone();
        state.processes[index].step(&mut state.memory, || flip).unwrap();
        let before = old.processes[index];
        match (before.phase(), state.processes[index].phase()) {
            (Phase::Writing(_), _) => {
                state.note_write(old.memory.registers[index], state.memory.registers[index]);
            }
            (Phase::Tossing(_), Phase::Writing(result)) => state.note_toss(before.round(), result),
            _ => {}
        }
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("safety", |model: &Self, state: &State| state.is_safe(model.shape)),
            Property::always("a good coin ends it", |_, state: &State| state.a_good_coin_ends_it()),
            Property::always("each can decide alone", |_, state: &State| {
                state.each_can_decide_alone()
            }),
            Property::sometimes("all decide in the last round", |model: &Self, state: &State| {
                let has = |it: &Process| it.decision().is_some() && it.round() == model.last_round;
                state.processes.iter().all(has)
            }),
        ]
    }
}

/// In the rounds without a coin a toss is one free choice, which covers whatever a coin could do.
fn explore(processes: usize, coins: usize, last_round: u64) {
    let shape = Shape { coins, ..Shape::new(processes, 2).unwrap() };
    let checker = Agreement { shape, last_round: Round(last_round) }.checker().spawn_bfs().join();
    checker.assert_properties();
    println!("{} states", checker.unique_state_count());
}

#[test]
fn two_processes_are_safe_to_round_twelve() {
    explore(2, 0, 12);
}

#[test]
fn two_processes_are_safe_through_two_real_coins() {
    explore(2, 2, 4);
}

#[test]
fn three_processes_are_safe_to_round_three() {
    explore(3, 0, 3);
}
