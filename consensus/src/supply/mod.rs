//! The supply: batches and blocks, held, spread and fetched for whichever engine decides on them.
//!
//! `pool` and `tree` say what is here, `wants` what is missing, and `fetcher` whom to ask.
//! `selection` makes a payload, by each author's `standing`, the peers' `holdings` and what is
//! still `undelivered`. `stock` owns them all, and is the only one that changes them. A driver
//! asks `straggler` whether blocks are still to be had.

mod answer;
mod fetcher;
mod holdings;
mod message;
mod peers;
mod pool;
mod segment;
mod selection;
mod servers;
mod standing;
mod stock;
mod straggler;
mod tree;
mod undelivered;
mod wants;

pub use answer::answer;
pub use fetcher::Item;
pub use message::Message;
pub use peers::PeerView;
pub use pool::{MAX_OWN_BYTES, MIN_BATCH_CHARGE, TRANSACTION_CHARGE};
pub use stock::Supply;
pub use straggler::{Claims, Straggler};
pub use undelivered::MAX_UNDELIVERED;
