//! What the protocol between replicas has gained since release 1.

/// A peer says which of these it knows when it calls, and is sent the messages of no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extension {
    /// Inquiries about batches, and their answers.
    Holdings,
    /// Horizons and replay windows.
    Pruning,
    /// Asking for QCs. A peer without it expects to be sent each one.
    Asking,
    /// Small batches in the lane for votes.
    Piggyback,
    /// The chain parameter `kv_version`.
    SecondKv,
}

impl Extension {
    pub const ALL: [Self; 5] =
        [Self::Holdings, Self::Pruning, Self::Asking, Self::Piggyback, Self::SecondKv];

    /// The key of the call's metadata that announces it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Holdings => "holdings",
            Self::Pruning => "pruning",
            Self::Asking => "asking",
            Self::Piggyback => "piggyback",
            Self::SecondKv => "kv2",
        }
    }
}
