//! What blocks have changed: as pages, and as a stream with proofs.

use std::{
    collections::VecDeque,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use futures::Stream;
use parking_lot::Mutex;
use prost::Message;
use suprabft_application::{Application, Block, Change};
use suprabft_chain::{ChangeLeaf, ChangesPart, Height, MerkleList};
use suprabft_crypto::codec::Codec;
use suprabft_kv::{Changes, NO_STORE};
use suprabft_proto::{GetChangesRequest, ProvedChanges};
use suprabft_storage::{self as storage, DeliveredBlock};
use tonic::Status;

use super::{outcomes::TIME_LIMIT, proof::to_proto};
use crate::{
    chain::{Chain, Reader},
    results::change_list,
};

/// A page, or one read for a stream, ends once it has so many bytes or has taken so much reading.
const PAGE_BYTES: usize = 1 << 20;
const READ_BYTES: usize = 32 << 20;
const READ_BLOCKS: u64 = 1024;
/// What a change takes besides its key and value.
const CHANGE_OVERHEAD: usize = 64;
/// The latest block to be read is kept whatever its size, since it may take many parts.
const CACHED_BLOCKS: usize = 16;
const CACHED_BYTES: usize = 8 << 20;

struct BlockChanges {
    height: Height,
    /// In the order in which they were made.
    changes: Vec<Change>,
    list: OnceLock<MerkleList<ChangeLeaf>>,
    /// What was read to find them, and stays in memory with them.
    bytes: usize,
}

/// Where the next message of a stream begins: a block, and a position in its list unless it is the first.
type Cursor = (Height, Option<u32>);

pub struct Watches {
    application: Arc<dyn Application>,
    /// So that the watchers of one block share the work.
    recent: Mutex<VecDeque<Arc<BlockChanges>>>,
}

fn bytes_of(change: &Change) -> usize {
    change.key.len() + change.value.as_ref().map_or(0, Bytes::len) + CHANGE_OVERHEAD
}

impl Watches {
    pub fn new(application: Arc<dyn Application>) -> Self {
        Self { application, recent: Mutex::default() }
    }

    pub(super) fn require_support(&self) -> Result<(), Status> {
        if self.application.supports_watches() {
            return Ok(());
        }
        Err(Status::failed_precondition(NO_STORE))
    }

    /// Of a certified block.
    fn changes_in(
        &self,
        chain: &Chain,
        block: &DeliveredBlock,
    ) -> storage::Result<Arc<BlockChanges>> {
        let header = &block.block.header;
        let height = header.height;
        if let Some(found) = self.recent.lock().iter().find(|it| it.height == height) {
            return Ok(found.clone());
        }
        let results = chain.store.while_retained(height, || chain.results.stored.get(height))?;
        chain.require_certified(height)?;
        let mut found =
            BlockChanges { height, changes: Vec::new(), list: OnceLock::new(), bytes: 0 };
        // A block that has left no outcome and no summary has changed nothing.
        if results.entries.is_empty() {
            return Ok(Arc::new(found));
        }
        let outcomes =
            Vec::from_iter((0..block.delivered_count()).map(|at| results.get(at).into()));
        let executed = Block::new(header, block.transactions(&chain.store)?);
        found.changes = self.application.changes(&executed, &outcomes, &results.summary());
        found.bytes = block.bytes() as usize + results.bytes() + CHANGE_OVERHEAD * block.count();

        let found = Arc::new(found);
        let mut recent = self.recent.lock();
        let mut bytes = found.bytes + recent.iter().map(|it| it.bytes).sum::<usize>();
        while (recent.len() >= CACHED_BLOCKS || bytes > CACHED_BYTES)
            && let Some(oldest) = recent.pop_front()
        {
            bytes -= oldest.bytes;
        }
        recent.push_back(found.clone());
        Ok(found)
    }

    pub(super) async fn page(
        self: &Arc<Self>,
        reader: &Reader,
        request: GetChangesRequest,
    ) -> Result<Changes, Status> {
        self.require_support()?;
        if !(1..=request.to).contains(&request.from) {
            return Err(Status::invalid_argument("`from` must be from 1 to `to`"));
        }
        reader.require_state()?;
        reader.chain().certified_within(Height(request.to), TIME_LIMIT).await?;
        let watches = self.clone();
        let read = move |chain: &Chain| watches.read_page(chain, &request);
        Ok(reader.read_sized(read, |page| page.changes.iter().map(bytes_of).sum()).await?)
    }

    fn read_page(&self, chain: &Chain, request: &GetChangesRequest) -> storage::Result<Changes> {
        let GetChangesRequest { prefix, from, to, after_revision } = request;
        let mut page = Changes::default();
        page.verified = true;
        let (mut page_bytes, mut read_bytes) = (0, 0);
        for height in *from..=(*to).min(from.saturating_add(READ_BLOCKS)) {
            page.through = height - 1;
            if read_bytes > READ_BYTES {
                return Ok(page);
            }
            let block = chain.block(Height(height))?;
            page.verified &= block.block.header.has_result();
            let found = self.changes_in(chain, &block)?;
            read_bytes += found.bytes;
            for change in &found.changes {
                if change.revision <= *after_revision || !change.key.starts_with(prefix) {
                    continue;
                }
                let is_next_revision =
                    page.changes.last().is_some_and(|last| last.revision < change.revision);
                if page_bytes > PAGE_BYTES && is_next_revision {
                    return Ok(page);
                }
                page_bytes += bytes_of(change);
                // Copies, since a slice would keep its whole batch in memory.
                let mut copy = change.clone();
                copy.key = Bytes::copy_from_slice(&change.key);
                copy.value = change.value.as_deref().map(Bytes::copy_from_slice);
                page.changes.push(copy);
            }
            page.through = height;
        }
        Ok(page)
    }

    /// Waits for each height that is not yet certified.
    pub(super) fn stream(
        self: Arc<Self>,
        reader: Reader,
        prefix: Bytes,
        from: Height,
    ) -> impl Stream<Item = Result<ProvedChanges, Status>> {
        async_stream::try_stream! {
            let mut next = (from, None);
            loop {
                reader.require_state()?;
                reader.chain().reach_certified(next.0).await?;
                let (watches, prefix) = (self.clone(), prefix.clone());
                let read = move |chain: &Chain| watches.read_parts(chain, &prefix, next);
                let size = |(parts, _): &(Vec<ProvedChanges>, _)| parts.iter().map(Message::encoded_len).sum();
                let (parts, after) = reader.read_sized(read, size).await?;
                next = after;
                for part in parts {
                    yield part;
                }
            }
        }
    }

    /// The messages from a cursor on, and where the next begins.
    fn read_parts(
        &self,
        chain: &Chain,
        prefix: &[u8],
        (mut height, mut start): Cursor,
    ) -> storage::Result<(Vec<ProvedChanges>, Cursor)> {
        let mut messages = Vec::new();
        let (mut reply_bytes, mut read_bytes) = (0, 0);
        while height <= chain.certified() && reply_bytes < PAGE_BYTES / 4 && read_bytes < READ_BYTES
        {
            let block = chain.block(height)?;
            let mut message = ProvedChanges::default();
            if start.is_none() {
                message.commit =
                    block.commit_proof(&chain.store)?.map(|it| to_proto(&chain.store, &it));
                if block.block.header.has_result() {
                    message.result = chain.results.prove(height)?.encode().into();
                }
            }
            let found = self.changes_in(chain, &block)?;
            let (part, rest) = found.part(prefix, start);
            message.part = part.encode().into();
            reply_bytes += message.encoded_len();
            read_bytes += found.bytes;
            messages.push(message);
            (height, start) = (if rest.is_some() { height } else { height.next() }, rest);
        }
        Ok((messages, (height, start)))
    }
}

impl BlockChanges {
    /// The part from `start` on, and where the next begins if it is not the last.
    fn part(&self, prefix: &[u8], start: Option<u32>) -> (ChangesPart, Option<u32>) {
        let list = self.list.get_or_init(|| change_list(&self.changes));
        let all = list.around(prefix);
        let (mut positions, mut values) = (Vec::new(), Vec::new());
        let mut bytes = 0;
        for position in start.unwrap_or(all.start)..all.end {
            if bytes > PAGE_BYTES {
                return (ChangesPart { leaves: list.excerpt(positions), values }, Some(position));
            }
            let change = &self.changes[list.items()[position as usize].number as usize];
            if change.key.starts_with(prefix) {
                values.extend(change.value.clone());
            }
            bytes += bytes_of(change);
            positions.push(position);
        }
        (ChangesPart { leaves: list.excerpt(positions), values }, None)
    }
}
