//! Answering one peer's requests, no faster than it takes the answers.
//!
//! A peer that is slow, or on a slow link, asks again and again for what it is about to get. Each
//! further copy would slow it more, until it got nothing but copies. So nothing waits here twice,
//! and no batch is sent that is already on its way.

use std::{collections::VecDeque, sync::Arc};

use foldhash::HashSet;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use suprabft_chain::BatchDigest;
use suprabft_consensus::{
    Request,
    supply::{
        Item, {self},
    },
};
use tokio::sync::Notify;

use super::{
    Lane, Link, envelope,
    queue::{
        Queue, {self},
    },
};
use crate::shared::Shared;

/// Room for the batches of a few full proposals.
const WAITING_ITEMS: usize = 4096;
/// Answers are read from disk only while less than this waits to be sent.
const UNSENT_BYTES: usize = 4 << 20;
/// Small answers share a turn on a blocking thread, since getting one may take longer than a read.
const ITEMS_PER_TURN: usize = 256;
const BYTES_PER_TURN: usize = 1 << 20;

fn batch_in(item: Item) -> Option<BatchDigest> {
    match item {
        Item::Batch(digest) => Some(digest),
        Item::Block(_) | Item::Segment(_) => None,
    }
}

fn is_on_the_way(item: Item, queue: &Queue) -> bool {
    batch_in(item).is_some_and(|digest| queue.is_on_the_way(&digest))
}

#[derive(Default)]
struct Waiting {
    in_order: VecDeque<Item>,
    items: HashSet<Item>,
}

pub struct Requests {
    waiting: Mutex<Waiting>,
    arrived: Notify,
    dropped: Counter,
}

impl Requests {
    pub fn new(dropped: Counter) -> Self {
        Self { waiting: Mutex::default(), arrived: Notify::new(), dropped }
    }

    /// `queue` is where the answers go. What finds no room must be asked for again.
    pub fn add(&self, request: Request, queue: &Queue) {
        let mut waiting = self.waiting.lock();
        for item in Item::all_in(request) {
            if waiting.items.contains(&item) || is_on_the_way(item, queue) {
                continue;
            }
            if waiting.items.len() == WAITING_ITEMS {
                self.dropped.inc();
                break;
            }
            waiting.items.insert(item);
            waiting.in_order.push_back(item);
        }
        self.arrived.notify_one();
    }

    fn first(&self) -> Option<Item> {
        self.waiting.lock().in_order.front().copied()
    }

    fn remove_first(&self) {
        let mut waiting = self.waiting.lock();
        if let Some(item) = waiting.in_order.pop_front() {
            waiting.items.remove(&item);
        }
    }
}

pub async fn answer(shared: Arc<Shared>, link: Arc<Link>) {
    let (requests, queue) = (&link.requests, &link.queues[Lane::Bulk as usize]);
    loop {
        while requests.first().is_none() {
            requests.arrived.notified().await;
        }
        if !queue.drained_to(UNSENT_BYTES).await {
            *requests.waiting.lock() = Waiting::default();
            continue;
        }
        let link = link.clone();
        if let Err(error) = shared.aside(move |shared| answer_some(shared, &link)).await {
            return shared.fail(error);
        }
    }
}

fn answer_some(shared: &Shared, link: &Link) -> suprabft_storage::Result<()> {
    let (requests, queue) = (&link.requests, &link.queues[Lane::Bulk as usize]);
    let mut bytes = 0;
    for _ in 0..ITEMS_PER_TURN {
        let Some(item) = requests.first().filter(|_| bytes < BYTES_PER_TURN) else { break };
        if !is_on_the_way(item, queue)
            && let Some(message) = supply::answer(&shared.chain.store, item)?
        {
            let answer = envelope(&message.into());
            bytes += queue::size(&answer);
            queue.push(&[answer], batch_in(item));
        }
        // Only now, so that there is no moment at which it is neither waiting nor on its way.
        requests.remove_first();
    }
    Ok(())
}
