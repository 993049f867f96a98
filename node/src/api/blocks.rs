//! Streams of blocks. Each part is read from disk only when the client is ready for it, so a
//! subscriber that never reads holds one part and slows nobody.

use std::{ops::RangeInclusive, sync::Arc};

use bytes::Bytes;
use futures::Stream;
use suprabft_chain::Height;
use suprabft_crypto::codec::Codec;
use suprabft_proto::{BlockHeader, BlockPart, Proof, Repeat, Transaction};
use suprabft_storage::{DeliveredBlock, Result, Store};
use tonic::Status;

use super::read;
use crate::shared::Shared;

const PART_BYTES: usize = 256 << 10;

/// Where in its block the next part begins.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Cursor {
    batch: usize,
    in_batch: usize,
    in_block: u32,
}

/// Waits for each height that is not yet reached.
pub fn range(
    shared: Arc<Shared>,
    heights: RangeInclusive<u64>,
    prove: bool,
) -> impl Stream<Item = std::result::Result<BlockPart, Status>> {
    async_stream::try_stream! {
        for height in heights.map(Height) {
            shared.chain.reach(height).await;
            let mut next = Some(Cursor::default());
            while let Some(mut cursor) = next {
                let (part, cursor) = read(&shared, move |shared| {
                    let block = shared.chain.block(height)?;
                    Ok((cursor.take_part(&shared.chain.store, &block, prove)?, cursor))
                })
                .await?;
                next = Some(cursor).filter(|_| !part.last);
                yield part;
            }
        }
    }
}

impl Cursor {
    fn take_part(
        &mut self,
        store: &Store,
        block: &DeliveredBlock,
        prove: bool,
    ) -> Result<BlockPart> {
        let (mut part, mut bytes) = (BlockPart::default(), 0);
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
            let proof = if prove { block.commit_proof(store)? } else { None };
            part.proof = proof.map(|proof| Proof::moonshot(proof.encode()));
        }
        while let Some(summary) = block.batches.get(self.batch) {
            if prove && self.in_batch == 0 {
                part.batches.push(summary.header.encode().into());
            }
            let bodies = store.with_body(&block.block.batches[self.batch], summary)?.transactions();
            for (id, data) in summary.ids.iter().zip(bodies).skip(self.in_batch) {
                bytes += data.len() + 64;
                let id = Bytes::from(*id);
                match block.delivery.index_at(self.in_block) {
                    Some(_) => part.transactions.push(Transaction { id, data }),
                    None if prove => part.repeats.push(Repeat { position: self.in_block, id }),
                    None => {}
                }
                (self.in_batch, self.in_block) = (self.in_batch + 1, self.in_block + 1);
                if bytes >= PART_BYTES && self.in_batch < summary.ids.len() {
                    return Ok(part);
                }
            }
            (self.batch, self.in_batch) = (self.batch + 1, 0);
            if bytes >= PART_BYTES {
                break;
            }
        }
        part.last = self.batch == block.batches.len();
        Ok(part)
    }
}
