//! What one peer has asked for, and has yet to be sent.
//!
//! A peer that is slow, or on a slow link, asks again and again for what it is about to get. Each
//! further copy would slow it more, until it got nothing but copies. So nothing waits here twice,
//! and no batch is sent that is already on its way.

use hashlink::LinkedHashSet;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use suprabft_chain::BatchDigest;
use suprabft_consensus::{Request, mempool::Item};
use tokio::sync::Notify;

use super::queue::Queue;

/// Capacity for the batches of a few full proposals.
const WAITING_ITEMS: usize = 4096;

pub fn batch_in(item: Item) -> Option<BatchDigest> {
    match item {
        Item::Batch(digest) => Some(digest),
        Item::Block(_) | Item::Segment(_) => None,
    }
}

pub fn is_on_the_way(item: Item, queue: &Queue) -> bool {
    batch_in(item).is_some_and(|digest| queue.is_on_the_way(&digest))
}

pub struct Requests {
    waiting: Mutex<LinkedHashSet<Item>>,
    arrived: Notify,
    dropped: Counter,
}

impl Requests {
    pub fn new(dropped: Counter) -> Self {
        Self { waiting: Mutex::default(), arrived: Notify::new(), dropped }
    }

    /// `queue` is where the answers go. What finds no capacity must be asked for again.
    pub fn add(&self, request: Request, queue: &Queue) {
        let mut waiting = self.waiting.lock();
        for item in Item::all_in(request) {
            if waiting.contains(&item) || is_on_the_way(item, queue) {
                continue;
            }
            if waiting.len() == WAITING_ITEMS {
                self.dropped.inc();
                break;
            }
            waiting.insert(item);
        }
        self.arrived.notify_one();
    }

    pub async fn until_any(&self) {
        while self.first().is_none() {
            self.arrived.notified().await;
        }
    }

    pub fn clear(&self) {
        *self.waiting.lock() = LinkedHashSet::new();
    }

    pub fn first(&self) -> Option<Item> {
        self.waiting.lock().front().copied()
    }

    pub fn remove_first(&self) {
        self.waiting.lock().pop_front();
    }
}
