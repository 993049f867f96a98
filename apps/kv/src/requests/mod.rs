//! What the key-value store is asked and what it answers, as encodings and as JSON. The replica and
//! the client share these.

mod changes;
mod command;
pub mod json;
mod legacy;
mod request;
mod txn;

pub use changes::Changes;
pub use command::{Command, MAX_KEY_BYTES, MAX_VALUE_BYTES};
pub use legacy::{Reply, is_legacy};
pub use request::{NO_STORE, Request, answer};
pub use txn::{Answer, Condition, Entry, MAX_PAGE_ENTRIES, Operation, Page, Txn};
