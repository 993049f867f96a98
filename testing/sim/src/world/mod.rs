//! The simulator's driver: it carries each arrival to its node, and each effect to the agenda.

mod admission;
mod course;
mod results;
mod sending;
mod state;
mod turns;

pub use state::{Traffic, World};
