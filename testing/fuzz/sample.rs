//! A small chain with certified results. The checks of results take it as the truth.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use suprabft_chain::{
    BLOCK_VERSION, BatchDigest, ChangeLeaf, Committee, Delivery, DeliveryRun, EpochInfo, Genesis,
    HashedBatch, Header, HeaderFields, MerkleList, OutcomeRun, Parameters, PayloadDigest, Peaks,
    ResultHeader, Timestamp, TxId, Validator, Weight,
};
use suprabft_crypto::{SecretKey, Signer, sha256};

/// The one batch of block 1. The blocks after it are empty.
pub const TRANSACTIONS: [&str; 5] = ["hello", "hello", "world", "a", "b"];
/// Block 1 sets each of these to itself, in this order.
pub const KEYS: [&str; 6] = ["p/2", "a", "p/1", "z", "p/3", "q"];
const BLOCKS: usize = 3;

pub static SAMPLE: LazyLock<Sample> = LazyLock::new(Sample::new);

pub struct Sample {
    pub genesis: Genesis,
    pub epoch: EpochInfo,
    pub batch: HashedBatch,
    /// These two start at height 1.
    pub blocks: Vec<Header>,
    pub results: Vec<ResultHeader>,
    /// The rest is of block 1.
    pub delivery: Delivery,
    pub deliveries: MerkleList<DeliveryRun>,
    pub outcomes: MerkleList<OutcomeRun>,
    pub changes: MerkleList<ChangeLeaf>,
}

/// That of the validator with this `index`.
pub fn key(index: u16) -> SecretKey {
    SecretKey::from_seed([index as u8; 32])
}

impl Sample {
    fn new() -> Self {
        let validator =
            |n| Validator { name: format!("v{n}"), key: key(n).public(), weight: Weight(1) };
        let committee = Arc::new(Committee::new((0..4).map(validator).collect()).unwrap());
        let genesis = Genesis::new("sample".into(), committee, Parameters::default());
        let epoch = genesis.first_epoch();
        let transactions = TRANSACTIONS.map(|text| (TxId::of(text.as_bytes()), text.into()));
        let batch = HashedBatch::seal(&key(0), &epoch, Timestamp(1), &transactions);
        let mut blocks = vec![child(&epoch, &epoch.root, &[batch.digest()])];
        while blocks.len() < BLOCKS {
            blocks.push(child(&epoch, &blocks[blocks.len() - 1], &[]));
        }
        let delivery = Delivery { skipped: vec![1] };
        let leaves = (0..).zip(KEYS).map(|(number, key)| ChangeLeaf {
            key: key.into(),
            number,
            revision: number.into(),
            value: Some(sha256(key.as_bytes())),
            has_expired: false,
        });
        let mut sample = Self {
            deliveries: DeliveryRun::list(&delivery, [TRANSACTIONS.len() as u32]),
            outcomes: OutcomeRun::list(4, [(0, false, "hi".into()), (1, true, "no".into())]),
            changes: ChangeLeaf::list(leaves.collect()),
            results: Vec::new(),
            genesis,
            epoch,
            batch,
            blocks,
            delivery,
        };
        sample.results = sample.execute();
        sample
    }

    fn execute(&self) -> Vec<ResultHeader> {
        let mut roots = [self.deliveries.root(), self.outcomes.root(), self.changes.root()];
        let (mut results, mut history) = (Vec::new(), Peaks::default());
        for block in &self.blocks {
            let [deliveries, outcomes, changes] = roots;
            let result = ResultHeader {
                epoch: block.epoch,
                height: block.height,
                block: block.digest(),
                deliveries,
                outcomes,
                changes,
                state: "state".into(),
                history: history.root(),
                wanted_committee: Bytes::new(),
            };
            history.push(result.leaf_hash());
            results.push(result);
            roots = [ChangeLeaf::list(Vec::new()).root(); 3];
        }
        results
    }
}

fn child(epoch: &EpochInfo, parent: &Header, batches: &[BatchDigest]) -> Header {
    Header::new(HeaderFields {
        version: BLOCK_VERSION,
        round: parent.round.next(),
        height: parent.height.next(),
        parent: parent.digest(),
        proposer: epoch.committee.leader(parent.round.next()),
        time: parent.time.next(),
        payload: PayloadDigest::of(batches),
        ..(**parent).clone()
    })
}
