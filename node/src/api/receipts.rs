//! Receipts, with proofs that many of them share.

use std::sync::Arc;

use futures::Stream;
use suprabft_chain::{Epoch, ReceiptsProof, TxId};
use suprabft_crypto::codec::Codec;
use suprabft_proto::{Proof, Receipt, submit_stream_response::Committed};
use suprabft_storage::{DeliveredBlock, Position};
use tonic::Status;

use super::{broken, read};
use crate::{pipeline::intake::Landed, shared::Shared};

/// With the longest paths, this many receipts still fit one message.
const RECEIPTS_PER_MESSAGE: usize = 4096;

/// Numbers each receipt by the place of its id, and leaves out the ids that have not committed.
pub fn find_many(
    shared: Arc<Shared>,
    ids: Vec<TxId>,
    prove: bool,
) -> impl Stream<Item = Result<Committed, Status>> {
    async_stream::try_stream! {
        let positions = read(&shared, move |shared| shared.chain.index.positions(&ids)).await?;
        let landed = positions.into_iter().zip(0..).filter_map(|(at, number)| Some((at?, number)));
        for await committed in by_block(shared, landed.collect(), prove) {
            yield committed?;
        }
    }
}

pub fn by_block(
    shared: Arc<Shared>,
    mut landed: Landed,
    prove: bool,
) -> impl Stream<Item = Result<Committed, Status>> {
    landed.sort_unstable();
    let blocks = landed.chunk_by(|a, b| a.0.height == b.0.height);
    let groups: Vec<_> =
        blocks.flat_map(|block| block.chunks(RECEIPTS_PER_MESSAGE)).map(Vec::from).collect();
    async_stream::try_stream! {
        for group in groups {
            yield receipts(&shared, &group, prove).await?.1;
        }
    }
}

pub async fn find(
    shared: &Arc<Shared>,
    id: TxId,
    prove: bool,
) -> Result<Option<(Epoch, Receipt)>, Status> {
    match read(shared, move |shared| shared.chain.index.position(&id)).await? {
        Some(position) => receipt(shared, position, prove).await.map(Some),
        None => Ok(None),
    }
}

pub async fn receipt(
    shared: &Arc<Shared>,
    position: Position,
    prove: bool,
) -> Result<(Epoch, Receipt), Status> {
    let (epoch, Committed { height, block, proof, .. }) =
        receipts(shared, &[(position, 0)], prove).await?;
    Ok((epoch, Receipt { height, index: position.index, block, proof }))
}

/// `landed` is of one block, and in order.
async fn receipts(
    shared: &Arc<Shared>,
    landed: &[(Position, u64)],
    prove: bool,
) -> Result<(Epoch, Committed), Status> {
    let height = landed[0].0.height;
    let (indexes, numbers): (Vec<_>, _) =
        landed.iter().map(|(at, number)| (at.index, *number)).unzip();
    // A path may need the tree of a whole batch.
    let hashed = |block: Arc<DeliveredBlock>| if prove { 100 * block.count() } else { 0 };
    let bytes = shared.chain.cached(height).map_or(usize::MAX, hashed);
    let build = move |shared: &Shared| {
        let block = shared.chain.block(height)?;
        let commit = if prove { block.commit_proof(&shared.chain.store)? } else { None };
        let proof = commit.map(|commit| {
            let inclusions = block.inclusions(indexes.iter().copied());
            Proof::moonshot(ReceiptsProof { commit, inclusions }.encode())
        });
        let (epoch, block) = (block.block.header.epoch, block.block.digest().into());
        Ok((epoch, Committed { height: height.0, block, numbers, indexes, proof }))
    };
    shared.weighing(bytes, build).await.map_err(|error| broken(shared, error))
}
