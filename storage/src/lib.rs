//! A replica's data, in RocksDB and a journal.
//!
//! The [`Store`] holds what consensus writes and syncs. The [`Index`] holds only what can be worked
//! out from that, in a database of its own, so that no vote waits for it.
//!
//! This crate is internal to suprabft. The format on disk is stable; its functions are not.
#![doc(hidden)]

mod blobs;
mod check;
mod database;
mod delivered;
mod derived;
mod error;
mod format;
mod frozen;
mod index;
mod journal;
mod lock;
mod presence;
mod results;
mod store;
mod waiters;
mod wal;

pub use blobs::BlobCollection;
pub use check::{Checked, check, check_chain};
pub use database::{Database, MAX_OPEN_FILES, key};
pub use delivered::DeliveredBlock;
pub use error::{Error, Result};
pub use frozen::yield_to_others;
pub use index::{Index, Preview, RememberedIds};
pub use journal::{JOURNAL, JournalDamage};
pub use presence::Presence;
pub use results::{BlockResults, Results, StoredHeader, StoredOutcome};
pub use store::{BatchSummary, SegmentLimits, Store, StoreWatch};
pub use suprabft_chain::Position;
pub use waiters::Waiters;
pub use wal::LogDamage;
