//! Four validators, with the keys to speak for all of them.

use std::{convert::Infallible, sync::Arc, time::Duration};

use suprabft_chain::{
    BLOCK_VERSION, BatchDigest, Block, Committee, Disk, Durability, EpochInfo, EpochMark, Genesis,
    Header, HeaderFields, Kind, Parameters, PayloadDigest, Qc, Record, Round, Statement, Timestamp,
    Validator, ValidatorIndex, Weight,
};
use suprabft_consensus::{
    Effects, Message, Now, Output, VotingState,
    moonshot::{self, Justification, Prepare, Proposal, Tc, TcVote, Timeout},
};
use suprabft_crypto::{SecretKey, Signature, Signer};

/// Validator `s` then leads the rounds that leave `s` when divided by four.
pub const EQUAL_WEIGHTS: [u64; 4] = [1; 4];
pub const ROUND_TIMEOUT: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3600);

/// Far enough from 1970 for the clock to be set back.
pub const START: Now = Now { elapsed: Duration::ZERO, wall: Timestamp(1 << 50) };

pub fn key(index: ValidatorIndex) -> SecretKey {
    SecretKey::from_seed([index.0 as u8; 32])
}

/// It syncs at once, and keeps nothing.
pub struct NoDisk;

impl Disk<VotingState> for NoDisk {
    type Error = Infallible;

    fn write(
        &mut self,
        _: &[Record],
        _: Option<&VotingState>,
        _: Durability,
    ) -> Result<(), Infallible> {
        Ok(())
    }
}

/// The only way to see what was signed.
pub fn sync(output: Output<moonshot::Message>) -> Vec<moonshot::Message> {
    let mut effects = Effects::default();
    effects.add(output);
    let Ok(synced) = effects.write.persist(&mut NoDisk);
    let vote = |message: &Message| message.as_moonshot().expect("it is a vote").clone();
    synced.messages().iter().map(vote).collect()
}

pub struct Validators {
    pub genesis: Genesis,
    pub epoch: EpochInfo,
}

impl Validators {
    pub fn new(weights: [u64; 4]) -> Self {
        let validators = (0..).zip(weights).map(|(index, weight)| Validator {
            name: format!("v{index}"),
            key: key(ValidatorIndex(index)).public(),
            weight: Weight(weight),
        });
        let committee = Arc::new(Committee::new(validators.collect()).unwrap());
        let genesis = Genesis::new("scripted".into(), committee, Parameters::default());
        Self { epoch: genesis.first_epoch(), genesis }
    }

    pub fn block(&self, parent: &Header, round: Round, batches: Vec<BatchDigest>) -> Block {
        let header = Header::new(HeaderFields {
            version: BLOCK_VERSION,
            epoch: self.epoch.number,
            round,
            height: parent.height.next(),
            parent: parent.digest(),
            proposer: self.epoch.committee.leader(round),
            time: parent.time.next(),
            payload: PayloadDigest::of(&batches),
            mark: EpochMark::Open,
        });
        Block { header, batches, change: None }
    }

    /// Empty blocks from genesis on, in every second round, so that none commits its parent.
    pub fn run_without_commit(&self, length: u64) -> Vec<Block> {
        let (mut run, mut parent) = (Vec::new(), self.epoch.root.clone());
        for height in 1..=length {
            let block = self.block(&parent, Round(2 * height), Vec::new());
            parent = block.header.clone();
            run.push(block);
        }
        run
    }

    pub fn sign(&self, index: ValidatorIndex, statement: Statement) -> Signature {
        key(index).sign(&self.epoch.signed_bytes(statement))
    }

    /// Signed by the whole committee.
    pub fn qc(&self, header: &Header) -> Qc {
        let statement = Statement::Prepare(Kind::Normal, header.digest());
        let indices = (0..self.epoch.committee.validators().len() as u16).map(ValidatorIndex);
        let signatures =
            Arc::new(indices.map(|index| (index, self.sign(index, statement))).collect());
        Qc { epoch: self.epoch.number, kind: Kind::Normal, header: header.clone(), signatures }
    }

    pub fn prepare(&self, signer: ValidatorIndex, kind: Kind, header: &Header) -> Prepare {
        let signature = self.sign(signer, Statement::Prepare(kind, header.digest()));
        Prepare { kind, header: header.clone(), signer, signature }
    }

    pub fn timeout(&self, signer: ValidatorIndex, round: Round, lock: Qc) -> Timeout {
        let signature = self.sign(signer, Statement::Timeout { round, lock: lock.round() });
        Timeout { round, lock, signer, signature }
    }

    /// Signed by three validators, all locked on `qc`.
    pub fn tc(&self, round: Round, qc: Qc) -> Tc {
        let vote = |signer| {
            let Timeout { signature, .. } = self.timeout(signer, round, qc.clone());
            TcVote { signer, lock_round: qc.round(), signature }
        };
        Tc {
            round,
            votes: Arc::new(
                [ValidatorIndex(1), ValidatorIndex(2), ValidatorIndex(3)].map(vote).to_vec(),
            ),
            qc,
        }
    }

    /// An empty block.
    pub fn child(&self, parent: &Header, round: u64) -> Block {
        self.block(parent, Round(round), Vec::new())
    }

    /// Another block than [`Self::child`] gives.
    pub fn rival(&self, parent: &Header, round: u64) -> Block {
        self.block(parent, Round(round), vec![BatchDigest([1; 32])])
    }

    /// The normal proposal of `block` by its leader.
    pub fn proposal(&self, block: &Block, parent: Qc) -> Proposal {
        let statement = Statement::Proposal(Kind::Normal, block.digest());
        let signature = self.sign(block.header.proposer, statement);
        Proposal { block: block.clone(), justification: Justification::Normal(parent), signature }
    }
}
