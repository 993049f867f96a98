//! The application's results, signed so that a client can weigh the replicas that agree.

use std::{sync::Arc, time::Duration};

use suprabft_chain::Height;
use suprabft_client::outcomes_statement;
use suprabft_proto::{GetOutcomesRequest, GetOutcomesResponse, Outcome};
use suprabft_storage::{BlockResults, Position};
use tonic::Status;

use super::{read, transaction_ids};
use crate::shared::Shared;

/// A reply ends with the outcome that takes it past this size.
const REPLY_BYTES: usize = 2 << 20;
/// Or with the one for which this much has been read.
const READ_BYTES: usize = 32 << 20;
const PATIENCE: Duration = Duration::from_secs(30);

pub fn to_proto(outcome: crate::Outcome) -> Outcome {
    Outcome { failed: outcome.is_err(), data: outcome.unwrap_or_else(Into::into) }
}

pub async fn signed(
    shared: &Arc<Shared>,
    request: GetOutcomesRequest,
) -> Result<GetOutcomesResponse, Status> {
    let (ids, height) = (transaction_ids(&request.ids)?, Height(request.height));
    drop(request);
    let behind =
        |_| Status::unavailable(format!("this replica has not yet executed height {height}"));
    tokio::time::timeout(PATIENCE, shared.execution.reach(height)).await.map_err(behind)?;
    let answer = read(shared, move |shared| {
        let positions = shared.chain.index.positions(&ids)?.into_iter();
        let positions: Option<Vec<_>> =
            positions.map(|at| at.filter(|at| at.height <= height)).collect();
        let Some(positions) = positions else { return Ok(None) };
        let outcomes = look_up(shared, &positions)?;
        // Of the synced chain, so that the client can get this epoch's proof from here.
        let epoch = shared.chain.block(shared.chain.height())?.block.header.epoch;
        let genesis = shared.verifier.read().epoch().genesis;
        let signature =
            shared.signer.sign(&outcomes_statement(&ids, &outcomes).bytes(genesis, epoch));
        let (key, signature) = (shared.signer.public().into(), signature.into());
        Ok(Some(GetOutcomesResponse { outcomes, key, epoch: epoch.0, signature }))
    });
    let unknown =
        || Status::not_found(format!("not all of these were delivered by height {height}"));
    answer.await?.ok_or_else(unknown)
}

fn look_up(shared: &Shared, positions: &[Position]) -> suprabft_storage::Result<Vec<Outcome>> {
    let (mut outcomes, mut bytes, mut read) = (Vec::new(), 0, 0);
    let mut block = (Height(0), BlockResults::default());
    for Position { height, index } in positions {
        if block.0 != *height {
            block = (*height, shared.execution.results.get(*height)?);
            read += block.1.entries.iter().map(|(_, (_, data))| data.len() + 48).sum::<usize>();
        }
        let (failed, data) = block.1.get(*index);
        bytes += data.len() + 16;
        outcomes.push(Outcome { failed, data: data.to_vec().into() });
        if bytes > REPLY_BYTES || read > READ_BYTES {
            break;
        }
    }
    Ok(outcomes)
}
