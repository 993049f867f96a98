//! Reading blocks: one, a range, or the chain as it grows.

use bytes::Bytes;
use futures::Stream;
use prost::Message;
use suprabft_proto::{self as proto, get_block_request};
use tokio::time::{timeout, timeout_at};
use tonic::Streaming;

use super::block_check::check_block;
use crate::{
    Block, BlockDigest, BlockRef, Client, Error, Filter, Transaction,
    connection::{ATTEMPT_TIMEOUT, Purpose, Replica, Tour},
    error::{Failure, check_answer},
};

/// More than any block can need, with an id for each of its transactions.
const MAX_BLOCK_MEMORY: usize = 1 << 30;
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
                let first = next_part(&mut parts).await?;
                check_is(which, self.read_block(replica, first, &mut parts, None).await?)
            })
            .await
    }

    /// Every block from height `from` on, in order and each once, whichever replicas fail. It waits
    /// for new blocks without end, and stops only with an error.
    pub fn subscribe(&self, from: u64) -> impl Stream<Item = Result<Block, Error>> + Send + use<> {
        self.follow(from, None)
    }

    /// As [`Self::subscribe`], but each block has only the transactions that match, if any. Those
    /// are verified as ever. No proof shows that a replica has left none out.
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
        let client = self.clone();
        async_stream::try_stream! {
            client.require_trust_or_consent()?;
            let mut tour = Tour::new(&client.replicas, Purpose::Read);
            let mut next = from;
            let mut previous = None;
            let mut parts = None;
            loop {
                match client.next_block(&mut tour, &mut parts, next, filter.as_ref()).await {
                    Ok(Some(block)) => {
                        check_link(previous.replace(block.digest), &block)?;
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
        filter: Option<&Filter>,
    ) -> Result<Option<Block>, Failure> {
        let replica = tour.replica();
        let mut parts = match kept.take() {
            Some(parts) => parts,
            None => {
                let filter = filter.cloned().map(Into::into);
                let request = proto::SubscribeRequest { from, prove: self.verifies(), filter };
                timeout_at(tour.attempt_deadline(), replica.rpc().subscribe(request))
                    .await??
                    .into_inner()
            }
        };
        let Ok(first) = timeout(ATTEMPT_TIMEOUT, next_part(&mut parts)).await else {
            return Ok(None);
        };
        let reading = self.read_block(replica, first?, &mut parts, filter);
        let block = timeout(self.replicas.timeout(), reading).await??;
        let block = check_is(BlockRef::Height(from), block)?;
        *kept = Some(parts);
        Ok(Some(block))
    }

    async fn read_block(
        &self,
        replica: &Replica,
        first: proto::BlockPart,
        rest: &mut Streaming<proto::BlockPart>,
        filter: Option<&Filter>,
    ) -> Result<Block, Failure> {
        let mut whole = join_parts(first, rest).await?;
        let header = whole.header.take().unwrap_or_default();
        let mut transactions = Vec::with_capacity(whole.transactions.len());
        let mut omissions = Vec::with_capacity(whole.transactions.len());
        for proto::Transaction { id, data, omitted } in whole.transactions.drain(..) {
            check_answer(filter.is_some() || !omitted, "it left out a transaction's bytes")?;
            omissions.push(omitted);
            transactions.push(Transaction::new(id[..].try_into()?, data));
        }
        let mut block = Block::default();
        (block.digest, block.parent) =
            (header.digest[..].try_into()?, header.parent[..].try_into()?);
        (block.height, block.epoch, block.round) = (header.height, header.epoch, header.round);
        (block.time, block.transactions) = (header.time, transactions);
        if let Some(trust) = &self.trust {
            check_block(trust, replica, &block, &omissions, whole).await?;
            block.verified = true;
        }
        if let Some(filter) = filter {
            // The replica is not trusted to have left out all that does not match.
            let mut omissions = omissions.into_iter();
            block
                .transactions
                .retain(|it| omissions.next() == Some(false) && filter.matches(&it.data));
        }
        Ok(block)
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

async fn next_part(parts: &mut Streaming<proto::BlockPart>) -> Result<proto::BlockPart, Failure> {
    parts.message().await?.ok_or_else(|| Failure::Busy("the replica ended its stream".into()))
}

async fn join_parts(
    mut whole: proto::BlockPart,
    rest: &mut Streaming<proto::BlockPart>,
) -> Result<proto::BlockPart, Failure> {
    let mut memory = 0;
    while !whole.last {
        let mut part = without_padding(next_part(rest).await?)?;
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
    let kept = proto::BlockPart { header: None, proof: None, ..part };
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
