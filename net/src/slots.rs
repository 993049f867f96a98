//! A limit on connections, at which the connection that has been idle for longest gives way.

use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};
use prometheus_client::metrics::counter::Counter;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// One connection's share of a limit. It is free again once it is dropped.
pub struct ConnectionSlot {
    activity: Mutex<Activity>,
    evicted: CancellationToken,
}

struct Activity {
    calls: usize,
    /// When the last call ended, or else when the connection was admitted.
    idle_since: Instant,
}

/// A call in progress. Its connection does not give way until this is dropped.
pub struct Busy(Arc<ConnectionSlot>);

impl Drop for Busy {
    fn drop(&mut self) {
        let mut activity = self.0.activity.lock();
        activity.calls -= 1;
        activity.idle_since = Instant::now();
    }
}

impl ConnectionSlot {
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

pub struct ConnectionSlots {
    limit: usize,
    taken: Mutex<Vec<Weak<ConnectionSlot>>>,
    dropped: Counter,
}

impl ConnectionSlots {
    pub fn new(limit: usize, dropped: Counter) -> Self {
        Self { limit, taken: Mutex::default(), dropped }
    }

    /// `None` if every slot is busy.
    pub fn admit(&self) -> Option<Arc<ConnectionSlot>> {
        let mut taken = self.free_a_slot()?;
        let activity = Mutex::new(Activity { calls: 0, idle_since: Instant::now() });
        let slot = Arc::new(ConnectionSlot { activity, evicted: CancellationToken::new() });
        taken.push(Arc::downgrade(&slot));
        Some(slot)
    }

    /// Moves `slot` here from `others`, and begins a call on it. `None` if every slot is busy.
    pub(crate) fn take_over(&self, slot: &Arc<ConnectionSlot>, others: &Self) -> Option<Busy> {
        let mut taken = self.free_a_slot()?;
        others.taken.lock().retain(|other| other.as_ptr() != Arc::as_ptr(slot));
        taken.push(Arc::downgrade(slot));
        slot.begin_call()
    }

    /// Returns the list of slots once it can take one more.
    fn free_a_slot(&self) -> Option<MutexGuard<'_, Vec<Weak<ConnectionSlot>>>> {
        let mut taken = self.taken.lock();
        // A call may begin on the chosen connection before it is evicted, and then another goes.
        loop {
            taken.retain(|slot| slot.upgrade().is_some_and(|it| !it.evicted.is_cancelled()));
            if taken.len() < self.limit {
                return Some(taken);
            }
            self.dropped.inc();
            let slots = taken.iter().filter_map(Weak::upgrade);
            let idle = slots.filter_map(|slot| Some((slot.idle_since()?, slot)));
            let (_, longest_idle) = idle.min_by_key(|(since, _)| *since)?;
            longest_idle.evict_if_idle();
        }
    }
}
