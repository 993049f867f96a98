//! Making snapshots for peers, and joining from one.
//!
//! A validator's `service` takes requests, its `snapshot_store` keeps a snapshot for each peer that
//! wants one, and `maker` writes it. A replica's `joiner` finds that it needs one, `negotiation`
//! gets a weak quorum to sign one, `download` puts its chunks into `staging`, and the next start
//! has `install` put it in place.

mod download;
mod install;
mod joiner;
mod maker;
mod negotiation;
mod service;
mod snapshot_store;
mod sources;
mod stage;
mod staging;

pub use install::Installer;
pub use joiner::Joiner;
pub use maker::Maker;
pub use service::{SNAPSHOT_THREADS, routes};
pub use snapshot_store::SnapshotStore;
pub use sources::Sources;
pub use stage::Joining;
pub use staging::Staging;
