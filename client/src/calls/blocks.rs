//! Reading blocks: one, a range, or the chain as it grows.

use std::collections::HashSet;

use futures::Stream;
use suprabft_chain::{BatchHeader, CommitProof, MAX_BATCH_TRANSACTIONS, PayloadDigest};
use suprabft_crypto::{codec::Codec, merkle};
use suprabft_proto::{self as proto, get_block_request};
use tokio::time::{timeout, timeout_at};
use tonic::Streaming;

use crate::{
    Block, BlockRef, Client, Error, Transaction, TxId,
    connection::{
        failover::{PATIENCE, Purpose, Tour},
        replica::Replica,
    },
    error::{Failure, believe},
    trust::{Trust, open},
};

/// More than any block can need, with an id for each of its transactions.
const MAX_BLOCK_MEMORY: usize = 1 << 30;

impl Client {
    pub async fn block(&self, which: BlockRef) -> Result<Block, Error> {
        let block = match which {
            BlockRef::Height(height) => Some(get_block_request::Block::Height(height)),
            BlockRef::Digest(digest) => Some(get_block_request::Block::Digest(digest.into())),
            BlockRef::Latest => None,
        };
        let request = proto::GetBlockRequest { block, prove: self.verifies() };
        self.on_any(async |replica| {
            let mut parts = replica.rpc().get_block(request.clone()).await?.into_inner();
            let first = next_part(&mut parts).await?;
            which.check(self.read_block(replica, first, &mut parts).await?)
        })
        .await
    }

    /// Every block from height `from` on, in order and each once, whichever replicas fail. It waits
    /// for new blocks without end, and stops only with an error.
    pub fn subscribe(&self, from: u64) -> impl Stream<Item = Result<Block, Error>> + Send + use<> {
        let client = self.clone();
        async_stream::try_stream! {
            let (mut tour, mut next, mut parts) = (Tour::new(&client, Purpose::Read), from, None);
            loop {
                match client.next_block(&mut tour, &mut parts, next).await {
                    Ok(Some(block)) => {
                        next += 1;
                        yield block;
                        tour.succeeded();
                    }
                    // The chain may be idle, or this replica cut off from it.
                    Ok(None) => {
                        tour.succeeded();
                        tour.move_on();
                    }
                    Err(failure) => tour.failed(failure).await?,
                }
            }
        }
    }

    /// Leaves `kept` holding the subscription only if it delivered a block.
    async fn next_block(
        &self,
        tour: &mut Tour<'_>,
        kept: &mut Option<Streaming<proto::BlockPart>>,
        from: u64,
    ) -> Result<Option<Block>, Failure> {
        let replica = tour.replica();
        let mut parts = match kept.take() {
            Some(parts) => parts,
            None => {
                let (mut rpc, prove) = (replica.rpc(), self.verifies());
                let call = rpc.subscribe(proto::SubscribeRequest { from, prove });
                let opened = timeout_at(tour.patience_ends(), call).await;
                opened??.into_inner()
            }
        };
        let Ok(first) = timeout(PATIENCE, next_part(&mut parts)).await else { return Ok(None) };
        let block = timeout(self.0.timeout, self.read_block(replica, first?, &mut parts)).await;
        let block = BlockRef::Height(from).check(block??)?;
        *kept = Some(parts);
        Ok(Some(block))
    }

    async fn read_block(
        &self,
        replica: &Replica,
        mut whole: proto::BlockPart,
        parts: &mut Streaming<proto::BlockPart>,
    ) -> Result<Block, Failure> {
        let mut memory = 0;
        while !whole.last {
            let mut part = next_part(parts).await?;
            memory +=
                part.transactions.iter().map(|tx| tx.id.len() + tx.data.len() + 64).sum::<usize>();
            memory += part.batches.iter().map(|batch| batch.len() + 64).sum::<usize>();
            memory += part.repeats.iter().map(|repeat| repeat.id.len() + 64).sum::<usize>();
            believe(memory < MAX_BLOCK_MEMORY, "its block is past every limit")?;
            whole.transactions.append(&mut part.transactions);
            whole.batches.append(&mut part.batches);
            whole.repeats.append(&mut part.repeats);
            whole.last = part.last;
        }
        let header = whole.header.take().unwrap_or_default();
        let transaction = |tx: proto::Transaction| {
            Ok::<_, Failure>(Transaction { id: tx.id[..].try_into()?, data: tx.data })
        };
        let block = Block {
            height: header.height,
            epoch: header.epoch,
            round: header.round,
            digest: header.digest[..].try_into()?,
            parent: header.parent[..].try_into()?,
            time: header.time,
            transactions: whole
                .transactions
                .drain(..)
                .map(transaction)
                .collect::<Result<_, _>>()?,
        };
        if let Some(trust) = &self.0.trust {
            self.check_block(trust, replica, &block, whole).await?;
        }
        Ok(block)
    }

    async fn check_block(
        &self,
        trust: &Trust,
        replica: &Replica,
        block: &Block,
        evidence: proto::BlockPart,
    ) -> Result<(), Failure> {
        let header = if block.height == 0 {
            trust.genesis.0.block().header
        } else {
            let proof: CommitProof = open(evidence.proof)?;
            self.check_commit(trust, replica, &proof).await?;
            proof.header
        };
        let described = Block { transactions: Vec::new(), ..*block };
        believe(described == Block::new(&header, []), "its block is not the one that it proved")?;

        let (ids, earlier) = merge_repeats(&block.transactions, &evidence.repeats)?;
        let (mut rest, mut digests) = (&ids[..], Vec::new());
        for layout in evidence.batches {
            let batch = BatchHeader::decode(layout)?;
            let ids = rest.split_off(..batch.count as usize).unwrap_or_default();
            believe(merkle::root(ids.iter().map(|id| id.0)) == batch.root, MISMATCH)?;
            digests.push(batch.digest());
        }
        believe(rest.is_empty() && PayloadDigest::of(&digests) == header.payload, MISMATCH)?;

        for ids in earlier.chunks(MAX_BATCH_TRANSACTIONS) {
            self.check_repeats(replica, ids, block.height).await?;
        }
        Ok(())
    }

    /// Otherwise a replica could hide any transaction by calling it a repeat.
    async fn check_repeats(
        &self,
        replica: &Replica,
        ids: &[TxId],
        height: u64,
    ) -> Result<(), Failure> {
        const HIDDEN: &str = "it left out a transaction that is no repeat";
        let request = proto::GetReceiptsRequest {
            ids: ids.iter().map(|id| (*id).into()).collect(),
            prove: true,
        };
        let mut receipts = replica.rpc().get_receipts(request).await?.into_inner();
        let mut unproved: Vec<_> = ids.iter().copied().map(Some).collect();
        while let Some(earlier) = receipts.message().await? {
            let ids =
                earlier.numbers.iter().map(|number| unproved.get_mut(*number as usize)?.take());
            let ids: Vec<_> = ids.collect::<Option<_>>().unwrap_or_default();
            believe(!ids.is_empty() && earlier.height < height, HIDDEN)?;
            self.check_receipts(replica, &ids, (earlier.height, &earlier.block), earlier.proof)
                .await?;
        }
        believe(unproved.iter().all(Option::is_none), HIDDEN)
    }
}

const MISMATCH: &str = "its transactions are not those that the block commits to";

async fn next_part(parts: &mut Streaming<proto::BlockPart>) -> Result<proto::BlockPart, Failure> {
    parts.message().await?.ok_or_else(|| Failure::Busy("the replica ended its stream".into()))
}

/// All ids of a block's batches in order, and those that must have been in earlier blocks.
fn merge_repeats(
    delivered: &[Transaction],
    repeats: &[proto::Repeat],
) -> Result<(Vec<TxId>, Vec<TxId>), Failure> {
    let (mut delivered, mut repeats) = (delivered.iter(), repeats.iter().peekable());
    let (mut ids, mut earlier, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
    loop {
        if let Some(repeat) = repeats.next_if(|repeat| repeat.position as usize == ids.len()) {
            let id = repeat.id[..].try_into()?;
            earlier.extend(Some(id).filter(|id| seen.insert(*id)));
            ids.push(id);
        } else if let Some(Transaction { id, data }) = delivered.next() {
            believe(TxId::of(data) == *id && seen.insert(*id), MISMATCH)?;
            ids.push(*id);
        } else {
            return believe(repeats.next().is_none(), MISMATCH).map(|()| (ids, earlier));
        }
    }
}
