//! The way out to peers.

use suprabft_consensus::{Message, Request, To};
use suprabft_crypto::PublicKey;

/// No call waits, and any message may be lost.
pub trait Network: Send + Sync {
    fn send(&self, to: To, message: &Message);

    /// Sends votes to every peer at one stroke, so that they leave in one packet. A small `batch`
    /// leaves in it too, for each peer that takes it so.
    fn broadcast(&self, votes: &[Message], batch: Option<&Message>);

    /// Has `request` answered from the disk.
    fn answer(&self, peer: &PublicKey, request: Request);
}
