//! Whether a replica can take a transaction that a client may have sent elsewhere too.

use std::time::Duration;

use crate::{EpochInfo, PastWindows, Timestamp, replay::Shares};

/// What a client says of a transaction that it sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sending {
    /// When any replica can first have taken it, by this replica's clock.
    pub first_sent: Timestamp,
    /// An earlier attempt may have been taken.
    pub is_retry: bool,
}

impl Sending {
    /// Whether the transaction can be taken with no risk of a second delivery.
    ///
    /// A first attempt is judged too: it may have been held up while its client tried elsewhere. But
    /// not by the block time, which is far ahead once clocks have been set back.
    pub fn is_timely(self, epoch: &EpochInfo, clock: Timestamp, block_time: Timestamp) -> bool {
        let now = if self.is_retry { clock.max(block_time) } else { clock };
        let is_recent = epoch.parameters.replay_window.map(Shares::of).is_none_or(|shares| {
            self.first_sent > now.before(shares.sent_before)
                && self.first_sent < clock.after(shares.sent_after)
        });
        is_recent && !self.may_be_forgotten(epoch, clock)
    }

    /// By an earlier window, which may have been shorter. Under that, a delivery was dated no more
    /// than a quarter of it before the first attempt.
    fn may_be_forgotten(self, epoch: &EpochInfo, clock: Timestamp) -> bool {
        let PastWindows { first_began, forgotten_until, .. } = epoch.past_windows;
        let began = epoch.root.time;
        let margin = Duration::from_micros(began.minus(forgotten_until.0).0 / 4);
        let has_forgotten = first_began.is_some_and(|first| first <= forgotten_until);
        let is_old = has_forgotten && self.first_sent.before(margin) <= forgotten_until;
        is_old && (self.is_retry || began < clock)
    }
}
