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
mod backup;
mod chain;
mod config;
mod daemon;
mod data_watch;
mod diagnosis;
mod driver;
mod error;
mod grpc;
mod home;
mod http;
mod intake;
mod listener;
mod log;
mod monitor;
mod net;
mod parts;
mod recovery;
mod reload;
mod shared;
mod signals;
mod socket;
mod system;
mod variables;
mod watermark;
mod writer;

pub use app::{Application, Fault};
pub use daemon::Node;
pub use error::Error;
pub use suprabft_client::{Block, Bytes, Outcome, Transaction};

/// For the `suprabft` binary and its tests.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        backup::back_up,
        config::{Config, Peer},
        daemon::Options,
        diagnosis::DRAINING,
        home::Home,
        net::{Identity, Lane},
    };
}
