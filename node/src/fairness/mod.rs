//! Making a client that asks for much wait, so that the others need not.
//!
//! A client is one connection. It is *light* while it submits little, and *heavy* otherwise. Heavy
//! clients run at full speed while nobody else is there, and slow down while a light one is.
//!
//! - [`account`] is what is known of one connection.
//! - [`contention`] tells whether a light client is active, here or at another replica.
//! - [`throttle`] spaces out the submissions of heavy clients, by what [`execution_time`] measures and
//!   at the rate that [`bulk_rate`] finds.
//! - [`reads`] runs each read in its connection's turn, and [`turns`] makes it rest after a costly one.
//! - [`memory`] bounds the requests under way, and the answers that are not yet read.
//!
//! Nothing here changes what a transaction does, so replicas need not agree on any of it.

mod account;
mod bulk_rate;
mod contention;
mod execution_time;
mod memory;
mod reads;
mod throttle;
mod turns;

pub use account::{Account, ClientCall};
pub use contention::Contention;
pub use memory::{Allowance, Budget, Charge};
pub use reads::ClientReads;
pub use throttle::{Cost, Tariff, Throttle};
pub use turns::{ReadKind, Readers};
