//! An application in another process, which speaks ABCI 2.0. `docs/abci.md` says how each call maps.

mod adapter;
mod connection;
mod handshake;
mod messages;
mod session;
mod snapshots;

pub use adapter::Abci;
pub use handshake::attach;
