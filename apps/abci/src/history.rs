//! What the adapter reads of its replica's chain.

use bytes::Bytes;
use suprabft_application::Fault;
use suprabft_chain::{EpochInfo, Genesis, Header, Height};

/// The delivered blocks, and what the application has made of them.
pub trait History: Send + Sync {
    /// The chain's first genesis, from before any recovery.
    fn origin(&self) -> &Genesis;

    /// The blocks below this height are pruned.
    fn earliest(&self) -> Height;

    fn header(&self, height: Height) -> Result<Header, Fault>;

    /// `likely` saves a read if it is the header's epoch.
    fn epoch_of(&self, header: &Header, likely: Option<EpochInfo>) -> Result<EpochInfo, Fault>;

    fn transactions(&self, height: Height) -> Result<Vec<Bytes>, Fault>;

    /// The application's summary of that block, or nothing if none is on record.
    fn summary(&self, height: Height) -> Result<Bytes, Fault>;
}
