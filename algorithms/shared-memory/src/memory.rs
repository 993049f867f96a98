//! The shared memory as a process sees it, and a plain one for a scheduler that takes every step
//! itself.

use crate::{
    Error,
    register::{Register, Round},
};

/// With K = 2, the chance of passing so many rounds is below 10⁻³⁰.
const COINS: usize = 256;
const SMALLEST_K: u32 = 2;
/// So that no counter can overflow, and the registers take under a megabyte.
const MAX_PROCESSES: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Shape {
    pub processes: usize,
    /// A coin is settled once its counter is this far from 0: K times the number of processes.
    pub barrier: i64,
    /// How many rounds have a shared coin.
    pub coins: usize,
}

impl Shape {
    pub fn new(processes: usize, k: u32) -> Result<Self, Error> {
        if processes == 0 {
            return Err(Error::NoProcesses);
        }
        if processes > MAX_PROCESSES {
            return Err(Error::TooLarge(format!("at most {MAX_PROCESSES} processes can agree")));
        }
        if k < SMALLEST_K {
            return Err(Error::SmallK);
        }
        Ok(Self { processes, barrier: i64::from(k) * processes as i64, coins: COINS })
    }

    /// No coin serves two rounds.
    pub fn coin_of(self, round: Round) -> Option<usize> {
        let coin = usize::try_from(round.0.checked_sub(Round::FIRST.0)?).ok()?;
        (coin < self.coins).then_some(coin)
    }
}

/// Each access is one atomic step, and all of them fall into one order.
pub trait Memory {
    fn shape(&self) -> Shape;
    fn read(&self, process: usize) -> Register;
    fn write(&mut self, process: usize, register: Register);
    fn read_counter(&self, coin: usize) -> i64;
    fn add(&mut self, coin: usize, amount: i64);
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PlainMemory {
    shape: Shape,
    pub registers: Vec<Register>,
    pub counters: Vec<i64>,
}

impl PlainMemory {
    pub fn new(shape: Shape) -> Self {
        let registers = vec![Register::default(); shape.processes];
        Self { shape, registers, counters: vec![0; shape.coins] }
    }
}

impl Memory for PlainMemory {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn read(&self, process: usize) -> Register {
        self.registers[process]
    }

    fn write(&mut self, process: usize, register: Register) {
        self.registers[process] = register;
    }

    fn read_counter(&self, coin: usize) -> i64 {
        self.counters[coin]
    }

    fn add(&mut self, coin: usize, amount: i64) {
        self.counters[coin] += amount;
    }
}
