//! One module for each family of commands.

pub mod backup;
pub mod bench;
pub mod chain;
pub mod change_review;
pub mod chaos;
pub mod cluster;
pub mod committee;
pub mod hpaxos;
pub mod kv;
pub mod outcome;
pub mod proof;
pub mod query;
pub mod recover;
pub mod replica;
pub mod shared_memory;
pub mod sim;
pub mod submit;
