//! The replay window: for how long a delivered id makes the same id a repeat.
//!
//! All of it follows from block times and the parameters of each epoch, so replicas agree on it
//! whatever they have pruned.

use std::time::Duration;

use suprabft_crypto::struct_codec;

use crate::{Epoch, Timestamp};

/// The date of what was delivered before the chain first had a window.
pub const UNDATED: Timestamp = Timestamp(0);

/// The parts of a window. They add up to all of it, so that if a transaction is taken twice, the
/// first delivery is still remembered at the second.
#[derive(Clone, Copy)]
pub(crate) struct Shares {
    /// A replica takes a transaction that was first sent up to this long before or after its clock.
    pub sent_before: Duration,
    pub sent_after: Duration,
    /// A block delivers a batch that was sealed up to this long before or after its time.
    pub sealed_before: Duration,
    pub sealed_after: Duration,
}

impl Shares {
    pub fn of(window: Duration) -> Self {
        Self {
            sent_before: window / 4,
            sent_after: window / 8,
            sealed_before: window / 2,
            sealed_after: window / 8,
        }
    }
}

/// What earlier windows leave to an epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PastWindows {
    /// When the first began. All that was delivered before counts as delivered then.
    pub(crate) first_began: Option<Timestamp>,
    /// An id that is forgotten stays so, even if the next window is longer.
    pub(crate) forgotten_until: Timestamp,
    /// The last window that has taken full effect, in microseconds.
    in_effect: Option<u64>,
    /// Batches of earlier epochs than this were taken under a longer window, or none.
    shortened_in: Epoch,
    /// A batch that has expired stays so too, since it may have an id that is forgotten.
    expired_until: Timestamp,
}
struct_codec!(PastWindows { first_began, forgotten_until, in_effect, shortened_in, expired_until });

/// The rule for one block. The default is that of a chain which never had a window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplayRule {
    time: Timestamp,
    /// With that of the block's own epoch.
    pub(crate) windows: PastWindows,
    /// A batch must be sealed before this.
    too_late: Option<Timestamp>,
}
struct_codec!(ReplayRule { time, windows, too_late });

impl ReplayRule {
    /// For a block of this `time`, in the `epoch` that `began` then and has this `window`.
    pub(crate) fn new(
        past: PastWindows,
        (epoch, began): (Epoch, Timestamp),
        window: Option<Duration>,
        time: Timestamp,
    ) -> Self {
        let mut windows = past;
        let Some(window) = window else {
            windows.in_effect = None;
            return Self { time, windows, too_late: None };
        };
        let shares = Shares::of(window);
        let micros = window.as_micros() as u64;
        windows.first_began.get_or_insert(began);
        // A shorter window forgets nothing at first, while the batches under way can still commit.
        let is_shorter = past.in_effect.is_none_or(|before| micros < before);
        if !is_shorter || time >= began.after(shares.sealed_before) {
            windows.forgotten_until = past.forgotten_until.max(time.before(window));
            windows.in_effect = Some(micros);
            if is_shorter {
                windows.shortened_in = epoch;
            }
        }
        windows.expired_until = past.expired_until.max(time.before(shares.sealed_before));
        Self { time, windows, too_late: Some(time.after(shares.sealed_after)) }
    }

    /// The block's.
    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// Whether the chain has a window, or ever had one.
    pub fn forgets(&self) -> bool {
        self.windows.first_began.is_some()
    }

    /// The date of what the block delivers.
    pub fn date(&self) -> Timestamp {
        if self.forgets() { self.time } else { UNDATED }
    }

    /// Whether an id that was delivered with this `date` is a repeat in the block.
    pub fn remembers(&self, date: Timestamp) -> bool {
        let Some(first_began) = self.windows.first_began else { return true };
        date.max(first_began) > self.windows.forgotten_until
    }

    /// Whether the block delivers anything of a batch that was `sealed` then, in that `epoch`.
    ///
    /// One that was held up, or is listed again, could bring back a transaction that has been
    /// delivered and forgotten meanwhile. And a block that is dated long before its batch would have
    /// it forgotten too soon.
    pub(crate) fn admits(&self, epoch: Epoch, sealed: Timestamp) -> bool {
        let is_in_time =
            sealed > self.windows.expired_until && self.too_late.is_none_or(|late| sealed < late);
        !self.forgets() || (is_in_time && epoch >= self.windows.shortened_in)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_that_has_expired_stays_so_when_the_window_grows_or_ends() {
        let second = |number| Timestamp(0).after(Duration::from_secs(number));
        let window = Duration::from_secs(40);
        let first = (Epoch(0), second(1));
        let last = ReplayRule::new(PastWindows::default(), first, Some(window), second(100));
        for next in [Some(window), Some(10 * window), None] {
            let rule = ReplayRule::new(last.windows, (Epoch(1), second(100)), next, second(101));
            assert!(!rule.admits(Epoch(0), second(80)), "{next:?}");
            assert!(rule.admits(Epoch(0), second(82)), "{next:?}");
        }
    }
}
