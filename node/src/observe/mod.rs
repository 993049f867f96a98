//! What a replica says about itself: its status, metrics, checks and explorer.
//!
//! All of it only reads what the other parts publish.

mod calls;
mod counters;
mod diagnosis;
mod explorer;
mod inspector;
mod metrics;
pub mod monitor;
mod port;
mod results;
mod slow;
mod snapshot;
mod status;

pub use calls::{CallMetrics, Method};
pub use counters::Counters;
pub use diagnosis::{AWAITING_SNAPSHOT, CATCHING_UP, problem};
pub use explorer::Audience;
pub use inspector::Inspector;
pub use port::serve;
pub use status::status;
