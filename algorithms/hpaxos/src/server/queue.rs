//! What waits to be sent to one peer. Any of it may be dropped, since each ballot starts afresh.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

const MAX_BYTES: usize = 16 << 20;

pub struct Queue {
    /// No receiver would want a message after this long.
    lifetime: Duration,
    waiting: Mutex<Waiting>,
    pushed: Notify,
}

#[derive(Default)]
struct Waiting {
    /// Each with the time at which it expires.
    messages: VecDeque<(Instant, Bytes)>,
    bytes: usize,
}

impl Waiting {
    fn pop(&mut self) -> Option<(Instant, Bytes)> {
        let (expiry, message) = self.messages.pop_front()?;
        self.bytes -= message.len();
        Some((expiry, message))
    }

    fn drop_stale(&mut self) {
        let now = Instant::now();
        while self.bytes > MAX_BYTES || self.messages.front().is_some_and(|(end, _)| *end <= now) {
            self.pop();
        }
    }
}

impl Queue {
    pub fn new(lifetime: Duration) -> Self {
        Self { lifetime, waiting: Mutex::default(), pushed: Notify::new() }
    }

    pub fn push(&self, message: Bytes) {
        let mut waiting = self.waiting.lock();
        waiting.bytes += message.len();
        waiting.messages.push_back((Instant::now() + self.lifetime, message));
        waiting.drop_stale();
        self.pushed.notify_waiters();
    }

    pub async fn pop(&self) -> Bytes {
        loop {
            let pushed = self.pushed.notified();
            if let Some(message) = self.try_pop() {
                return message;
            }
            pushed.await;
        }
    }

    fn try_pop(&self) -> Option<Bytes> {
        let mut waiting = self.waiting.lock();
        waiting.drop_stale();
        waiting.pop().map(|(_, message)| message)
    }
}

#[cfg(test)]
mod tests {
    use super::{Bytes, Duration, MAX_BYTES, Queue};

    #[test]
    fn the_oldest_make_way_and_none_outlives_its_time() {
        let queue = Queue::new(Duration::from_secs(3600));
        for fill in 0..5 {
            queue.push(vec![fill; MAX_BYTES / 2].into());
        }
        let left: Vec<_> = std::iter::from_fn(|| queue.try_pop()).map(|it| it[0]).collect();
        assert_eq!(left, [3, 4]);

        let queue = Queue::new(Duration::ZERO);
        queue.push(Bytes::from("late"));
        assert_eq!(queue.try_pop(), None);
    }
}
