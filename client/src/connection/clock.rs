//! Telling a replica when a transaction was first sent, by its own clock.
//!
//! On a chain with a replay window it refuses one that is old, since an earlier delivery could be
//! forgotten before this one commits. It then says what its clock shows.

use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use suprabft_proto::{Sending, untimely};

/// Two readings of one offset differ by about this much, as their answers take time.
const NOISE_MICROS: u64 = 100_000;

#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub instant: Instant,
    /// Microseconds since 1970.
    wall: u64,
}

impl Moment {
    pub fn now() -> Self {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        Self { instant: Instant::now(), wall }
    }
}

/// How far a replica's clock is ahead of ours, modulo 2⁶⁴, and when that was learned.
#[derive(Default)]
pub(crate) struct ClockOffset(Mutex<Option<(u64, Instant)>>);

impl ClockOffset {
    /// An offset that was learned later is not applied. The clocks may have jumped in between, and
    /// the replica must see that.
    pub fn sending(&self, first_sent: Moment, is_retry: bool) -> Sending {
        let known = self.0.lock().filter(|(_, learned)| *learned <= first_sent.instant);
        let offset = known.map_or(0, |(offset, _)| offset);
        Sending { first_sent: first_sent.wall.wrapping_add(offset), is_retry }
    }

    /// If the call was refused as untimely, returns the number from which on nothing was taken.
    pub fn learn(&self, refusal: &tonic::Status) -> Option<u64> {
        let number = |name| refusal.metadata().get(name)?.to_str().ok()?.parse::<u64>().ok();
        let now = Moment::now();
        let offset = number(untimely::CLOCK)?.wrapping_sub(now.wall);
        let mut known = self.0.lock();
        // Unless it has changed, it goes on to hold for what was sent before.
        if known
            .is_none_or(|(old, _)| (old.wrapping_sub(offset) as i64).unsigned_abs() > NOISE_MICROS)
        {
            *known = Some((offset, now.instant));
        }
        number(untimely::UNTAKEN)
    }
}
