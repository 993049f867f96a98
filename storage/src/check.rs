//! Checks a whole database against the genesis: links, certificates, batches and index.

use std::{fmt::Display, sync::Arc};

use suprabft_chain::{
    Archive, BatchDigest, Block, EngineState, Epoch, Header, Height, Position, Saved, Verifier,
};
use suprabft_crypto::Ed25519;

use crate::{DeliveredBlock, Error, Index, Result, Store};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Checked {
    pub height: Height,
    pub epoch: Epoch,
    /// Of the blocks that are retained.
    pub transactions: u64,
    pub earliest: Height,
}

/// Reads everything. It first brings the index up to the chain, as a start would. `S` is the state
/// of the chain's engine.
pub fn check<S: EngineState>(
    store: &Store,
    index: &Index,
    mut progress: impl FnMut(Height),
) -> Result<Checked> {
    let tip = store.tip()?.height;
    if index.height() > tip {
        return Err(fault(store, index.height(), "it is in the index, but not in the chain"));
    }
    let earliest = store.earliest();
    if index.height().next() < earliest {
        return Err(fault(store, index.height().next(), "it is pruned, and not in the index"));
    }
    let mut transactions = 0;
    let epoch = check_chain::<S>(store, |height| {
        if index.height() < height {
            index.deliver_next(store)?;
        }
        let block = index.delivered(store, height)?;
        if !is_indexed(index, &block)? {
            return Err(fault(store, height, "the index is wrong for one of its transactions"));
        }
        transactions += block.delivered_ids().count() as u64;
        progress(height);
        Ok(())
    })?;
    index.flush()?;
    let holds_just_these = earliest <= Height(1) && !index.rule().forgets();
    let stored = index.count_stored()?;
    if holds_just_these && stored != transactions {
        return Err(fault(store, tip, "the index holds transactions that no block delivered"));
    }
    Ok(Checked { height: tip, epoch, transactions, earliest })
}

/// The part of [`check`] that needs no index, and writes nothing. It calls `passed` for each sound
/// block, and returns the epoch that the chain is in.
pub fn check_chain<S: EngineState>(
    store: &Store,
    mut passed: impl FnMut(Height) -> Result<()>,
) -> Result<Epoch> {
    store.verify_journal()?;
    let saved = store.load::<S>()?;
    let tip = saved.tip.height;
    let (mut parent, mut verifier) = check_pruned(store)?;
    for height in (parent.height.0 + 1..=tip.0).map(Height) {
        let committed = store.block_at(height)?;
        let Block { header, batches, .. } = &committed.block;
        committed.verify(&verifier).map_err(|invalid| fault(store, height, invalid))?;
        if !header.is_child_of(&parent) || store.height_of(&header.digest())? != Some(height) {
            return Err(fault(store, height, "it is not linked to its parent or digest"));
        }
        let next_epoch = verifier.epoch().after(&committed.block);
        if committed.proof.is_none() && (height == tip || next_epoch.is_some()) {
            return Err(fault(store, height, "it lacks its commit proof"));
        }
        for digest in batches {
            if !is_sound(store, &verifier, digest)? {
                let unsound = format!("batch {digest} does not match its digest");
                return Err(fault(store, height, unsound));
            }
        }
        passed(height)?;
        if let Some(epoch) = next_epoch {
            verifier = verifier.of(epoch);
        }
        parent = header.clone();
    }
    check_uncommitted(store, &verifier, &saved)?;
    Ok(verifier.epoch().number)
}

/// Follows the epoch proofs to the last block that is pruned, or else stays at block 0. Returns that
/// block, and the verifier for the next.
fn check_pruned(store: &Store) -> Result<(Header, Verifier)> {
    let height = store.earliest().minus(1);
    let genesis = store.genesis();
    let scheme = Arc::new(Ed25519::default());
    if height == Height(0) {
        let first = genesis.epoch_at(height);
        return Ok((first.root.clone(), Verifier::new(first, scheme)));
    }
    let last = store.block_at(height)?;
    let mut verifier = Verifier::new(genesis.epoch_at(height.minus(1)), scheme);
    while verifier.epoch().number < last.block.header.epoch {
        let epoch = verifier.epoch().number;
        let unproved =
            |why: String| fault(store, height, format!("in the end of epoch {epoch}, {why}"));
        let proof = store.epoch_proof(epoch)?.ok_or_else(|| unproved("no proof".into()))?;
        verifier = proof.verify(&verifier).map_err(|invalid| unproved(invalid.to_string()))?;
    }
    last.verify(&verifier).map_err(|invalid| fault(store, height, invalid))?;
    if let Some(epoch) = verifier.epoch().after(&last.block) {
        verifier = verifier.of(epoch);
    }
    Ok((last.block.header, verifier))
}

fn fault(store: &Store, height: Height, what: impl Display) -> Error {
    store.database().damaged(format!("block {height}: {what}"))
}

fn is_sound(store: &Store, verifier: &Verifier, digest: &BatchDigest) -> Result<bool> {
    let summary = store.summary(digest)?;
    let hashed = verifier.batch(store.with_body(digest, &summary)?);
    Ok(hashed.is_ok_and(|hashed| hashed.digest() == *digest && hashed.ids() == summary.ids))
}

/// Each delivered id must be indexed here, and each repeat at some earlier place. Under a replay
/// window it may also have been forgotten since, and delivered again.
fn is_indexed(index: &Index, block: &DeliveredBlock) -> Result<bool> {
    let height = block.block.header.height;
    let rule = index.rule();
    let is_forgotten = !rule.remembers(block.block.header.time);
    let ids: Vec<_> = block.ids().copied().collect();
    let mut next = Position { height, index: 0 };
    for (at, found) in (0..).zip(index.positions(&ids)?) {
        let is_right = match block.delivery.index_at(at) {
            Some(_) if is_forgotten => found.is_none_or(|later| later.height > height),
            Some(index) => {
                next.index = index + 1;
                found == Some(Position { height, index })
            }
            None => rule.forgets() || found.is_some_and(|earlier| earlier < next),
        };
        if !is_right {
            return Ok(false);
        }
    }
    Ok(true)
}

fn check_uncommitted(
    store: &Store,
    verifier: &Verifier,
    saved: &Saved<impl EngineState>,
) -> Result<()> {
    let fault = |what: &str| Err(store.database().damaged(format!("{what} is not valid")));
    if saved.voting.verify(verifier).is_err() {
        return fault("the voting state");
    }
    if saved.blocks.iter().any(|block| verifier.block(block).is_err()) {
        return fault("an uncommitted block");
    }
    for held in &saved.batches {
        if !is_sound(store, verifier, &held.header.digest())? {
            return fault("an uncommitted batch");
        }
    }
    Ok(())
}
