//! Snapshots: all that a replica needs in place of the blocks up to some height.
//!
//! Each validator cuts the remembered ids and the application's state into `chunks`, and signs their
//! `manifest`. A joiner trusts a weak quorum of such `offers`, and then makes an `installation`.

mod chunks;
mod installation;
mod manifest;
mod offers;

pub use chunks::{Chunker, MAX_ITEM_BYTES, items_in};
pub use installation::{Installation, Snapshot};
pub use manifest::{Manifest, SnapshotOffer};
pub use offers::Offers;
