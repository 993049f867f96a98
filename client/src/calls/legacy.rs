//! Blocks of version 1, which have no certified result to say what they delivered.

use suprabft_chain::MAX_BATCH_TRANSACTIONS;
use suprabft_proto as proto;

use crate::{
    Error, TxId,
    connection::Replica,
    error::{Failure, check_answer},
    trust::{ClaimedBlock, Trust},
};

const HIDDEN: &str = "it left out a transaction that is no repeat";

/// Each of `ids` must have a receipt below `height`. Otherwise a replica could hide any transaction
/// by calling it a repeat. Once those receipts are pruned, that cannot be checked.
pub async fn check_all_repeats(
    trust: &Trust,
    replica: &Replica,
    ids: &[TxId],
    height: u64,
) -> Result<(), Failure> {
    for some in ids.chunks(MAX_BATCH_TRANSACTIONS) {
        match check_repeats(trust, replica, some, height).await {
            Err(Failure::Denied(Error::Pruned(_))) => {}
            checked => checked?,
        }
    }
    Ok(())
}

async fn check_repeats(
    trust: &Trust,
    replica: &Replica,
    ids: &[TxId],
    height: u64,
) -> Result<(), Failure> {
    let request =
        proto::GetReceiptsRequest { ids: ids.iter().map(|id| (*id).into()).collect(), prove: true };
    let mut receipts = replica.rpc().get_receipts(request).await?.into_inner();
    let mut unproved: Vec<_> = ids.iter().copied().map(Some).collect();
    while let Some(earlier) = receipts.message().await? {
        let mut proved = Vec::new();
        for number in earlier.numbers {
            let id = unproved.get_mut(number as usize).and_then(Option::take);
            proved.push(id.ok_or_else(|| Failure::Lied(HIDDEN.into()))?);
        }
        check_answer(!proved.is_empty() && earlier.height < height, HIDDEN)?;
        let block = ClaimedBlock {
            height: earlier.height,
            digest: &earlier.block,
            indexes: &earlier.indexes,
        };
        trust.check_receipts(replica, &proved, block, (earlier.proof, earlier.result)).await?;
    }
    check_answer(unproved.iter().all(Option::is_none), HIDDEN)
}
