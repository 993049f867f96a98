//! Checking that a block which a replica has sent is the one that committed, with nothing left out.

use std::{collections::HashSet, ops::Range};

use suprabft_chain::{
    BatchHeader, CommitProof, Delivery, DeliveryRun, Header, PayloadDigest, ReplayRule,
};
use suprabft_crypto::{codec::Codec, merkle};
use suprabft_proto as proto;

use super::legacy;
use crate::{
    Block, Transaction, TxId,
    connection::Replica,
    error::{Failure, check_answer},
    trust::{Trust, decode_proof},
};

const MISMATCH: &str = "its transactions are not those that the block commits to";
const MISDELIVERED: &str = "it shows a repeat as delivered, or a delivery as a repeat";

/// `support` has the proofs, the batch headers and the repeats that came with the block. Returns whether
/// its deliveries are proved, which those of a block of version 1 are not.
pub async fn check_block(
    trust: &Trust,
    replica: &Replica,
    block: &Block,
    support: proto::BlockPart,
) -> Result<bool, Failure> {
    let header = if block.height == 0 {
        trust.genesis.0.block().header
    } else {
        let proof: CommitProof = decode_proof(support.proof)?;
        trust.check_commit(replica, &proof).await?;
        proof.header
    };
    let fields = |it: &Block| (it.height, it.epoch, it.round, it.digest, it.parent, it.time);
    let is_proved = fields(block) == fields(&Block::new(&header, []));
    check_answer(is_proved, "its block is not the one that it proved")?;

    let rule = trust.verifier(replica, header.epoch).await?.epoch().replay_rule(&header);
    let batches = support.batches.into_iter().map(BatchHeader::decode);
    let batches = batches.collect::<Result<Vec<_>, _>>()?;
    let hashes = TxId::of_each(block.transactions.iter().map(|transaction| &transaction.data[..]));
    check_answer(block.transactions.iter().map(|it| it.id).eq(hashes), MISMATCH)?;
    let ids = merge_repeats(&block.transactions, &support.repeats, &expired_in(&batches, &rule))?;
    check_payload(&header, &batches, &ids.all)?;
    if batches.is_empty() {
        return Ok(true);
    }
    let Some(result) = trust.check_result(replica, &header, support.result).await? else {
        if !rule.forgets() {
            legacy::check_all_repeats(trust, replica, &ids.from_earlier_blocks, block.height)
                .await?;
        }
        return Ok(false);
    };
    let skipped = support.repeats.iter().map(|repeat| repeat.position).collect();
    let runs = DeliveryRun::list(&Delivery { skipped }, batches.iter().map(|batch| batch.count));
    check_answer(runs.root() == result.header().deliveries, MISDELIVERED)?;
    Ok(true)
}

/// The positions in the block of each batch that has expired, in order.
fn expired_in(batches: &[BatchHeader], rule: &ReplayRule) -> Vec<Range<usize>> {
    let mut expired = Vec::new();
    let mut start = 0;
    for batch in batches {
        let end = start + batch.count as usize;
        if batch.has_expired(rule) {
            expired.push(start..end);
        }
        start = end;
    }
    expired
}

#[derive(Default)]
struct Ids {
    /// Of all the block's batches, in order.
    all: Vec<TxId>,
    /// The repeats that this block does not itself deliver first.
    from_earlier_blocks: Vec<TxId>,
}

/// Puts each that was skipped back in its place among the delivered transactions.
fn merge_repeats(
    delivered: &[Transaction],
    repeats: &[proto::Repeat],
    expired: &[Range<usize>],
) -> Result<Ids, Failure> {
    let mut delivered = delivered.iter();
    let mut repeats = repeats.iter().peekable();
    let mut ids = Ids::default();
    let mut seen = HashSet::new();
    loop {
        let next_expired = expired.get(expired.partition_point(|it| it.end <= ids.all.len()));
        let has_expired = next_expired.is_some_and(|batch| batch.contains(&ids.all.len()));
        if let Some(repeat) = repeats.next_if(|repeat| repeat.position as usize == ids.all.len()) {
            let id = repeat.id[..].try_into()?;
            if !has_expired && seen.insert(id) {
                ids.from_earlier_blocks.push(id);
            }
            ids.all.push(id);
        } else if let Some(Transaction { id, .. }) = delivered.next() {
            check_answer(!has_expired && seen.insert(*id), MISMATCH)?;
            ids.all.push(*id);
        } else {
            check_answer(repeats.next().is_none(), MISMATCH)?;
            return Ok(ids);
        }
    }
}

fn check_payload(
    header: &Header,
    batches: &[BatchHeader],
    mut ids: &[TxId],
) -> Result<(), Failure> {
    let mut digests = Vec::new();
    for batch in batches {
        let in_batch = ids.split_off(..batch.count as usize).unwrap_or_default();
        check_answer(merkle::root(in_batch.iter().map(|id| id.0)) == batch.root, MISMATCH)?;
        digests.push(batch.digest());
    }
    check_answer(ids.is_empty() && PayloadDigest::of(&digests) == header.payload, MISMATCH)
}
