//! Streams of blocks. Each part is read from disk only when the client is ready for it, so a
//! subscriber that never reads holds one part and slows nobody.

use std::ops::RangeInclusive;

use bytes::Bytes;
use futures::Stream;
use suprabft_chain::Height;
use suprabft_client::Filter;
use suprabft_crypto::codec::Codec;
use suprabft_proto::{BlockHeader, BlockPart, Repeat, Transaction};
use suprabft_storage::{DeliveredBlock, Result, Store};
use tonic::Status;

use super::proof::to_proto;
use crate::chain::{Chain, Reader};

const PART_BYTES: usize = 256 << 10;
/// What a transaction adds to a part besides its bytes: its id, and the framing.
const OVERHEAD: usize = 64;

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
        for height in heights.map(Height) {
            reader.require_state()?;
            reader.chain().delivered.reach(height).await;
            let mut cursor = Cursor::default();
            loop {
                let wish = wish.clone();
                let read = reader.read(move |chain| read_part(chain, height, cursor, &wish));
                let (part, next) = read.await?;
                let is_last = part.last;
                yield part;
                if is_last {
                    break;
                }
                cursor = next;
            }
        }
    }
}

/// The part that begins at `cursor`, and where the next one does.
fn read_part(
    chain: &Chain,
    height: Height,
    mut cursor: Cursor,
    wish: &Wish,
) -> Result<(BlockPart, Cursor)> {
    let block = chain.block(height)?;
    let store = &chain.store;
    let part = store.while_retained(height, || cursor.take_part(store, &block, wish))?;
    Ok((part, cursor))
}

impl Cursor {
    fn take_part(
        &mut self,
        store: &Store,
        block: &DeliveredBlock,
        wish: &Wish,
    ) -> Result<BlockPart> {
        let prove = wish.prove;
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
            });
            if prove && let Some(proof) = block.commit_proof(store)? {
                part.proof = Some(to_proto(store, &proof));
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
                    Some(_) if is_wanted => {
                        part.transactions.push(Transaction { id, data, omitted: false })
                    }
                    Some(_) if prove => part.transactions.push(Transaction {
                        id,
                        data: Bytes::new(),
                        omitted: true,
                    }),
                    None if prove => part.repeats.push(Repeat { position: self.in_block, id }),
                    _ => {}
                }
                self.in_batch += 1;
                self.in_block += 1;
                if bytes >= PART_BYTES && self.in_batch < summary.ids.len() {
                    return Ok(part);
                }
            }
            self.batch += 1;
            self.in_batch = 0;
            if bytes >= PART_BYTES {
                break;
            }
        }
        part.last = self.batch == block.batches.len();
        Ok(part)
    }
}
