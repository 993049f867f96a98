//! Carrying what a stopped replica has accepted from its clients over to other data.

use std::sync::Arc;

use suprabft_chain::{Disk, Durability, HashedBatch, Origin, Record, Verifier};
use suprabft_consensus::VotingState;
use suprabft_crypto::{Ed25519, PublicKey};

use crate::{Error, setup::home::Home};

impl Home {
    /// The uncommitted batches that `author` has sealed.
    pub fn accepted_batches(&self, author: PublicKey) -> Result<Vec<HashedBatch>, Error> {
        if !self.has_data()? {
            return Ok(Vec::new());
        }
        self.with_databases(|store, _| {
            let saved = store.load::<VotingState>()?;
            let verifier = Verifier::new(saved.epoch, Arc::new(Ed25519::default()));
            let mut batches = Vec::new();
            for held in saved.batches {
                if held.header.author == author && held.origin == Origin::Offered {
                    let digest = held.header.digest();
                    let batch = store.with_body(&digest, &store.summary(&digest)?)?;
                    let unsound = |why| Error::Storage(format!("in batch {digest}, {why}"));
                    batches.push(verifier.batch(batch).map_err(unsound)?);
                }
            }
            Ok(batches)
        })
    }

    /// Stores those of `batches` that the data lacks, so that the replica offers them once it runs.
    pub fn accept_batches(&self, batches: Vec<HashedBatch>) -> Result<(), Error> {
        self.with_databases(|mut store, _| {
            let mut records = Vec::new();
            for batch in batches {
                if store.batch_header(&batch.digest())?.is_none() {
                    records.push(Record::Batch(batch, Origin::Offered));
                }
            }
            Ok(store.write(&records, None::<&VotingState>, Durability::Synced)?)
        })
    }
}
