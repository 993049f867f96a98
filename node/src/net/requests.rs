//! Answering one peer's requests, no faster than it takes the answers.
//!
//! A peer that is slow, or on a slow link, asks again and again for what it is about to get. Each
//! further copy would slow it more, until it got nothing but copies. So nothing waits here twice,
//! and no batch is sent that is already on its way.

use std::{collections::VecDeque, sync::Arc};

use foldhash::HashSet;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use suprabft_consensus::{Archive, BatchDigest, BlockDigest, Height, Request};
use tokio::sync::Notify;

use super::{
    Lane, Link, envelope,
    queue::{self, Queue},
};
use crate::shared::Shared;

/// Room for the batches of a few full proposals.
const WAITING_ITEMS: usize = 4096;
/// Answers are read from disk only while less than this waits to be sent.
const UNSENT_BYTES: usize = 4 << 20;
/// Small answers share a turn on a blocking thread, since getting one may take longer than a read.
const ITEMS_PER_TURN: usize = 256;
const BYTES_PER_TURN: usize = 1 << 20;

/// What one message answers.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Item {
    Batch(BatchDigest),
    Block(BlockDigest),
    Segment(Height),
}

impl Item {
    fn all_in(request: Request) -> Vec<Self> {
        match request {
            Request::Batches(digests) => digests.into_iter().map(Self::Batch).collect(),
            Request::Block(digest) => vec![Self::Block(digest)],
            Request::Segment(from) => vec![Self::Segment(from)],
        }
    }

    fn request(self) -> Request {
        match self {
            Self::Batch(digest) => Request::Batches(vec![digest]),
            Self::Block(digest) => Request::Block(digest),
            Self::Segment(from) => Request::Segment(from),
        }
    }

    fn batch(self) -> Option<BatchDigest> {
        match self {
            Self::Batch(digest) => Some(digest),
            Self::Block(_) | Self::Segment(_) => None,
        }
    }

    fn is_on_the_way(self, queue: &Queue) -> bool {
        self.batch().is_some_and(|digest| queue.is_on_the_way(&digest))
    }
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
            if waiting.items.contains(&item) || item.is_on_the_way(queue) {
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
        if !item.is_on_the_way(queue)
            && let Some(message) = shared.chain.store.answer(item.request()).next()
        {
            let answer = envelope(&message?);
            bytes += queue::size(&answer);
            queue.push(&[answer], item.batch());
        }
        // Only now, so that there is no moment at which it is neither waiting nor on its way.
        requests.remove_first();
    }
    Ok(())
}
