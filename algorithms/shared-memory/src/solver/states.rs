//! The reachable states of a coin, found by taking the steps that real threads take.
//!
//! Processes are alike, so states that differ only in who is where have the same values. One is
//! stored for all of them, and the sizes count each one that it stands for.

use std::collections::HashMap;

use crate::{
    coin::Toss,
    memory::{PlainMemory, Shape},
};

pub const PHASES: [Toss; 6] = [
    Toss::Flipping,
    Toss::Adding { heads: false },
    Toss::Adding { heads: true },
    Toss::Reading,
    Toss::Returned(false),
    Toss::Returned(true),
];
const COIN: usize = 0;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct State {
    counter: i64,
    /// How many processes are in each of the [`PHASES`].
    census: [u64; PHASES.len()],
}

impl State {
    fn number_in(&mut self, phase: Toss) -> &mut u64 {
        &mut self.census[PHASES.iter().position(|it| *it == phase).expect("all are listed")]
    }

    /// After a step of one process in `place`, with this result if it is a flip.
    fn after(mut self, shape: Shape, phase: Toss, flip: bool) -> Self {
        let mut memory = PlainMemory::new(shape);
        memory.counters[COIN] = self.counter;
        *self.number_in(phase) -= 1;
        *self.number_in(phase.step(&mut memory, COIN, || flip)) += 1;
        Self { counter: memory.counters[COIN], ..self }
    }

    /// In how many ways the processes can be given these phases.
    fn arrangements(&self) -> u64 {
        let factorial = |number: u64| (1..=number).product::<u64>();
        factorial(self.census.iter().sum()) / self.census.map(factorial).iter().product::<u64>()
    }
}

/// The two states that follow, each with probability ½. They differ only after a flip.
pub type Choice = [u32; 2];

pub enum Node {
    /// All have returned.
    Final {
        has_zero: bool,
        has_one: bool,
    },
    Open(Vec<Choice>),
}

#[derive(Default)]
pub struct Size {
    pub states: u64,
    pub choices: u64,
    pub transitions: u64,
}

#[derive(Default)]
pub struct DecisionProcess {
    /// The first is the initial state, and they get no nearer to it.
    pub nodes: Vec<Node>,
    pub size: Size,
    states: Vec<State>,
    numbers: HashMap<State, u32>,
}

impl DecisionProcess {
    pub fn build(shape: Shape) -> Self {
        let mut initial = State { counter: 0, census: [0; PHASES.len()] };
        *initial.number_in(Toss::Flipping) = shape.processes as u64;
        let mut process = Self::default();
        process.number(initial);
        while let Some(&state) = process.states.get(process.nodes.len()) {
            let node = process.expand(shape, state);
            process.nodes.push(node);
        }
        process
    }

    fn number(&mut self, state: State) -> u32 {
        *self.numbers.entry(state).or_insert_with(|| {
            self.states.push(state);
            self.states.len() as u32 - 1
        })
    }

    fn expand(&mut self, shape: Shape, mut state: State) -> Node {
        let copies = state.arrangements();
        self.size.states += copies;
        let mut choices = Vec::new();
        for (phase, processes) in PHASES.into_iter().zip(state.census) {
            if processes == 0 || matches!(phase, Toss::Returned(_)) {
                continue;
            }
            let [tails, heads] =
                [false, true].map(|flip| self.number(state.after(shape, phase, flip)));
            self.size.choices += copies * processes;
            self.size.transitions += copies * processes * if tails == heads { 1 } else { 2 };
            choices.push([tails, heads]);
        }
        if !choices.is_empty() {
            return Node::Open(choices);
        }
        // By convention, a final state has one step, to itself.
        self.size.choices += copies;
        self.size.transitions += copies;
        let [has_zero, has_one] =
            [false, true].map(|bit| *state.number_in(Toss::Returned(bit)) > 0);
        Node::Final { has_zero, has_one }
    }
}
