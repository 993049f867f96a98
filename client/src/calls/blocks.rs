//! Reading blocks: one, a range, or the chain as it grows.

use bytes::Bytes;
use futures::Stream;
use prost::Message;
use suprabft_proto::{self as proto, get_block_request};
use tonic::Streaming;

use super::{
    block_check::check_block,
    feed::{self, Feed, next_message},
};
use crate::{
    Block, BlockDigest, BlockRef, Client, Error, Filter, Transaction,
    connection::Replica,
    error::{Failure, check_answer},
};

/// More than any block can need, with an id for each of its transactions.
pub const MAX_BLOCK_MEMORY: usize = 1 << 30;
/// What an item of a block takes in memory besides its bytes.
const ITEM_OVERHEAD: usize = 64;

impl Client {
    pub async fn block(&self, which: BlockRef) -> Result<Block, Error> {
        self.require_trust_or_consent()?;
        let block = match which {
            BlockRef::Height(height) => Some(get_block_request::Block::Height(height)),
            BlockRef::Digest(digest) => Some(get_block_request::Block::Digest(digest.into())),
            _ => None,
        };
        let request = proto::GetBlockRequest { block, prove: self.verifies() };
        self.replicas
            .read(async |replica| {
                let mut parts = replica.rpc().get_block(request.clone()).await?.into_inner();
                let first = next_message(&mut parts).await?;
                check_is(which, self.read_block(replica, first, &mut parts).await?)
            })
            .await
    }

    /// Every block from height `from` on, in order and each once, whichever replicas fail. It waits
    /// for new blocks without end, and stops only with an error.
    pub fn subscribe(&self, from: u64) -> impl Stream<Item = Result<Block, Error>> + Send + use<> {
        self.follow(from, None)
    }

    /// As [`Self::subscribe`], but each block has only the transactions that match, if any. A client
    /// that verifies fetches whole blocks and filters them itself, so that no replica can hide a match.
    pub fn subscribe_to(
        &self,
        from: u64,
        filter: Filter,
    ) -> impl Stream<Item = Result<Block, Error>> + Send + use<> {
        self.follow(from, Some(filter))
    }

    fn follow(
        &self,
        from: u64,
        filter: Option<Filter>,
    ) -> impl Stream<Item = Result<Block, Error>> + Send + use<> {
        let blocks = feed::follow(self.clone(), Blocks { client: self.clone(), filter }, from);
        async_stream::try_stream! {
            let mut previous = None;
            for await block in blocks {
                let block = block?;
                check_link(previous.replace(block.digest), &block)?;
                yield block;
            }
        }
    }

    async fn read_block(
        &self,
        replica: &Replica,
        first: proto::BlockPart,
        rest: &mut Streaming<proto::BlockPart>,
    ) -> Result<Block, Failure> {
        let mut whole = join_parts(first, rest).await?;
        let header = whole.header.take().unwrap_or_default();
        let mut block = Block::default();
        (block.digest, block.parent) =
            (header.digest[..].try_into()?, header.parent[..].try_into()?);
        (block.height, block.epoch) = (header.height, header.epoch);
        (block.round, block.time) = (header.round, header.time);
        for proto::Transaction { id, data } in whole.transactions.drain(..) {
            block.transactions.push(Transaction::new(id[..].try_into()?, data));
        }
        if let Some(trust) = &self.trust {
            block.verified = check_block(trust, replica, &block, whole).await?;
        }
        Ok(block)
    }
}

struct Blocks {
    client: Client,
    filter: Option<Filter>,
}

impl Feed for Blocks {
    type Message = proto::BlockPart;
    type Item = Block;

    async fn open(
        &self,
        replica: &Replica,
        from: u64,
    ) -> Result<Streaming<Self::Message>, Failure> {
        let prove = self.client.verifies();
        let filter = self.filter.clone().filter(|_| !prove).map(Into::into);
        let request = proto::SubscribeRequest { from, prove, filter };
        Ok(replica.rpc().subscribe(request).await?.into_inner())
    }

    async fn read(
        &self,
        replica: &Replica,
        height: u64,
        first: Self::Message,
        rest: &mut Streaming<Self::Message>,
    ) -> Result<Block, Failure> {
        let mut block = self.client.read_block(replica, first, rest).await?;
        if let Some(filter) = &self.filter {
            block.transactions.retain(|transaction| filter.matches(&transaction.data));
        }
        check_is(BlockRef::Height(height), block)
    }
}

/// Even a client without the genesis file must not join two branches into one chain.
fn check_link(previous: Option<BlockDigest>, block: &Block) -> Result<(), Error> {
    if previous.is_none_or(|previous| previous == block.parent) {
        return Ok(());
    }
    Err(Error::Restarted(format!(
        "block {} does not follow the one before it, so the chain was restarted from an earlier \
         block, and some of those shown were given up",
        block.height
    )))
}

async fn join_parts(
    mut whole: proto::BlockPart,
    rest: &mut Streaming<proto::BlockPart>,
) -> Result<proto::BlockPart, Failure> {
    let mut memory = 0;
    while !whole.last {
        let mut part = without_padding(next_message(rest).await?)?;
        memory += memory_of(&part);
        check_answer(memory < MAX_BLOCK_MEMORY, "its block is past every limit")?;
        whole.transactions.append(&mut part.transactions);
        whole.batches.append(&mut part.batches);
        whole.repeats.append(&mut part.repeats);
        whole.last = part.last;
    }
    Ok(whole)
}

/// The fields of a message are slices of it, and keep all of it in memory. So the fields that the
/// client keeps are moved to a message of their own, or else a liar could pad each part.
fn without_padding(part: proto::BlockPart) -> Result<proto::BlockPart, Failure> {
    let kept = proto::BlockPart { header: None, proof: None, result: Bytes::new(), ..part };
    proto::BlockPart::decode(Bytes::from(kept.encode_to_vec()))
        .map_err(|error| Failure::Lied(error.to_string()))
}

fn memory_of(part: &proto::BlockPart) -> usize {
    let transactions = part.transactions.iter().map(|tx| tx.id.len() + tx.data.len());
    let batches = part.batches.iter().map(|batch| batch.len());
    let repeats = part.repeats.iter().map(|repeat| repeat.id.len());
    transactions.chain(batches).chain(repeats).map(|bytes| bytes + ITEM_OVERHEAD).sum()
}

fn check_is(which: BlockRef, block: Block) -> Result<Block, Failure> {
    let matches = match which {
        BlockRef::Height(height) => block.height == height,
        BlockRef::Digest(digest) => block.digest == digest,
        _ => true,
    };
    check_answer(matches, "it sent another block than the one asked for")?;
    Ok(block)
}
