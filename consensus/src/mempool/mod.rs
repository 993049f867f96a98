//! The mempool: batches and blocks, held, spread and fetched for whichever engine decides on them.
//!
//! `pool` and `tree` say what is here, `wants` what is missing, and `fetcher` whom to ask.
//! `selection` makes a payload, by each author's `reputation`, the peers' `holdings` and what is
//! still `undelivered`. `machine` owns them all, and is the only one that changes them. A driver
//! asks `straggler` whether blocks are still to be had.

mod answer;
mod fetcher;
mod holdings;
mod machine;
mod message;
mod peers;
mod pool;
mod reputation;
mod segment;
mod selection;
mod servers;
mod straggler;
mod tree;
mod undelivered;
mod wants;

pub use answer::answer;
pub use fetcher::Item;
pub use machine::Mempool;
pub use message::Message;
pub use peers::PeerView;
pub use pool::{MAX_OWN_BYTES, MIN_BATCH_CHARGE, TRANSACTION_CHARGE};
pub use straggler::{Claims, Straggler};
pub use undelivered::MAX_UNDELIVERED;
