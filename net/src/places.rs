//! A limit on connections, at which the connection that has been idle for longest gives way.

use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};
use prometheus_client::metrics::counter::Counter;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// One connection's share of a limit. It is free again once it is dropped.
pub struct Place {
    activity: Mutex<Activity>,
    evicted: CancellationToken,
}

struct Activity {
    calls: usize,
    /// When the last call ended, or else when the connection was admitted.
    idle_since: Instant,
}

/// A call in progress. Its connection does not give way until this is dropped.
pub struct Busy(Arc<Place>);

impl Drop for Busy {
    fn drop(&mut self) {
        let mut activity = self.0.activity.lock();
        activity.calls -= 1;
        activity.idle_since = Instant::now();
    }
}

impl Place {
    pub fn evict(&self) {
        self.evicted.cancel();
    }

    pub(crate) async fn eviction(&self) {
        self.evicted.cancelled().await;
    }

    /// Runs `connection` until it ends or is evicted. Dropping it closes its socket, whatever it
    /// was waiting for.
    pub async fn hold<T>(&self, connection: impl Future<Output = T>) -> Option<T> {
        self.evicted.run_until_cancelled(connection).await
    }

    /// `None` once the connection has been evicted.
    pub(crate) fn begin_call(self: &Arc<Self>) -> Option<Busy> {
        let mut activity = self.activity.lock();
        if self.evicted.is_cancelled() {
            return None;
        }
        activity.calls += 1;
        Some(Busy(self.clone()))
    }

    fn idle_since(&self) -> Option<Instant> {
        let activity = self.activity.lock();
        (activity.calls == 0).then_some(activity.idle_since)
    }

    fn evict_if_idle(&self) {
        let activity = self.activity.lock();
        if activity.calls == 0 {
            self.evict();
        }
    }
}

pub struct Places {
    limit: usize,
    taken: Mutex<Vec<Weak<Place>>>,
    dropped: Counter,
}

impl Places {
    pub fn new(limit: usize, dropped: Counter) -> Self {
        Self { limit, taken: Mutex::default(), dropped }
    }

    /// `None` if every place is busy.
    pub fn admit(&self) -> Option<Arc<Place>> {
        let mut taken = self.make_room()?;
        let activity = Mutex::new(Activity { calls: 0, idle_since: Instant::now() });
        let place = Arc::new(Place { activity, evicted: CancellationToken::new() });
        taken.push(Arc::downgrade(&place));
        Some(place)
    }

    /// Moves `place` here from `others`, and begins a call on it. `None` if every place is busy.
    pub(crate) fn take_over(&self, place: &Arc<Place>, others: &Self) -> Option<Busy> {
        let mut taken = self.make_room()?;
        others.taken.lock().retain(|other| other.as_ptr() != Arc::as_ptr(place));
        taken.push(Arc::downgrade(place));
        place.begin_call()
    }

    /// Returns the list of places once it has room for one more.
    fn make_room(&self) -> Option<MutexGuard<'_, Vec<Weak<Place>>>> {
        let mut taken = self.taken.lock();
        // A call may begin on the chosen connection before it is evicted, and then another goes.
        loop {
            taken.retain(|place| place.upgrade().is_some_and(|it| !it.evicted.is_cancelled()));
            if taken.len() < self.limit {
                return Some(taken);
            }
            self.dropped.inc();
            let places = taken.iter().filter_map(Weak::upgrade);
            let idle = places.filter_map(|place| Some((place.idle_since()?, place)));
            let (_, longest_idle) = idle.min_by_key(|(since, _)| *since)?;
            longest_idle.evict_if_idle();
        }
    }
}
