//! Streams of blocks. Parts are read from disk only when the client is ready for them, so a
//! subscriber that never reads holds about one large part and slows nobody.

use std::ops::RangeInclusive;

use bytes::Bytes;
use futures::Stream;
use prost::Message;
use suprabft_api::Filter;
use suprabft_chain::Height;
use suprabft_crypto::codec::Codec;
use suprabft_proto::{BlockHeader, BlockPart, Repeat, Transaction};
use suprabft_storage::{DeliveredBlock, Result};
use tonic::Status;

use super::{outcomes::TIME_LIMIT, proof::to_proto};
use crate::chain::{Chain, Reader};

const PART_BYTES: usize = 256 << 10;
/// What a transaction adds to a part besides its bytes: its id, and the framing.
const OVERHEAD: usize = 64;
/// What each part counts for in a read besides that. It bounds the empty blocks in one.
const PART_OVERHEAD: usize = 4 << 10;

/// Where in its block the next part begins.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Cursor {
    batch: usize,
    in_batch: usize,
    in_block: u32,
}

/// What a client wants of each block.
#[derive(Clone, Default)]
pub struct Wish {
    pub prove: bool,
    pub filter: Option<Filter>,
}

impl Wish {
    pub fn whole(prove: bool) -> Self {
        Self { prove, filter: None }
    }
}

/// Waits for each height that is not yet reached.
pub fn range(
    reader: Reader,
    heights: RangeInclusive<u64>,
    wish: Wish,
) -> impl Stream<Item = std::result::Result<BlockPart, Status>> {
    async_stream::try_stream! {
        let mut next = (Height(*heights.start()), Cursor::default());
        while heights.contains(&next.0.0) {
            reader.require_state()?;
            let chain = reader.chain();
            chain.delivered.reach(next.0).await;
            if !chain.is_shown(next.0) {
                chain.certified_within(next.0, TIME_LIMIT).await?;
            }
            let last = chain.latest_shown().max(next.0).min(Height(*heights.end()));
            let wish = wish.clone();
            let read = move |chain: &Chain| read_parts(chain, next, last, &wish);
            let size = |(parts, _): &(Vec<BlockPart>, _)| parts.iter().map(Message::encoded_len).sum();
            let (parts, after) = reader.read_sized(read, size).await?;
            next = after;
            for part in parts {
                yield part;
            }
        }
    }
}

/// The parts from `height` and `cursor` on, and where the next begins. Small blocks are read several
/// at a time, so that a subscriber that has fallen behind costs less for each.
fn read_parts(
    chain: &Chain,
    (mut height, mut cursor): (Height, Cursor),
    last: Height,
    wish: &Wish,
) -> Result<(Vec<BlockPart>, (Height, Cursor))> {
    let store = &chain.store;
    let mut parts = Vec::new();
    let mut bytes = 0;
    while height <= last && bytes < PART_BYTES {
        let block = chain.block(height)?;
        let (part, read_bytes) =
            store.while_retained(height, || cursor.take_part(chain, &block, wish))?;
        bytes += read_bytes + PART_OVERHEAD;
        if part.last {
            (height, cursor) = (height.next(), Cursor::default());
        }
        parts.push(part);
    }
    Ok((parts, (height, cursor)))
}

impl Cursor {
    /// Also returns the bytes of the transactions that it has looked at.
    fn take_part(
        &mut self,
        chain: &Chain,
        block: &DeliveredBlock,
        wish: &Wish,
    ) -> Result<(BlockPart, usize)> {
        let (store, prove) = (&chain.store, wish.prove);
        let mut part = BlockPart::default();
        let mut bytes = 0;
        if *self == Self::default() {
            let header = &block.block.header;
            part.header = Some(BlockHeader {
                height: header.height.0,
                epoch: header.epoch.0,
                round: header.round.0,
                digest: header.digest().into(),
                parent: header.parent.into(),
                time: header.time.0,
                version: header.version.into(),
            });
            if prove && let Some(proof) = block.commit_proof(store)? {
                part.proof = Some(to_proto(store, &proof));
            }
            if prove && header.has_result() && !block.batches.is_empty() {
                part.result = chain.results.prove(header.height)?.encode().into();
            }
        }
        while let Some(summary) = block.batches.get(self.batch) {
            if prove && self.in_batch == 0 {
                part.batches.push(summary.header.encode().into());
            }
            let bodies = store.with_body(&block.block.batches[self.batch], summary)?.transactions();
            for (id, data) in summary.ids.iter().zip(bodies).skip(self.in_batch) {
                bytes += data.len() + OVERHEAD;
                let id = Bytes::from(*id);
                let is_wanted = wish.filter.as_ref().is_none_or(|filter| filter.matches(&data));
                match block.delivery.index_at(self.in_block) {
                    Some(_) if is_wanted => part.transactions.push(Transaction { id, data }),
                    None if prove => part.repeats.push(Repeat { position: self.in_block, id }),
                    _ => {}
                }
                self.in_batch += 1;
                self.in_block += 1;
                if bytes >= PART_BYTES && self.in_batch < summary.ids.len() {
                    return Ok((part, bytes));
                }
            }
            self.batch += 1;
            self.in_batch = 0;
            if bytes >= PART_BYTES {
                break;
            }
        }
        part.last = self.batch == block.batches.len();
        Ok((part, bytes))
    }
}
