//! Fetching a snapshot's chunks from all who have them, each as fast as it serves.

use std::{collections::VecDeque, io, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use suprabft_chain::Snapshot;
use suprabft_crypto::{Hash, PublicKey};
use suprabft_proto::GetChunkRequest;
use tokio::{sync::watch, time::sleep};

use super::{sources::Sources, stage::Joining, staging::Staging};
use crate::runtime::blocking::spawn_blocking;

const CHUNK_TIME: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// A peer is left once it has failed this often in a row. One may still be making the snapshot, and
/// is then tried for as long as another serves.
const MAX_FAILURES: u32 = 8;

pub struct Download<'a> {
    snapshot: &'a Snapshot,
    digests: Vec<Hash>,
    sources: &'a Sources,
    staging: &'a Staging,
    progress: &'a watch::Sender<Joining>,
    /// A chunk that is being fetched goes to the back, so a slow peer holds none up.
    missing: Mutex<VecDeque<usize>>,
}

impl<'a> Download<'a> {
    pub async fn begin(
        snapshot: &'a Snapshot,
        sources: &'a Sources,
        staging: &'a Staging,
        progress: &'a watch::Sender<Joining>,
    ) -> io::Result<Self> {
        let (folder, wanted) = (staging.clone(), snapshot.clone());
        let look = move || folder.begin(&wanted).map(|()| folder.missing(&wanted).collect());
        let missing = Mutex::new(spawn_blocking(look).await?);
        let digests = snapshot.manifest.chunks().copied().collect();
        Ok(Self { snapshot, digests, sources, staging, progress, missing })
    }

    /// Returns whether all chunks are here.
    pub async fn run(&self, peers: &[PublicKey]) -> io::Result<bool> {
        let (chunks, missing) = (self.digests.len(), self.missing.lock().len());
        let height = self.snapshot.height().0;
        tracing::info!(height, chunks, missing, "fetching a snapshot");
        self.report();
        let mut fetchers = FuturesUnordered::from_iter(peers.iter().map(|it| self.fetch_from(*it)));
        while !self.missing.lock().is_empty() {
            let Some(ended) = fetchers.next().await else { return Ok(false) };
            ended?;
        }
        Ok(true)
    }

    fn report(&self) {
        let chunks = self.digests.len();
        let fetched = chunks - self.missing.lock().len();
        self.progress.send_replace(Joining::Fetching {
            height: self.snapshot.height(),
            fetched,
            chunks,
        });
    }

    fn next_missing(&self) -> Option<usize> {
        let mut missing = self.missing.lock();
        let number = missing.pop_front()?;
        missing.push_back(number);
        Some(number)
    }

    async fn fetch_from(&self, peer: PublicKey) -> io::Result<()> {
        let mut failures = 0;
        while failures < MAX_FAILURES
            && let Some(number) = self.next_missing()
        {
            let left = self.missing.lock().len();
            let request =
                GetChunkRequest { height: self.snapshot.height().0, number: number as u64 };
            let call = self
                .sources
                .call(peer, CHUNK_TIME, async move |mut rpc| rpc.get_chunk(request).await);
            let Ok(response) = call.await else {
                sleep(RETRY_PAUSE).await;
                failures = if self.missing.lock().len() < left { 0 } else { failures + 1 };
                continue;
            };
            let (staging, digest) = (self.staging.clone(), self.digests[number]);
            if !spawn_blocking(move || staging.put(&digest, &response.chunk)).await? {
                tracing::warn!(%peer, "a peer has sent a false chunk of a snapshot");
                break;
            }
            failures = 0;
            self.missing.lock().retain(|missing| *missing != number);
            self.report();
        }
        Ok(())
    }
}
