//! The two connections to each peer, so that no vote waits behind a large batch.

use std::time::Duration;

use suprabft_consensus::Message;

pub const PING_INTERVAL: Duration = Duration::from_millis(500);
/// A connection on which no byte arrives for this long is replaced.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Votes,
    Bulk,
}

impl Lane {
    pub(super) const ALL: [Self; 2] = [Self::Votes, Self::Bulk];

    pub fn of(message: &Message) -> Self {
        if message.is_bulk() { Self::Bulk } else { Self::Votes }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Votes => "votes",
            Self::Bulk => "bulk",
        }
    }

    pub(super) fn max_message_bytes(self) -> usize {
        match self {
            Self::Votes => 256 << 10,
            Self::Bulk => 8 << 20,
        }
    }
}
