//! The outcomes of many transactions, with proofs or without.

use std::time::Duration;

use bytes::BytesMut;
use prost::Message;
use suprabft_chain::{Height, MAX_BATCH_TRANSACTIONS};
use suprabft_crypto::codec::Codec;
use suprabft_proto::{
    GetOutcomeProofsRequest, GetOutcomeProofsResponse, GetOutcomesRequest, GetOutcomesResponse,
    Outcome, get_outcome_proofs_request::Block as Wanted, get_outcome_proofs_response,
};
use suprabft_storage::{self as storage, BlockResults, Position, StoredOutcome};
use tonic::Status;

use super::{proof::to_proto, receipts::not_in_index, request::transaction_ids};
use crate::chain::{Chain, Reader};

/// A reply ends with the outcome that takes it past this size, or for which this much has been read.
/// Each outcome counts with an overhead, which in a proof covers its share of the path.
const REPLY_BYTES: usize = 2 << 20;
const REPLY_OVERHEAD: usize = 16;
const PROOF_OVERHEAD: usize = 256;
const READ_BYTES: usize = 32 << 20;
const READ_OVERHEAD: usize = 48;
/// How long a call waits for a certificate.
pub const TIME_LIMIT: Duration = Duration::from_secs(30);

pub async fn get(
    reader: Reader,
    request: GetOutcomesRequest,
) -> Result<GetOutcomesResponse, Status> {
    let ids = transaction_ids(&request.ids)?;
    let height = Height(request.height);
    drop(request);
    reader.require_state()?;
    reader.chain().certified_within(height, TIME_LIMIT).await?;
    let read = move |chain: &Chain| {
        let positions = chain.index.positions(&ids)?.into_iter();
        let by_then = positions.map(|found| found.filter(|position| position.height <= height));
        let Some(positions) = Option::<Vec<_>>::from_iter(by_then) else { return Ok(None) };
        let lowest = positions.iter().map(|position| position.height).min().unwrap_or(height);
        let outcomes = chain.store.while_retained(lowest, || look_up(chain, &positions))?;
        chain.require_certified(height)?;
        Ok(Some(GetOutcomesResponse { outcomes }))
    };
    let size = |answer: &Option<_>| answer.as_ref().map_or(0, GetOutcomesResponse::encoded_len);
    let answer = reader.read_sized(read, size).await?;
    let unknown = || format!("not all of these were delivered by height {height}");
    answer.ok_or_else(|| not_in_index(reader.chain(), unknown()))
}

fn look_up(chain: &Chain, positions: &[Position]) -> storage::Result<Vec<Outcome>> {
    let mut outcomes = Vec::with_capacity(positions.len());
    // Outcomes are copied, since a slice would keep its whole block's results in memory.
    let mut copies = BytesMut::with_capacity(positions.len());
    let (mut reply_bytes, mut read_bytes) = (0, 0);
    let mut loaded_height = Height(0);
    let mut loaded = BlockResults::default();
    for &Position { height, index } in positions {
        if height != loaded_height {
            (loaded_height, loaded) = (height, chain.results.stored.get(height)?);
            read_bytes += loaded.bytes() + READ_OVERHEAD * loaded.entries.len();
        }
        let StoredOutcome { failed, data } = loaded.get(index);
        reply_bytes += data.len() + REPLY_OVERHEAD;
        copies.extend_from_slice(&data);
        outcomes.push(Outcome { failed, data: copies.split().freeze() });
        if reply_bytes > REPLY_BYTES || read_bytes > READ_BYTES {
            break;
        }
    }
    Ok(outcomes)
}

pub async fn prove(
    reader: Reader,
    GetOutcomeProofsRequest { blocks }: GetOutcomeProofsRequest,
) -> Result<GetOutcomeProofsResponse, Status> {
    let count: usize = blocks.iter().map(|block| block.indexes.len()).sum();
    if count > MAX_BATCH_TRANSACTIONS || blocks.iter().any(|block| block.indexes.is_empty()) {
        let rule =
            format!("ask for some indexes of each block, and {MAX_BATCH_TRANSACTIONS} at most");
        return Err(Status::invalid_argument(rule));
    }
    reader.require_state()?;
    let highest = blocks.iter().map(|block| block.height).max().unwrap_or_default();
    reader.chain().certified_within(Height(highest), TIME_LIMIT).await?;
    let size =
        |answer: &Option<_>| answer.as_ref().map_or(0, GetOutcomeProofsResponse::encoded_len);
    let answer = reader.read_sized(move |chain| prove_first(chain, &blocks), size).await?;
    answer.ok_or_else(|| Status::not_found("no block of version 2 has delivered such an index"))
}

/// As many as fit in one reply. `None` if one of those does not exist.
fn prove_first(
    chain: &Chain,
    wanted: &[Wanted],
) -> storage::Result<Option<GetOutcomeProofsResponse>> {
    let mut blocks = Vec::new();
    let (mut reply_bytes, mut read_bytes) = (0, 0);
    for Wanted { height, indexes } in wanted {
        let block = chain.block(Height(*height))?;
        let commit = block.commit_proof(&chain.store)?;
        let Some(commit) = commit.filter(|it| it.header.has_result()) else { return Ok(None) };
        let executed = chain.results.executed(&block)?;
        read_bytes += executed.bytes + READ_OVERHEAD * block.count();

        let mut covered = Vec::new();
        let mut estimate = reply_bytes;
        for index in indexes {
            let Some(run) = executed.outcomes.find(*index) else { return Ok(None) };
            covered.push(*index);
            estimate += run.data.len() + PROOF_OVERHEAD;
            if estimate > REPLY_BYTES {
                break;
            }
        }
        covered.sort_unstable();
        let mut proof = chain.results.prove(Height(*height))?;
        proof.outcomes = Some(executed.outcomes.covering(&covered));
        chain.require_certified(Height(*height))?;
        let commit = Some(to_proto(&chain.store, &commit));
        let proved = get_outcome_proofs_response::Block { commit, result: proof.encode().into() };
        reply_bytes += proved.encoded_len();
        blocks.push(proved);
        if estimate.max(reply_bytes) > REPLY_BYTES || read_bytes > READ_BYTES {
            break;
        }
    }
    Ok(Some(GetOutcomeProofsResponse { blocks }))
}
