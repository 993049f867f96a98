//! The trust checker and the rules, without a network.

mod cast;
mod damage;
mod forgeries;
mod model;
mod simulation;
mod stage;
mod stories;
mod trust;
