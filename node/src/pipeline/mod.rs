//! The way of a transaction through a replica, from the top of this list to the bottom.
//!
//! 1. [`admission`] sorts a client's transactions into the committed, the refused and the new.
//! 2. [`pending_set`] takes the new ones, within the pool's limit, and remembers who waits for each.
//! 3. [`batcher`] gathers them into a signed batch.
//! 4. [`driver`] runs the protocol, which spreads the batch and in time commits a block with it.
//! 5. [`writer`] syncs what the protocol writes, and hands back the votes that waited for that.
//! 6. [`deliverer`] indexes each synced block, and has the pending set tell those who wait.
//!
//! The application's executor follows the deliverer. The other modules are what lies between the
//! stages: [`backlog`] counts our uncommitted batches, [`inbox`] is the way into the driver,
//! [`job`] the way on to the writer, [`piggyback`] and [`network`] the way out to peers, and
//! [`telemetry`] and [`gauges`] what others may read of it all.
//! Under a replay window, [`expirer`] has the pending set give up what has waited too long.

pub mod admission;
pub mod backlog;
pub mod batcher;
pub mod deliverer;
pub mod driver;
pub mod expirer;
pub mod gauges;
pub mod inbox;
pub mod job;
pub mod network;
pub mod pending_set;
pub mod piggyback;
pub mod telemetry;
pub mod writer;
