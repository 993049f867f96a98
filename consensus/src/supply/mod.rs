//! The supply of batches and blocks.

pub mod fetcher;
pub mod peers;
pub mod pool;
pub mod tree;
