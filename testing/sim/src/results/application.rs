//! The simulated application. Its state is a digest of all that was delivered.

use std::rc::Rc;

use bytes::Bytes;
use suprabft_chain::{
    Delivery, DeliveryRun, HashedBatch, Header, Peaks, ResultHeader, TxId, Verifier,
};
use suprabft_crypto::{Hash, sha256};

/// A block as it is executed.
#[derive(Clone)]
pub struct Input {
    pub block: Header,
    /// That of its epoch.
    pub verifier: Verifier,
    pub delivered: Rc<[TxId]>,
    deliveries: Hash,
}

impl Input {
    pub fn new(
        block: Header,
        verifier: Verifier,
        batches: &[HashedBatch],
        delivery: &Delivery,
    ) -> Self {
        let ids = (0..).zip(batches.iter().flat_map(HashedBatch::ids));
        let delivered = ids.filter(|(at, _)| delivery.index_at(*at).is_some()).map(|(_, id)| *id);
        let counts = batches.iter().map(|batch| batch.ids().len() as u32);
        let deliveries = DeliveryRun::list(delivery, counts).root();
        Self { block, verifier, delivered: delivered.collect(), deliveries }
    }
}

/// What execution has left after some block.
#[derive(Clone, Default)]
pub struct State {
    pub digest: Hash,
    pub history: Peaks,
}

impl State {
    /// With `is_wrong`, the application makes the mistake that the liars sign too.
    pub fn after(&self, input: &Input, is_wrong: bool) -> (ResultHeader, Self) {
        let digest =
            input.delivered.iter().fold(self.digest, |state, id| sha256(&[state, id.0].concat()));
        let mut header = ResultHeader {
            epoch: input.block.epoch,
            height: input.block.height,
            block: input.block.digest(),
            deliveries: input.deliveries,
            outcomes: digest,
            changes: Hash::default(),
            state: Bytes::new(),
            history: self.history.root(),
            wanted_committee: Bytes::new(),
        };
        if is_wrong {
            header = falsified(header);
        }
        let mut history = self.history.clone();
        history.push(header.leaf_hash());
        (header, Self { digest, history })
    }
}

/// All who are wrong are so in the same way, so that their weights add up.
pub fn falsified(header: ResultHeader) -> ResultHeader {
    ResultHeader { state: Bytes::from_static(b"wrong"), ..header }
}
