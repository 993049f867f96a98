//! Receipts, with proofs that many of them share.

use std::time::Duration;

use futures::Stream;
use suprabft_chain::{Epoch, Header, ReceiptsProof, TxId};
use suprabft_crypto::codec::Codec;
use suprabft_proto::{Outcome, Receipt, submit_stream_response::Committed};
use suprabft_storage::{self as storage, StoredOutcome};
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

/// How long a lookup waits for the certificate of a block that has committed.
const LOOKUP_WAIT: Duration = Duration::from_secs(1);

/// What a client wants with its receipts.
#[derive(Clone, Copy)]
pub struct Wish {
    pub prove: bool,
    /// Only for a single receipt.
    pub outcome: bool,
}

/// The receipts of one block.
struct Receipts {
    header: Header,
    /// The last whose committee has signed any of the proofs.
    epoch: Epoch,
    committed: Committed,
    /// If it was asked for, and no proof has it.
    outcome: Option<Outcome>,
}

/// Numbers each receipt by the position of its id, and leaves out the ids that have not committed.
pub fn find_many(
    reader: Reader,
    ids: Vec<TxId>,
    prove: bool,
) -> impl Stream<Item = Result<Committed, Status>> {
    async_stream::try_stream! {
        let positions = reader.read(move |chain| chain.index.positions(&ids)).await?;
        let mut located = Vec::new();
        for (number, position) in (0..).zip(positions) {
            located.extend(position.map(|position| Located { position, number, is_repeat: false }));
        }
        for group in by_block(located) {
            reader.chain().certified_within(group[0].position.height, LOOKUP_WAIT).await?;
            yield receipts(&reader, &group, prove).await?;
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
    wish: Wish,
) -> Result<Option<(Epoch, Receipt)>, Status> {
    let Some(position) = reader.read(move |chain| chain.index.position(&id)).await? else {
        return Ok(None);
    };
    reader.chain().certified_within(position.height, LOOKUP_WAIT).await?;
    receipt(reader, Located { position, number: 0, is_repeat: false }, wish).await.map(Some)
}

/// Its block is certified. Also returns the last epoch that the proofs need.
pub async fn receipt(
    reader: &Reader,
    located: Located,
    wish: Wish,
) -> Result<(Epoch, Receipt), Status> {
    let Receipts { header, epoch, committed, outcome } = read(reader, &[located], wish).await?;
    let Committed { height, block, proof, result, .. } = committed;
    let (index, repeat, version) =
        (located.position.index, located.is_repeat, header.version.into());
    Ok((epoch, Receipt { height, index, block, proof, result, outcome, repeat, version }))
}

/// `located` is of one certified block, and in order.
pub async fn receipts(
    reader: &Reader,
    located: &[Located],
    prove: bool,
) -> Result<Committed, Status> {
    Ok(read(reader, located, Wish { prove, outcome: false }).await?.committed)
}

fn build(chain: &Chain, located: &[Located], wish: Wish) -> storage::Result<Receipts> {
    let height = located[0].position.height;
    let block = chain.block(height)?;
    let header = block.block.header.clone();
    let indexes = Vec::from_iter(located.iter().map(|one| one.position.index));
    let mut committed = Committed {
        height: height.0,
        block: header.digest().into(),
        numbers: located.iter().map(|one| one.number).collect(),
        repeats: located.iter().filter(|one| one.is_repeat).map(|one| one.number).collect(),
        ..Committed::default()
    };
    let (mut epoch, mut outcome) = (header.epoch, None);
    if wish.prove
        && let Some(commit) = block.commit_proof(&chain.store)?
    {
        let inclusions = block.inclusions(indexes.iter().copied());
        committed.proof = Some(to_proto(&chain.store, &ReceiptsProof { commit, inclusions }));
    }
    if wish.prove && header.has_result() {
        let mut proof = chain.results.prove(height)?;
        proof.deliveries = Some(block.runs().covering(&indexes));
        if wish.outcome {
            proof.outcomes = Some(chain.results.executed(&block)?.outcomes.covering(&indexes));
        }
        (epoch, committed.result) = (proof.epoch(), proof.encode().into());
    } else if wish.outcome {
        let StoredOutcome { failed, data } = chain.results.outcome(located[0].position)?;
        outcome = Some(Outcome { failed, data });
    }
    chain.require_certified(height)?;
    committed.indexes = indexes;
    Ok(Receipts { header, epoch, committed, outcome })
}

async fn read(reader: &Reader, located: &[Located], wish: Wish) -> Result<Receipts, Status> {
    let (chain, height) = (reader.chain(), located[0].position.height);
    let located = located.to_vec();
    let build = move |chain: &Chain| build(chain, &located, wish);
    let size = |it: &Receipts| {
        it.committed.result.len() + it.outcome.as_ref().map_or(0, |outcome| outcome.data.len())
    };
    let executed = chain.results.cached(height);
    let read = match chain.cached(height).zip(executed) {
        // A large outcome counts against the client's memory until it has been read.
        Some((_, executed)) if wish.outcome && executed.has_large_outcome => {
            reader.read_sized(build, size).await
        }
        Some((block, _)) if wish.prove => {
            reader.read_promptly(TREE_BYTES_PER_TRANSACTION * block.count(), build).await
        }
        Some(_) => reader.read_promptly(0, build).await,
        None => reader.read_sized(build, size).await,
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
