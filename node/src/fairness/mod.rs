//! Making a client that asks for much wait, so that the others need not.
//!
//! A client is one connection. It is *light* while it submits little, and *heavy* otherwise. Heavy
//! clients run at full speed while nobody else is there, and slow down while a light one is.
//!
//! - [`account`] is what is known of one connection.
//! - [`contention`] tells whether a light client is active, here or at another replica.
//! - [`throttle`] spaces out the submissions of heavy clients, at the rate that [`bulk_rate`] finds.
//! - [`meter`] makes a connection rest after a costly read.
//!
//! Nothing here changes what a transaction does, so replicas need not agree on any of it.

mod account;
mod bulk_rate;
mod contention;
mod meter;
mod throttle;

pub use account::Account;
pub use contention::Contention;
pub use meter::{Meter, ReadKind, Readers, cpu_time};
pub use throttle::{Cost, Tariff, Throttle};
