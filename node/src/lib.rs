//! The replica daemon: it runs the protocol against real peers, disk, timers and clients.
//!
//! To replicate a program of your own, implement [`Application`] and give it to a [`Node`].
//!
//! ```no_run
//! suprabft_node::Node::new("/var/lib/suprabft").run()?;
//! # Ok::<(), suprabft_node::Error>(())
//! ```

mod api;
mod app;
mod chain;
mod daemon;
mod error;
mod fairness;
mod maintenance;
mod node;
mod observe;
mod peers;
mod pipeline;
mod results;
mod retention;
mod runtime;
mod setup;
mod snapshots;
mod stored;

pub use bytes::Bytes;
pub use error::Error;
pub use node::Node;
pub use suprabft_application::{
    Application, Block, Change, Fault, NoAnswer, Outcome, State, Transaction,
};

/// For the `suprabft` binary and its tests.
#[doc(hidden)]
pub mod internal {
    pub use suprabft_net::Identity;

    pub use crate::{
        error::DRAINING,
        maintenance::{
            adopt::{Adopter, GivenUp},
            backup::back_up,
            copy::{Verified, verify_backup},
            restore::{Restored, restore},
            salvage::{Offer, salvage},
        },
        node::Options,
        observe::{AWAITING_SNAPSHOT, CATCHING_UP},
        peers::{Lane, PROTOCOL_NUMBER},
        pipeline::piggyback::PIGGYBACK_BYTES,
        setup::{
            amounts::{Retain, Size},
            config::{Config, LogFormat, Peer},
            home::Home,
            log::{flush as flush_log, start as start_log},
        },
    };
}
