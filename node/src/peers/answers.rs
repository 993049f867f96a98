//! Answering one peer's requests from the disk, no faster than it takes the answers.

use std::sync::Arc;

use suprabft_consensus::mempool;
use suprabft_storage::{Result, Store};

use super::{
    lane::Lane,
    link::Link,
    queue::{self, envelope},
    requests::{batch_in, is_on_the_way},
};
use crate::runtime::{blocking::spawn_blocking, shutdown::Shutdown};

/// Answers are read from disk only while less than this waits to be sent.
const UNSENT_BYTES: usize = 4 << 20;
/// Small answers share a turn on a blocking thread, since getting one may take longer than a read.
const ITEMS_PER_TURN: usize = 256;
const BYTES_PER_TURN: usize = 1 << 20;

#[derive(Clone)]
pub struct Answerer {
    pub store: Arc<Store>,
    pub shutdown: Shutdown,
}

impl Answerer {
    pub(super) async fn serve(self, link: Arc<Link>) {
        loop {
            link.requests.until_any().await;
            let is_connected = link.queue(Lane::Bulk).drained_to(UNSENT_BYTES).await;
            if !is_connected {
                link.requests.clear();
                continue;
            }
            let store = self.store.clone();
            let link = link.clone();
            if let Err(error) = spawn_blocking(move || answer_some(&store, &link)).await {
                self.shutdown.fail(error);
                return;
            }
        }
    }
}

fn answer_some(store: &Store, link: &Link) -> Result<()> {
    let queue = link.queue(Lane::Bulk);
    let mut bytes = 0;
    for _ in 0..ITEMS_PER_TURN {
        let Some(item) = link.requests.first() else { break };
        if !is_on_the_way(item, queue)
            && let Some(message) = mempool::answer(store, item)?
        {
            let answer = envelope(&message.into());
            bytes += queue::size(&answer);
            queue.push(&[answer], batch_in(item));
        }
        // Only now, so that there is no moment at which it is neither waiting nor on its way.
        link.requests.remove_first();
        if bytes >= BYTES_PER_TURN {
            break;
        }
    }
    Ok(())
}
