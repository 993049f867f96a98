//! A real replica on a clock that the test moves, and the keys to speak for all of its peers.

use std::{convert::Infallible, sync::Arc, time::Duration};

use suprabft_consensus::{
    BatchDigest, Block, Committee, Disk, EpochInfo, Event, FORMAT_VERSION, Genesis, HashedBatch,
    Header, HeaderFields, Input, Justification, Kind, Mark, Message, Now, Parameters,
    PayloadDigest, Proposal, Qc, Record, Replica, Round, Saved, Seat, Statement, Timestamp, Timing,
    Validator, Weight,
};
use suprabft_crypto::{Ed25519, SecretKey, Signature, Signer};

/// Seat `s` then leads the rounds that leave `s` when divided by four.
pub const EQUAL_WEIGHTS: [u64; 4] = [1; 4];
pub const ROUND_TIMEOUT: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3600);

/// Far enough from 1970 for the clock to be set back.
const WALL_ORIGIN: Timestamp = Timestamp(1 << 50);

pub fn key(seat: Seat) -> SecretKey {
    SecretKey::from_seed([seat.0 as u8; 32])
}

/// No test here restarts its replica, so nothing needs to be kept.
struct NoDisk;

impl Disk for NoDisk {
    type Error = Infallible;

    fn write(&mut self, _: &[Record], _: bool) -> Result<(), Infallible> {
        Ok(())
    }
}

pub struct Harness {
    pub replica: Replica,
    pub epoch: EpochInfo,
    pub now: Now,
    /// All that the replica has reported, oldest first.
    pub events: Vec<Event>,
    me: Seat,
}

impl Harness {
    /// Starts the replica of seat `me` at genesis.
    pub fn new(weights: [u64; 4], me: Seat) -> Self {
        let validators = (0..).zip(weights).map(|(seat, weight)| Validator {
            name: format!("v{seat}"),
            key: key(Seat(seat)).public(),
            weight: Weight(weight),
        });
        let genesis = Genesis {
            chain_id: "scripted".into(),
            committee: Arc::new(Committee::new(validators.collect()).unwrap()),
            parameters: Parameters::default(),
        };
        let now = Now { elapsed: Duration::ZERO, wall: WALL_ORIGIN };
        let timing = Timing { round_timeout: ROUND_TIMEOUT, ..Timing::default() };
        let (signer, scheme) = (Arc::new(key(me)), Arc::new(Ed25519::default()));
        let replica = Replica::new(signer, scheme, timing, Saved::fresh(&genesis), now);
        Self { replica, epoch: genesis.first_epoch(), now, events: Vec::new(), me }
    }

    pub fn block(&self, parent: &Header, round: Round, batches: Vec<BatchDigest>) -> Block {
        let header = Header::new(HeaderFields {
            version: FORMAT_VERSION,
            epoch: self.epoch.number,
            round,
            height: parent.height.next(),
            parent: parent.digest(),
            proposer: self.epoch.committee.leader(round),
            time: parent.time.next(),
            payload: PayloadDigest::of(&batches),
            mark: Mark::Open,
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

    pub fn sign(&self, seat: Seat, statement: Statement) -> Signature {
        key(seat).sign(&self.epoch.signed_bytes(statement))
    }

    /// Signed by the whole committee.
    pub fn qc(&self, header: &Header) -> Qc {
        let statement = Statement::Prepare(Kind::Normal, header.digest());
        let seats = (0..self.epoch.committee.validators().len() as u16).map(Seat);
        let signatures = Arc::new(seats.map(|seat| (seat, self.sign(seat, statement))).collect());
        Qc { epoch: self.epoch.number, kind: Kind::Normal, header: header.clone(), signatures }
    }

    /// The normal proposal of `block` by its leader.
    pub fn proposal(&self, block: &Block, parent: Qc) -> Proposal {
        let statement = Statement::Proposal(Kind::Normal, block.digest());
        let signature = self.sign(block.header.proposer, statement);
        Proposal { block: block.clone(), justification: Justification::Normal(parent), signature }
    }

    /// Gives the replica a batch of its own, so that it has something to order.
    pub fn give_work(&mut self) {
        let batch = HashedBatch::seal(&key(self.me), &self.epoch, self.now.wall, &[]);
        self.handle(Input::Sealed(batch));
    }

    pub fn receive(&mut self, from: Seat, message: Message) {
        let verified = self.replica.verifier().verify(message).expect("the message is valid");
        self.handle(Input::Message(key(from).public(), verified));
    }

    pub fn handle(&mut self, input: Input) {
        self.replica.handle(self.now, input);
        self.turn();
    }

    /// Moves both clocks on, with a turn at each of the replica's deadlines on the way.
    pub fn advance(&mut self, duration: Duration) {
        let end = self.now.elapsed + duration;
        while self.now.elapsed < end {
            let elapsed = self.replica.deadline().min(end);
            self.now = Now { elapsed, wall: self.now.wall.after(elapsed - self.now.elapsed) };
            self.turn();
        }
    }

    /// Takes turns, with a disk that syncs at once, until nothing is left to write.
    fn turn(&mut self) {
        loop {
            let effects = self.replica.turn(self.now);
            self.events.extend(effects.events);
            assert!(self.replica.deadline() > self.now.elapsed, "the replica would spin");
            if effects.write.is_empty() {
                return;
            }
            let Ok(synced) = effects.write.persist(&mut NoDisk);
            self.replica.handle(self.now, Input::Synced(synced));
        }
    }
}
