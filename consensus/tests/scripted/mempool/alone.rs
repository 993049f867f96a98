//! The mempool alone. In place of an engine it has a list of needs that each test sets.

use std::time::Duration;

use bytes::Bytes;
use suprabft_chain::{
    Batch, BatchDigest, BatchHeader, Block, BlockDigest, CommitProof, HashedBatch, Header, Height,
    Round, Saved, Timestamp, TxId, ValidatorIndex,
};
use suprabft_consensus::{
    Blocks, Mempool, Needs, Now, Output, Slowness, Status, Timing, To, VotingState,
    mempool::Message,
};
use suprabft_crypto::{PublicKey, Signature, Signer};

use crate::validators::{EQUAL_WEIGHTS, ROUND_TIMEOUT, START, Validators, key};

pub const ME: ValidatorIndex = ValidatorIndex(0);
pub const PEERS: [ValidatorIndex; 3] = [ValidatorIndex(1), ValidatorIndex(2), ValidatorIndex(3)];
/// Long enough for what is on its way to arrive, and too short for any peer to seem absent.
pub const A_MOMENT: Duration = ROUND_TIMEOUT.checked_div(8).unwrap();

pub fn public(index: ValidatorIndex) -> PublicKey {
    key(index).public()
}

pub struct Listed {
    pub head: Header,
    pub votable: Vec<Block>,
    pub signers: Option<Vec<ValidatorIndex>>,
    pub usual_round: Option<Duration>,
}

impl Needs for Listed {
    fn head(&self) -> &Header {
        &self.head
    }

    fn votable(&self) -> impl Iterator<Item = &Block> {
        self.votable.iter()
    }

    fn proposed(&self) -> impl Iterator<Item = &Block> {
        self.votable.iter()
    }

    fn signers_of(&self, _: BlockDigest) -> Option<Vec<ValidatorIndex>> {
        self.signers.clone()
    }

    fn usual_round(&self) -> Option<Duration> {
        self.usual_round
    }
}

pub struct Alone {
    pub mempool: Mempool,
    pub needs: Listed,
    pub validators: Validators,
    pub now: Now,
}

impl Alone {
    pub fn new() -> Self {
        Self::weighted(EQUAL_WEIGHTS)
    }

    pub fn weighted(weights: [u64; 4]) -> Self {
        let validators = Validators::new(weights);
        let saved = Saved::<VotingState>::fresh(&validators.genesis);
        let needs = Listed {
            head: saved.tip.clone(),
            votable: Vec::new(),
            signers: None,
            usual_round: None,
        };
        let mut mempool = Mempool::new(public(ME), Timing::default(), saved, START);
        for peer in PEERS {
            mempool.on_heard(public(peer), START);
        }
        Self { mempool, needs, validators, now: START }
    }

    pub fn batch(&self, author: ValidatorIndex, time: u64, bytes: usize) -> HashedBatch {
        let data = Bytes::from(vec![b'.'; bytes]);
        let transactions = [(TxId::of(&data), data)];
        HashedBatch::seal(&key(author), &self.validators.epoch, Timestamp(time), &transactions)
    }

    /// The block of round 1, which validator 1 leads.
    pub fn first_block(&self, batches: &[&HashedBatch]) -> Block {
        let digests = batches.iter().map(|batch| batch.digest()).collect();
        self.validators.block(&self.validators.epoch.root, Round(1), digests)
    }

    pub fn proof(&self, block: &Block) -> CommitProof {
        let child = self.validators.block(&block.header, block.header.round.next(), Vec::new());
        let qc = self.validators.qc(&child.header);
        CommitProof {
            header: block.header.clone(),
            descendants: Vec::new(),
            certificate: qc.into(),
        }
    }

    pub fn receive(
        &mut self,
        from: ValidatorIndex,
        message: Message<HashedBatch>,
    ) -> Output<Message> {
        self.mempool.on_message(public(from), message, self.now).0
    }

    /// Whom it asks for what, once `wait` has passed.
    pub fn requests_after(&mut self, wait: Duration) -> Vec<(To, Message)> {
        self.now.elapsed += wait;
        self.mempool.fetch(&self.needs, self.now).sends
    }

    /// A new batch with no body, whose header claims so many transactions and bytes.
    pub fn hollow(&mut self, author: ValidatorIndex, count: u32, size: u32) -> HashedBatch {
        self.now.wall = self.now.wall.next();
        let (epoch, time) = (self.validators.epoch.number, self.now.wall);
        let header =
            BatchHeader { author: public(author), epoch, time, count, size, root: [0; 32] };
        HashedBatch::hollow(Batch { header, signature: Signature([0; 64]), body: Bytes::new() })
    }

    /// The same, sent to it by its author.
    pub fn offered(&mut self, author: ValidatorIndex, count: u32, size: u32) -> BatchDigest {
        let batch = self.hollow(author, count, size);
        _ = self.receive(author, Message::Batch(batch.clone()));
        batch.digest()
    }

    /// What it would list on the tip, in a round of its own.
    pub fn listing(&self) -> Vec<BatchDigest> {
        self.mempool.payload(self.mempool.tip(), Round(4)).batches
    }

    pub fn commit(&mut self, round: u64, batches: Vec<BatchDigest>) {
        let block = self.validators.block(self.mempool.tip(), Round(round), batches);
        _ = self.mempool.keep(&block);
        self.mempool.on_decision(self.proof(&block));
        assert!(self.mempool.commit().is_some());
    }

    /// Time passes, and no peer falls silent.
    pub fn wait(&mut self, duration: Duration) {
        self.now.elapsed += duration;
        for peer in PEERS {
            self.mempool.on_heard(public(peer), self.now);
        }
    }

    pub fn peers_claim(&mut self, height: u64) {
        let status = Status { height: Height(height), voting: true, ..Status::default() };
        for peer in PEERS {
            self.mempool.on_status(public(peer), status, self.now);
        }
    }

    pub fn suspects(&self) -> Vec<(ValidatorIndex, Slowness)> {
        let suspects = self.mempool.suspects(self.now).into_iter();
        suspects.map(|suspect| (index_of(To::One(suspect.key)), suspect.slowness)).collect()
    }
}

pub fn index_of(to: To) -> ValidatorIndex {
    PEERS.into_iter().find(|peer| To::One(public(*peer)) == to).unwrap()
}
