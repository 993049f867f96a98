//! The shared memory of real threads.

use std::sync::atomic::Ordering;
#[cfg(not(test))]
use std::sync::atomic::{AtomicI64, AtomicU64};

#[cfg(test)]
use loom::sync::atomic::{AtomicI64, AtomicU64};

use crate::{
    memory::{Memory, Shape},
    register::Register,
};

// A process writes its register and then reads the others. With release and acquire, those reads
// could overtake the write, so two processes could each miss the other and decide differently.
const READ: Ordering = Ordering::SeqCst;
const WRITE: Ordering = Ordering::SeqCst;

#[derive(Debug)]
pub struct Atomics {
    shape: Shape,
    registers: Box<[AtomicU64]>,
    counters: Box<[AtomicI64]>,
}

impl Atomics {
    pub fn new(shape: Shape) -> Self {
        let unwritten = Register::default().pack();
        Self {
            shape,
            registers: (0..shape.processes).map(|_| AtomicU64::new(unwritten)).collect(),
            counters: (0..shape.coins).map(|_| AtomicI64::new(0)).collect(),
        }
    }
}

impl Memory for &Atomics {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn read(&self, process: usize) -> Register {
        Register::unpack(self.registers[process].load(READ))
    }

    fn write(&mut self, process: usize, register: Register) {
        self.registers[process].store(register.pack(), WRITE);
    }

    fn read_counter(&self, coin: usize) -> i64 {
        self.counters[coin].load(READ)
    }

    fn add(&mut self, coin: usize, amount: i64) {
        self.counters[coin].fetch_add(amount, WRITE);
    }
}
