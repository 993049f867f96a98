//! The storage by itself, on blocks and on damage that no honest cluster makes.

mod delivery;
mod interruptions;
mod journal;
mod opening;
mod pruning;
mod results;
mod support;
