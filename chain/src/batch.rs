//! Transactions, and the signed batches in which they travel.

use bytes::Bytes;
use suprabft_crypto::{
    Hash, PublicKey, Signature, Signer, codec::Codec, merkle, sha256, struct_codec, tagged,
};

use crate::{
    BatchDigest, Epoch, EpochInfo, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, MAX_TRANSACTION_BYTES,
    ReplayRule, Statement, Timestamp, TxId,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchHeader {
    pub author: PublicKey,
    /// The epoch of sealing, which the signature covers. A batch stays good in later ones.
    pub epoch: Epoch,
    /// Orders an author's batches, and tells apart two with the same transactions.
    pub time: Timestamp,
    pub count: u32,
    /// The length of the body.
    pub size: u32,
    /// The Merkle root of the transaction ids.
    pub root: Hash,
}
struct_codec!(BatchHeader { author, epoch, time, count, size, root });

impl BatchHeader {
    pub fn digest(&self) -> BatchDigest {
        BatchDigest(sha256(&tagged("batch", self)))
    }

    /// Whether it delivers nothing in the block that has this `rule`.
    pub fn has_expired(&self, rule: &ReplayRule) -> bool {
        !rule.admits(self.epoch, self.time)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    pub header: BatchHeader,
    pub signature: Signature,
    /// Each transaction as a byte string, end to end.
    pub body: Bytes,
}
struct_codec!(Batch { header, signature, body });

impl Batch {
    /// Views into the body, up to its end or first flaw.
    pub fn transactions(&self) -> impl Iterator<Item = Bytes> + use<> {
        let body = self.body.clone();
        let mut taken = 0;
        std::iter::from_fn(move || {
            let (data, _) = split_transaction(&body[taken..])?;
            taken += Self::space_for(data.len());
            Some(body.slice_ref(data))
        })
    }

    /// What a transaction of `length` bytes adds to a body.
    pub const fn space_for(length: usize) -> usize {
        size_of::<u32>() + length
    }
}

/// The first transaction of a body, and the rest.
fn split_transaction(body: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, after) = body.split_first_chunk()?;
    after.split_at_checked(u32::from_be_bytes(*length) as usize)
}

/// A batch whose header is known to match its body, with the digests that showed it.
#[derive(Clone, Debug)]
pub struct HashedBatch {
    digest: BatchDigest,
    batch: Batch,
    ids: Vec<TxId>,
}

impl HashedBatch {
    /// Signs a new batch. Each id must be that of its transaction.
    pub fn seal(
        signer: &dyn Signer,
        epoch: &EpochInfo,
        time: Timestamp,
        transactions: &[(TxId, Bytes)],
    ) -> Self {
        let size = transactions.iter().map(|(_, data)| Batch::space_for(data.len())).sum();
        let mut body = Vec::with_capacity(size);
        for (_, data) in transactions {
            data.put(&mut body);
        }
        let ids: Vec<_> = transactions.iter().map(|(id, _)| *id).collect();
        let header = BatchHeader {
            author: signer.public(),
            epoch: epoch.number,
            time,
            count: ids.len() as u32,
            size: size as u32,
            root: merkle::root(ids.iter().map(|id| id.0)),
        };
        let digest = header.digest();
        let signature = signer.sign(&epoch.signed_bytes(Statement::Batch(digest)));
        Self { digest, batch: Batch { header, signature, body: body.into() }, ids }
    }

    /// Hashes the body; `None` if it breaks a limit or does not match the header.
    pub fn check(batch: Batch) -> Option<Self> {
        let count = batch.header.count as usize;
        let size = batch.header.size as usize;
        if size != batch.body.len() || size > MAX_BATCH_BYTES || count > MAX_BATCH_TRANSACTIONS {
            return None;
        }
        let mut transactions = Vec::with_capacity(count);
        let mut rest = &batch.body[..];
        for _ in 0..count {
            let (data, after) = split_transaction(rest)?;
            if !(1..=MAX_TRANSACTION_BYTES).contains(&data.len()) {
                return None;
            }
            transactions.push(data);
            rest = after;
        }
        if !rest.is_empty() {
            return None;
        }
        let ids = TxId::of_each(transactions);
        if merkle::root(ids.iter().map(|id| id.0)) != batch.header.root {
            return None;
        }
        Some(Self { digest: batch.header.digest(), batch, ids })
    }

    /// For the simulator, which charges for a body without making one. The batch's root stands for
    /// all of its transactions.
    pub fn hollow(batch: Batch) -> Self {
        Self { digest: batch.header.digest(), ids: vec![TxId(batch.header.root)], batch }
    }

    pub fn digest(&self) -> BatchDigest {
        self.digest
    }

    pub fn batch(&self) -> &Batch {
        &self.batch
    }

    pub fn ids(&self) -> &[TxId] {
        &self.ids
    }
}
