//! The storage by itself, on blocks and on damage that no honest cluster makes.

mod delivery;
mod interruptions;
mod journal;
mod pruning;
mod support;
