//! The journal: numbered files, called segments, to which each write of the chain is appended.
//!
//! A write is one `frame`. It holds the *payload* of new batches, which stays there for good, and
//! the *changes* to the chain's database, which has no log of its own. So one sync covers a vote
//! and its batches, and a batch is written once.

mod appender;
mod frame;
mod recent;
mod replay;
mod segments;

pub use appender::Appender;
pub use frame::{Cursor, Frame, KeyChanges};
pub use recent::Recent;
pub use replay::{JournalDamage, Replay, replay, verify};
pub use segments::{FOLDER as JOURNAL, Segments};
