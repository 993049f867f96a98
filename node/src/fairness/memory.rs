//! Bounding the memory of clients' requests, and of the answers that they have not yet read.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use suprabft_net::listener::ConnectionSlot;
use tokio::time::Instant;

const TOTAL_BYTES: usize = 128 << 20;
const CONNECTION_BYTES: usize = 32 << 20;
/// This much of the total is only for connections that hold little, so that light clients get in.
const RESERVED_BYTES: usize = 32 << 20;
const LITTLE_BYTES: usize = 128 << 10;
/// An answer that is unread for longer costs its client the connection, if the memory is needed.
const LONGEST_UNREAD: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Budget(Mutex<State>);

#[derive(Default)]
struct State {
    used: usize,
    /// The large answers, by number and so from the oldest on.
    unread: BTreeMap<u64, (Instant, Weak<ConnectionSlot>)>,
    next_number: u64,
}

/// One connection's part of the budget.
pub struct Allowance {
    budget: Arc<Budget>,
    connection: Weak<ConnectionSlot>,
    /// It changes only under the budget's lock.
    used: AtomicUsize,
}

impl Allowance {
    pub fn new(budget: Arc<Budget>, connection: Weak<ConnectionSlot>) -> Arc<Self> {
        Arc::new(Self { budget, connection, used: AtomicUsize::new(0) })
    }

    /// `None` if there is no capacity for it now.
    pub fn charge(self: &Arc<Self>, bytes: usize) -> Option<Charge> {
        let mut charge = Charge { allowance: self.clone(), bytes: 0, unread: None };
        charge.grow(bytes).then_some(charge)
    }
}

/// Bytes of the budget. They are free again once it is dropped.
pub struct Charge {
    allowance: Arc<Allowance>,
    bytes: usize,
    /// Its number among the unread answers.
    unread: Option<u64>,
}

impl Charge {
    /// Returns whether there was capacity for so many more bytes.
    pub fn grow(&mut self, bytes: usize) -> bool {
        let Allowance { budget, used, .. } = &*self.allowance;
        let mut state = budget.0.lock();
        let own = used.load(Relaxed) + bytes;
        if own > CONNECTION_BYTES {
            return false;
        }
        let limit = if own <= LITTLE_BYTES { TOTAL_BYTES } else { TOTAL_BYTES - RESERVED_BYTES };
        if state.used + bytes > limit {
            state.evict_abandoned(Instant::now());
            return false;
        }
        state.used += bytes;
        used.store(own, Relaxed);
        self.bytes += bytes;
        true
    }

    /// The answer now waits for its client, and has turned out to take so many bytes once encoded.
    pub fn await_reading(&mut self, bytes: usize) {
        let Allowance { budget, used, connection } = &*self.allowance;
        let mut state = budget.0.lock();
        let more = bytes.saturating_sub(self.bytes);
        state.used += more;
        used.fetch_add(more, Relaxed);
        self.bytes += more;
        if self.unread.is_none() {
            let number = state.next_number;
            state.next_number += 1;
            state.unread.insert(number, (Instant::now(), connection.clone()));
            self.unread = Some(number);
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let mut state = self.allowance.budget.0.lock();
        state.used -= self.bytes;
        self.allowance.used.fetch_sub(self.bytes, Relaxed);
        if let Some(number) = self.unread {
            state.unread.remove(&number);
        }
    }
}

impl State {
    fn evict_abandoned(&mut self, now: Instant) {
        while let Some(oldest) = self.unread.first_entry()
            && now - oldest.get().0 > LONGEST_UNREAD
        {
            if let Some(connection) = oldest.remove().1.upgrade() {
                connection.evict();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{
        iter,
        sync::{Arc, Weak},
    };

    use futures::FutureExt;
    use suprabft_net::listener::ConnectionSlots;
    use tokio::time::Instant;

    use super::{Allowance, Budget, LITTLE_BYTES, LONGEST_UNREAD};

    #[test]
    fn connections_that_hold_much_leave_room_for_one_that_holds_little() {
        let budget = Arc::new(Budget::default());
        let connection = || Allowance::new(budget.clone(), Weak::new());
        let fill = |allowance: Arc<Allowance>| iter::from_fn(move || allowance.charge(1 << 20));
        let held = [(); 4].map(|()| Vec::from_iter(fill(connection())));
        assert_eq!(held.each_ref().map(Vec::len), [32, 32, 32, 0]);
        assert!(connection().charge(LITTLE_BYTES).is_some());
        drop(held);
        assert_eq!(budget.0.lock().used, 0);
    }

    #[test]
    fn only_a_connection_with_a_long_unread_answer_is_evicted() {
        let budget = Arc::new(Budget::default());
        let limit = ConnectionSlots::new(2, Default::default());
        let slots = [(); 2].map(|()| limit.admit().unwrap());
        let [_unread, read] = slots.each_ref().map(|slot| {
            let allowance = Allowance::new(budget.clone(), Arc::downgrade(slot));
            let mut charge = allowance.charge(1).unwrap();
            charge.await_reading(1 << 20);
            charge
        });
        drop(read);
        let evicted_after = |time| {
            budget.0.lock().evict_abandoned(Instant::now() + time);
            slots
                .each_ref()
                .map(|slot| slot.hold(std::future::pending::<()>()).now_or_never().is_some())
        };
        assert_eq!(evicted_after(LONGEST_UNREAD / 2), [false, false]);
        assert_eq!(evicted_after(LONGEST_UNREAD * 2), [true, false]);
    }
}
