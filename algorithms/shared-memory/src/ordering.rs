//! The memory ordering, checked by `loom`, whose atomics this crate's unit tests are built with.

use std::{collections::BTreeSet, sync::Mutex};

use fastrand::Rng;
use loom::{model::Builder, thread};

use crate::{
    Consensus, Decision,
    memory::{Memory, Shape},
    register::Register,
};

/// What the deciding threads decided, and in which round, over all executions.
type Outcomes = BTreeSet<(bool, u64)>;

/// Each thread stops for ever after `steps`, and a coin is settled by two like flips.
fn explore(inputs: &'static [bool], steps: u64, preemptions: Option<usize>) -> Outcomes {
    let outcomes: &Mutex<Outcomes> = Box::leak(Box::default());
    let mut builder = Builder::new();
    builder.preemption_bound = preemptions;
    builder.check(move || {
        let shape = Shape { processes: inputs.len(), barrier: 2, coins: 2 };
        let proposers = Consensus::of(shape).proposers();
        write_initial_values(&mut &*proposers[0].memory);

        let mut threads = Vec::new();
        for (index, mut proposer) in proposers.into_iter().enumerate() {
            proposer.random = Rng::with_seed(index as u64);
            let propose = move || proposer.propose_while(inputs[index], |taken| taken < steps);
            threads.push(thread::spawn(propose));
        }
        let decisions: Vec<Decision> =
            threads.into_iter().filter_map(|thread| thread.join().unwrap().unwrap()).collect();
        for Decision { value, round, .. } in &decisions {
            assert!(*value == decisions[0].value, "violation: they decide differently");
            assert!(inputs.contains(value), "violation: nobody proposed that");
            outcomes.lock().unwrap().insert((*value, *round));
        }
    });
    outcomes.lock().unwrap().clone()
}

/// `loom` lets a `SeqCst` load pass over a newer `SeqCst` store to a value that was not stored so,
/// such as the initial one. No real execution does, and it would be a false alarm.
fn write_initial_values(memory: &mut impl Memory) {
    for process in 0..memory.shape().processes {
        memory.write(process, Register::default());
    }
    for coin in 0..memory.shape().coins {
        memory.add(coin, 0);
    }
}

#[test]
fn two_threads_agree_in_every_execution_of_their_first_steps() {
    let outcomes = explore(&[false, true], 12, None);
    assert!(outcomes.contains(&(false, 2)) && outcomes.contains(&(true, 2)), "{outcomes:?}");
}

#[test]
fn two_threads_agree_through_their_coins() {
    let outcomes = explore(&[false, true], 60, Some(5));
    assert!(outcomes.iter().any(|(_, round)| *round >= 3), "{outcomes:?}");
}

#[test]
fn three_threads_agree() {
    let outcomes = explore(&[false, true, true], 30, Some(2));
    assert!(outcomes.contains(&(false, 2)) && outcomes.contains(&(true, 2)), "{outcomes:?}");
}
