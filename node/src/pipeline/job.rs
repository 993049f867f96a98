//! What the driver hands to the writer, and when.

use std::time::Duration;

use suprabft_chain::{Committed, Record};
use suprabft_consensus::{Request, Write};
use suprabft_crypto::PublicKey;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

/// Batches that need no sync yet wait for the next job that does, to spare the writer a waking. That
/// holds up to so many bytes, and until the first turn after so long.
const DEFERRED_BYTES: usize = 64 << 10;
const DEFERRAL: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Job {
    pub write: Write,
    /// Answered after the write, which may hold what they ask for.
    pub requests: Vec<(PublicKey, Request)>,
    pub on_sync: Vec<oneshot::Sender<()>>,
    /// Given back once the write and the requests have left memory.
    pub permits: Vec<OwnedSemaphorePermit>,
}

impl Job {
    pub fn is_empty(&self) -> bool {
        self.write.is_empty() && self.requests.is_empty() && self.on_sync.is_empty()
    }

    /// Whether it must go to the writer, now that it has `waited` so long.
    pub fn is_due(&self, waited: Duration) -> bool {
        let is_awaited =
            self.write.will_sync() || !self.requests.is_empty() || !self.on_sync.is_empty();
        let bytes: usize = self.permits.iter().map(OwnedSemaphorePermit::num_permits).sum();
        is_awaited || bytes >= DEFERRED_BYTES || waited >= DEFERRAL
    }

    /// The size of the blocks' lists of batches. Besides the batches, only these can be large.
    pub fn block_bytes(&self) -> usize {
        let bytes_of = |record: &Record| match record {
            Record::Block(block) | Record::Commit(Committed { block, .. }) => {
                size_of_val(&block.batches[..])
            }
            _ => 0,
        };
        self.write.records().iter().map(bytes_of).sum()
    }

    pub fn merge(&mut self, mut later: Self) {
        self.write.merge(later.write);
        self.requests.append(&mut later.requests);
        self.on_sync.append(&mut later.on_sync);
        self.permits.append(&mut later.permits);
    }
}

#[cfg(test)]
mod tests {
    use std::{sync::Arc, time::Duration};

    use suprabft_chain::Height;
    use suprabft_consensus::Request;
    use suprabft_crypto::PublicKey;
    use tokio::sync::{Semaphore, oneshot};

    use super::{DEFERRAL, DEFERRED_BYTES, Job};

    fn holding(bytes: usize) -> Job {
        let permit = Arc::new(Semaphore::new(bytes)).try_acquire_many_owned(bytes as u32).unwrap();
        Job { permits: vec![permit], ..Job::default() }
    }

    #[test]
    fn batches_wait_only_while_they_are_small_and_fresh() {
        let mut job = holding(DEFERRED_BYTES - 1);
        assert!(!job.is_due(DEFERRAL / 2));
        assert!(job.is_due(DEFERRAL));
        job.merge(holding(1));
        assert!(job.is_due(Duration::ZERO));
    }

    #[test]
    fn nothing_waits_that_a_vote_a_peer_or_a_client_waits_for() {
        let [mut vote, mut peer, mut client] = [1; 3].map(holding);
        vote.write.demand_sync();
        peer.requests.push((PublicKey([1; 32]), Request::Segment(Height(1))));
        client.on_sync.push(oneshot::channel().0);
        for job in [vote, peer, client] {
            assert!(job.is_due(Duration::ZERO));
        }
    }
}
