//! Agreeing on what blocks have done. It runs behind the engine, and no vote waits for it.
//!
//! [`Speculation`] says which blocks to execute before they commit. The [`Certifier`] signs results,
//! and gathers certificates for them. `docs/results.md` has the rules.

mod certifier;
mod message;
mod signatures;
mod speculation;

pub use certifier::{Certifier, Dispute, Effects, OwnResults, Report, TICK};
pub use message::Message;
pub use speculation::{Speculation, Step};
