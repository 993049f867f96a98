//! Telling whether heavy work is being done beside a light client.
//!
//! A light client of another replica shows as an author whose batches in the chain are few and small.

use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use suprabft_crypto::PublicKey;
use tokio::time::Instant;

/// A light client submits no more than this, with what its transactions read.
const LIGHT_BYTES_PER_SECOND: f64 = (256 << 10) as f64;
const LIGHT_BURST_BYTES: f64 = (128 << 10) as f64;
/// A light client counts as active for this long after its last transaction.
const ACTIVE_FOR: Duration = Duration::from_secs(3);
/// Heavy work that has paused for this long begins afresh, at full speed.
const HEAVY_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Connection(u64),
    Author(PublicKey),
}

/// How much one source has submitted of late, as a leaky bucket.
#[derive(Default)]
pub(super) struct Volume {
    bytes: f64,
    updated: Option<Instant>,
}

impl Volume {
    /// Returns whether the source is still light.
    pub fn add(&mut self, bytes: usize, now: Instant) -> bool {
        let elapsed = self.updated.map_or(Duration::ZERO, |at| now - at);
        let left = (self.bytes - LIGHT_BYTES_PER_SECOND * elapsed.as_secs_f64()).max(0.0);
        // The cap lets a source become light again soon after a flood.
        self.bytes = (left + bytes as f64).min(4.0 * LIGHT_BURST_BYTES);
        self.updated = Some(now);
        self.bytes <= LIGHT_BURST_BYTES
    }
}

#[derive(Default)]
pub struct Contention(Mutex<State>);

#[derive(Default)]
struct State {
    /// The latest light transaction.
    light: Option<(Source, Instant)>,
    /// When the present stretch of heavy work began, and when it was last seen.
    heavy: Option<(Instant, Instant)>,
    authors: HashMap<PublicKey, Volume>,
}

impl Contention {
    /// Every flood begins with a few light transactions, so a source that turns heavy is forgotten.
    pub(super) fn note(&self, source: Source, is_light: bool, now: Instant) {
        let light = &mut self.0.lock().light;
        if is_light {
            *light = Some((source, now));
        } else {
            light.take_if(|(latest, _)| *latest == source);
        }
    }

    /// Another replica's batch has been executed.
    pub(super) fn note_batch(&self, author: PublicKey, bytes: usize, now: Instant) {
        let is_light = self.0.lock().authors.entry(author).or_default().add(bytes, now);
        self.note(Source::Author(author), is_light, now);
    }

    /// Call for each piece of heavy work. A light client that left before that work began is no
    /// reason to slow it.
    pub(super) fn must_yield(&self, now: Instant) -> bool {
        let mut state = self.0.lock();
        let began = match state.heavy {
            Some((began, last_seen)) if now - last_seen < HEAVY_PAUSE => began,
            _ => now,
        };
        state.heavy = Some((began, now));
        state.light.is_some_and(|(_, at)| at > began && now - at < ACTIVE_FOR)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use suprabft_crypto::PublicKey;
    use tokio::time::Instant;

    use super::Contention;

    #[test]
    fn heavy_work_yields_only_while_a_light_author_is_active_beside_it() {
        let (contention, start) = (Contention::default(), Instant::now());
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        let [light, flooding] = [1, 2].map(|byte| PublicKey([byte; 32]));
        contention.note_batch(light, 500, at(0));
        assert!(!contention.must_yield(at(10)), "it had left before the work began");

        contention.note_batch(flooding, 500, at(20));
        contention.note_batch(flooding, 1 << 20, at(30));
        assert!(!contention.must_yield(at(40)), "it was the start of a flood");

        contention.note_batch(light, 500, at(50));
        contention.note_batch(flooding, 1 << 20, at(60));
        let yields = [1000, 2000, 3000, 4000].map(|time| contention.must_yield(at(time)));
        assert_eq!(yields, [true, true, true, false]);
    }
}
