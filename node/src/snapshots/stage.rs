//! How far a replica has got with joining from a snapshot.

use suprabft_chain::Height;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Joining {
    NotNeeded,
    /// The application cannot be restored from one. Peers have pruned the blocks below this height.
    Unsupported(Height),
    /// With what stood in the way last time, if anything has.
    Asking(Option<String>),
    Fetching {
        height: Height,
        fetched: usize,
        chunks: usize,
    },
}
