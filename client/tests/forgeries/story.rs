//! What a replica claims about one block. A test forges a claim by changing a field.

use bytes::Bytes;
use suprabft_chain::{
    CertifiedResult, ChangeLeaf, ChangesPart, CommitProof, Delivery, DeliveryRun, EpochInfo,
    EpochMark, EpochProof, HashedBatch, Header, Inclusion, MerkleList, OutcomeRun, Peaks,
    ResultCertificate, ResultHeader, Timestamp, TxId,
};
use suprabft_crypto::{SecretKey, merkle::Tree, sha256};

use crate::chain::{child, commit, sign};

/// The two transactions that the true block delivers. The first fails.
pub const DATA: Bytes = Bytes::from_static(b"pay 10");
pub const OTHER: Bytes = Bytes::from_static(b"other");
pub const FAILURE: &str = "insufficient funds";
/// An earlier block has delivered it.
pub const OLD: Bytes = Bytes::from_static(b"pay 5");

/// What the watch asks for.
pub const PREFIX: Bytes = Bytes::from_static(b"p/");
/// The block's changes, in the order in which it made them. Sorted, the prefix has positions 2 to 6.
pub const CHANGES: [(&str, Option<&str>); 9] = [
    ("p/3", Some("three")),
    ("z", Some("last")),
    ("p/1", Some("one")),
    ("a", Some("first")),
    ("p/2", None),
    ("p/1", Some("uno")),
    ("p", Some("before")),
    ("p/4", Some("four")),
    ("q", Some("after")),
];
const LEAVES_PER_PART: usize = 3;

#[derive(Clone)]
pub struct Story {
    pub epochs: Vec<EpochProof>,
    pub commit: CommitProof,
    pub batches: Vec<HashedBatch>,
    /// Of all the batches, with the repeats.
    pub transactions: Vec<Bytes>,
    pub delivery: Delivery,
    /// These two have an item for each delivered transaction.
    pub inclusions: Vec<Inclusion>,
    pub indexes: Vec<u32>,
    pub result: Option<CertifiedResult>,
    pub runs: Vec<DeliveryRun>,
    pub outcomes: Vec<OutcomeRun>,
    pub parts: Vec<ChangesPart>,
}

impl Story {
    /// A block after `parent` with the batches `[OLD, data]` and `[OTHER, data]`. It has no result yet.
    pub fn new(epoch: &EpochInfo, parent: &Header, data: Bytes, mark: EpochMark) -> Self {
        let transactions = vec![OLD, data.clone(), OTHER, data];
        let batches = Vec::from_iter(transactions.chunks(2).map(|some| seal(epoch, some)));
        let digests = Vec::from_iter(batches.iter().map(HashedBatch::digest));
        let delivery = Delivery { skipped: vec![0, 3] };
        let outcomes = [(0, true, FAILURE.into()), (1, false, "done".into())];
        let around = Vec::from_iter(changes().around(&PREFIX));
        Self {
            epochs: Vec::new(),
            commit: commit(epoch, child(epoch, parent, 5, &digests, mark), 6),
            inclusions: vec![inclusion(&batches, 0, 1), inclusion(&batches, 1, 0)],
            indexes: vec![0, 1],
            result: None,
            runs: DeliveryRun::list(&delivery, [2, 2]).items().to_vec(),
            outcomes: OutcomeRun::list(2, outcomes).items().to_vec(),
            parts: around.chunks(LEAVES_PER_PART).map(|some| part(&changes(), some)).collect(),
            batches,
            transactions,
            delivery,
        }
    }

    pub fn header(&self) -> &Header {
        &self.commit.header
    }

    /// For its block and lists as they now are, after the results in `history`.
    pub fn result_header(&self, history: &Peaks) -> ResultHeader {
        ResultHeader {
            epoch: self.header().epoch,
            height: self.header().height,
            block: self.header().digest(),
            deliveries: MerkleList::new(self.runs.clone()).root(),
            outcomes: MerkleList::new(self.outcomes.clone()).root(),
            changes: changes().root(),
            state: "state".into(),
            history: history.root(),
            wanted_committee: Bytes::new(),
        }
    }
}

fn seal(epoch: &EpochInfo, transactions: &[Bytes]) -> HashedBatch {
    let pairs = Vec::from_iter(transactions.iter().map(|data| (TxId::of(data), data.clone())));
    HashedBatch::seal(&SecretKey::from_seed([0; 32]), epoch, Timestamp(1), &pairs)
}

pub fn inclusion(batches: &[HashedBatch], batch: u32, position: u32) -> Inclusion {
    let ids = batches[batch as usize].ids().iter().map(|id| id.0);
    Inclusion {
        batch: batches[batch as usize].batch().header,
        in_batch: Tree::new(ids).path(vec![position]),
        in_block: Tree::new(batches.iter().map(|batch| batch.digest().0)).path(vec![batch]),
    }
}

pub fn changes() -> MerkleList<ChangeLeaf> {
    let leaves = (0..).zip(CHANGES).map(|(number, (key, value))| ChangeLeaf {
        key: key.into(),
        number,
        revision: u64::from(number) + 1,
        value: value.map(|value| sha256(value.as_bytes())),
        has_expired: false,
    });
    ChangeLeaf::list(leaves.collect())
}

/// The leaves at `positions`, with a valid path and the values that go with them.
pub fn part(list: &MerkleList<ChangeLeaf>, positions: &[u32]) -> ChangesPart {
    let leaves = list.excerpt(positions.to_vec());
    let wanted = leaves.items.iter().filter(|leaf| leaf.key.starts_with(&PREFIX));
    let values = wanted.filter_map(|leaf| CHANGES[leaf.number as usize].1).map(Bytes::from);
    ChangesPart { values: values.collect(), leaves }
}

pub fn certificate(epoch: &EpochInfo, header: ResultHeader) -> ResultCertificate {
    ResultCertificate { signatures: sign(epoch, header.statement()), header }
}
