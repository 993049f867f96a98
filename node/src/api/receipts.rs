//! Receipts, with proofs that many of them share.

use futures::Stream;
use suprabft_chain::{Epoch, ReceiptsProof, TxId};
use suprabft_proto::{Receipt, submit_stream_response::Committed};
use suprabft_storage::Position;
use tonic::Status;

use super::proof::to_proto;
use crate::{
    chain::{Chain, Reader},
    error::{Unavailable, pruned},
    pipeline::pending_set::Located,
};

/// With the longest paths, this many receipts still fit one message.
const RECEIPTS_PER_MESSAGE: usize = 4096;
/// A path may need the tree of a whole batch, which hashes about this much for each transaction.
const TREE_BYTES_PER_TRANSACTION: usize = 100;

/// Numbers each receipt by the place of its id, and leaves out the ids that have not committed.
pub fn find_many(
    reader: Reader,
    ids: Vec<TxId>,
    prove: bool,
) -> impl Stream<Item = Result<Committed, Status>> {
    async_stream::try_stream! {
        let positions = reader.read(move |chain| chain.index.positions(&ids)).await?;
        let mut located = Vec::new();
        for (number, position) in (0..).zip(positions) {
            if let Some(position) = position {
                located.push(Located { position, number });
            }
        }
        for group in by_block(located) {
            let (_, committed) = receipts(&reader, &group, prove).await?;
            yield committed;
        }
    }
}

/// Each group is for one message.
pub fn by_block(mut located: Vec<Located>) -> Vec<Vec<Located>> {
    located.sort_unstable();
    let blocks = located.chunk_by(|a, b| a.position.height == b.position.height);
    blocks.flat_map(|block| block.chunks(RECEIPTS_PER_MESSAGE)).map(Vec::from).collect()
}

pub async fn find(
    reader: &Reader,
    id: TxId,
    prove: bool,
) -> Result<Option<(Epoch, Receipt)>, Status> {
    match reader.read(move |chain| chain.index.position(&id)).await? {
        Some(position) => receipt(reader, position, prove).await.map(Some),
        None => Ok(None),
    }
}

pub async fn receipt(
    reader: &Reader,
    position: Position,
    prove: bool,
) -> Result<(Epoch, Receipt), Status> {
    let (epoch, committed) = receipts(reader, &[Located { position, number: 0 }], prove).await?;
    let Committed { height, block, proof, .. } = committed;
    Ok((epoch, Receipt { height, index: position.index, block, proof }))
}

/// `located` is of one block, and in order.
pub async fn receipts(
    reader: &Reader,
    located: &[Located],
    prove: bool,
) -> Result<(Epoch, Committed), Status> {
    let height = located[0].position.height;
    let indexes: Vec<_> = located.iter().map(|one| one.position.index).collect();
    let numbers = located.iter().map(|one| one.number).collect();
    let cached = reader.chain().cached(height);
    let build = move |chain: &Chain| {
        let block = chain.block(height)?;
        let mut proof = None;
        if prove && let Some(commit) = block.commit_proof(&chain.store)? {
            let inclusions = block.inclusions(indexes.iter().copied());
            proof = Some(to_proto(&chain.store, &ReceiptsProof { commit, inclusions }));
        }
        let header = &block.block.header;
        let committed =
            Committed { height: height.0, block: header.digest().into(), numbers, indexes, proof };
        Ok((header.epoch, committed))
    };
    let read = match cached {
        Some(block) if prove => {
            reader.read_promptly(TREE_BYTES_PER_TRANSACTION * block.count(), build).await
        }
        Some(_) => reader.read_promptly(0, build).await,
        None => reader.read(build).await,
    };
    read.map_err(|failure| match failure {
        Unavailable::Pruned { earliest, .. } => {
            pruned(format!("the transaction has been delivered, but {failure}"), earliest)
        }
        other => other.into(),
    })
}

/// The answer for an id that the index does not have. It may have forgotten it.
pub fn not_in_index(chain: &Chain, message: String) -> Status {
    if !chain.index.rule().forgets() {
        return Status::not_found(message);
    }
    let message = format!("{message} within the replay window, and older ids have been pruned");
    pruned(message, chain.earliest())
}
