//! An application in another process, which speaks ABCI 2.0. `docs/abci.md` says how each call maps.
//!
//! This crate is internal to suprabft.
#![doc(hidden)]

/// Returns a formatted message as a `Fault`.
macro_rules! bail {
    ($($message:tt)*) => { return Err(format!($($message)*).into()) };
}

mod adapter;
mod connection;
mod handshake;
mod history;
mod messages;
mod session;
mod snapshots;

pub use adapter::Abci;
pub use handshake::attach;
pub use history::History;
