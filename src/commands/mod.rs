//! One module for each family of commands.

pub mod bench;
pub mod chain;
pub mod chaos;
pub mod cluster;
pub mod committee;
pub mod kv;
pub mod proof;
pub mod replica;
pub mod sim;
pub mod submit;
