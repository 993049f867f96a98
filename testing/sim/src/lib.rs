//! Runs the real `consensus` crate on a simulated clock, network and disk. One seed gives one run.
//!
//! A [`World`] carries out [`Action`]s while an oracle watches. [`run_seed`] draws the actions at
//! random, and a [`Campaign`] does that for many seeds. [`run_attacks`] measures how much faulty
//! validators can slow the others.
//!
//! This crate is internal to suprabft; use it through `suprabft sim`.
#![doc(hidden)]

mod action;
mod agenda;
mod attacks;
mod behaviour;
mod byzantine;
mod campaign;
mod checker;
mod coverage;
mod disaster;
mod disk;
mod flaws;
mod forger;
mod joining;
mod ledger;
mod meter;
mod moonshot;
mod mutator;
mod network;
mod node;
mod oracle;
mod pactus;
mod process;
mod recovery;
mod results;
mod retries;
mod sabotage;
mod scale;
mod scenario;
mod scheme;
mod setup;
mod trace;
mod world;

pub use action::{Action, Load, Stop};
pub use attacks::{AttackResult, attack_names, defended_names, run_attacks};
pub use behaviour::Behaviour;
pub use campaign::{Campaign, Failure};
pub use network::Weather;
pub use pactus::{Arsenal, Forgery};
pub use recovery::{Agreement, recover};
pub use sabotage::Tactic;
pub use scale::{Cost, cost_per_block};
pub use scenario::{RunResult, Runs};
pub use scheme::keys;
pub use setup::Setup;
pub use trace::Entry;
pub use world::World;
