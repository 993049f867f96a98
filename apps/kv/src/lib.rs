//! The key-value store, which is the default application.
//!
//! The requests and answers are shared by the replica and the client. The feature `store` adds the
//! rules that execute them, and the state in RocksDB.
//!
//! This crate is internal to suprabft. `suprabft_client::kv` exports the items that are stable.

mod requests;
#[cfg(feature = "store")]
pub mod store;

pub use requests::{
    Answer, Changes, Command, Condition, Entry, MAX_KEY_BYTES, MAX_PAGE_ENTRIES, MAX_VALUE_BYTES,
    NO_STORE, Operation, Page, Reply, Request, Txn, answer, is_legacy, json,
};
pub use suprabft_application::Change;
