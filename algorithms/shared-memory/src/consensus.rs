//! What threads call.

use std::sync::Arc;

use fastrand::Rng;

use crate::{Error, atomics::Atomics, memory::Shape, process::Process};

const DEFAULT_K: u32 = 2;

/// One agreement among a fixed number of threads.
#[derive(Debug)]
pub struct Consensus {
    shape: Shape,
}

impl Consensus {
    /// With K = 2.
    pub fn among(threads: usize) -> Result<Self, Error> {
        Self::with_k(threads, DEFAULT_K)
    }

    /// A larger `k` makes a round's coin likelier to show all threads the same side. The cost of a
    /// toss grows with its square.
    pub fn with_k(threads: usize, k: u32) -> Result<Self, Error> {
        Shape::new(threads, k).map(Self::of)
    }

    pub(crate) fn of(shape: Shape) -> Self {
        Self { shape }
    }

    /// One for each thread. All the memory that they will need is allocated here.
    pub fn proposers(self) -> Vec<Proposer> {
        let memory = Arc::new(Atomics::new(self.shape));
        let proposer = |index| Proposer { index, memory: memory.clone(), random: Rng::new() };
        (0..self.shape.processes).map(proposer).collect()
    }
}

/// One thread's right to propose, once. Nobody waits for one that is dropped unused.
#[derive(Debug)]
pub struct Proposer {
    index: usize,
    pub(crate) memory: Arc<Atomics>,
    pub(crate) random: Rng,
}

/// The bit that all decide, and what it cost one thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decision {
    pub value: bool,
    pub round: u64,
    /// Reads, writes, adds and flips.
    pub steps: u64,
}

impl Proposer {
    /// It never waits for another thread.
    pub fn propose(self, input: bool) -> Result<Decision, Error> {
        let decision = self.propose_while(input, |_steps| true)?;
        Ok(decision.expect("it was not stopped"))
    }

    /// Stops for ever once `goes_on` says no to the number of steps taken.
    pub(crate) fn propose_while(
        mut self,
        input: bool,
        mut goes_on: impl FnMut(u64) -> bool,
    ) -> Result<Option<Decision>, Error> {
        let mut process = Process::new(self.index, input);
        let mut steps = 0;
        while goes_on(steps) {
            process.step(&mut &*self.memory, || self.random.bool())?;
            steps += 1;
            if let Some(value) = process.decision() {
                return Ok(Some(Decision { value, round: process.round().0, steps }));
            }
        }
        Ok(None)
    }
}
