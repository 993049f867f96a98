//! How much faulty validators can slow the others: each attack, beside the same run without them.

mod catalogue;
mod contest;
mod trial;

pub use contest::{AttackResult, attack_names, defended_names, run_attacks};
