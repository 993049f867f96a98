//! Where each transaction was delivered.
//!
//! Ids are random, and putting them into RocksDB one by one would cost more than all else that a
//! transaction needs. So new ones gather in a `layer`, and go to disk sorted, in one piece, with the
//! height that they reach. A restart delivers the blocks above that height again.

mod bloom_filter;
mod bloom_filters;
mod cache;
mod duplicate_free;
mod entries;
mod export;
mod generations;
mod layer;
mod positions;
mod preview;

pub use export::RememberedIds;
pub use positions::Index;
pub use preview::Preview;
