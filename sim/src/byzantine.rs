//! Active attackers. Each runs a real replica, and twists what it sends with its own key.

use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use suprabft_consensus::*;
use suprabft_crypto::{Signature, Signer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vice {
    /// Proposes one block to even nodes and another to odd ones.
    Equivocate,
    /// Proposes on an old QC, with the wrong closing mark, or far in the future.
    BadBlocks,
    /// Prepares every proposal that it sees, in every kind.
    VoteForAll,
    /// Sends any message to only some of those it is for.
    Withhold,
    /// Times out early, and claims to be locked on nothing.
    UnderstateLock,
    /// Claims a long chain, and serves forged pieces of it.
    FalseCatchUp,
    /// Signs for rounds without end, and repeats transactions in batches of its own.
    Flood,
    /// Passes on the proposals of others with a useless justification.
    Spoil,
}

impl Vice {
    pub const ALL: [Self; 8] = [
        Self::Equivocate,
        Self::BadBlocks,
        Self::VoteForAll,
        Self::Withhold,
        Self::UnderstateLock,
        Self::FalseCatchUp,
        Self::Flood,
        Self::Spoil,
    ];
}

pub struct Traitor {
    signer: Arc<dyn Signer>,
    vices: Vec<Vice>,
    /// The latest certificates that it has heard of.
    qcs: Vec<Qc>,
    flooded: u64,
}

impl Traitor {
    pub fn new(signer: Arc<dyn Signer>, vices: Vec<Vice>) -> Self {
        Self { signer, vices, qcs: Vec::new(), flooded: 0 }
    }

    fn has(&self, vice: Vice) -> bool {
        self.vices.contains(&vice)
    }

    fn sign(&self, epoch: &EpochInfo, statement: Statement) -> Signature {
        self.signer.sign(&epoch.signed_bytes(statement))
    }

    fn prepare(&self, epoch: &EpochInfo, kind: Kind, header: &Header) -> Option<Message> {
        let signer = epoch.committee.seat_of(&self.signer.public())?;
        let signature = self.sign(epoch, Statement::Prepare(kind, header.digest()));
        Some(Message::Prepare(Prepare { kind, header: header.clone(), signer, signature }))
    }

    fn timeout(&self, epoch: &EpochInfo, round: Round) -> Option<Message> {
        let signer = epoch.committee.seat_of(&self.signer.public())?;
        let signature = self.sign(epoch, Statement::Timeout { round, lock: Round(0) });
        Some(Message::Timeout(Timeout { round, lock: epoch.root_qc(), signer, signature }))
    }

    /// A proposal, and the traitor's own prepares for it.
    fn propose(
        &self,
        epoch: &EpochInfo,
        block: Block,
        justification: Justification,
    ) -> Vec<Message> {
        let prepares = Kind::ALL.map(|kind| self.prepare(epoch, kind, &block.header));
        let signature = self.sign(epoch, Statement::Proposal(justification.kind(), block.digest()));
        let proposal = Message::Proposal(Proposal { block, justification, signature });
        [proposal].into_iter().chain(prepares.into_iter().flatten()).collect()
    }

    /// What to broadcast on hearing `message`.
    pub fn hear(&mut self, message: &Message, epoch: &EpochInfo) -> Vec<Message> {
        match message {
            Message::Qc(qc) if !self.qcs.contains(qc) => {
                self.qcs.insert(0, qc.clone());
                self.qcs.truncate(8);
                Vec::new()
            }
            Message::Proposal(proposal @ Proposal { block, .. }) => {
                let kinds = Kind::ALL.into_iter().filter(|_| self.has(Vice::VoteForAll));
                let early = self
                    .timeout(epoch, block.header.round)
                    .filter(|_| self.has(Vice::UnderstateLock));
                let spoiled = match &proposal.justification {
                    Justification::Normal(qc) if self.has(Vice::Spoil) && qc.round() > Round(0) => {
                        let justification = Justification::Normal(epoch.root_qc());
                        Some(Message::Proposal(Proposal { justification, ..proposal.clone() }))
                    }
                    _ => None,
                };
                kinds
                    .filter_map(|kind| self.prepare(epoch, kind, &block.header))
                    .chain(early)
                    .chain(spoiled)
                    .collect()
            }
            Message::Batch(batch) if self.has(Vice::Flood) && batch.header.time.0 % 2 == 0 => {
                let copies: Vec<_> =
                    batch.transactions().map(|data| (TxId::of(&data), data)).collect();
                let copy =
                    HashedBatch::seal(&*self.signer, epoch, batch.header.time.next(), &copies);
                vec![Message::Batch(copy.batch().clone())]
            }
            _ => Vec::new(),
        }
    }

    /// What `peer` gets in place of `message`.
    pub fn twist(
        &mut self,
        message: &Message,
        peer: usize,
        epoch: &EpochInfo,
        rng: &mut Rng,
    ) -> Vec<Message> {
        if self.has(Vice::Withhold) && rng.bool() {
            return Vec::new();
        }
        match message.clone() {
            Message::Proposal(proposal)
                if self.has(Vice::BadBlocks) && proposal.block.header.time.0 % 2 == 0 =>
            {
                self.bad_proposal(epoch, proposal)
            }
            Message::Proposal(Proposal { mut block, justification, .. })
                if self.has(Vice::Equivocate) =>
            {
                if peer % 2 == 1 {
                    block = rebuilt(&block, |header| header.time = header.time.next());
                }
                self.propose(epoch, block, justification)
            }
            Message::Timeout(timeout) if self.has(Vice::UnderstateLock) => {
                self.timeout(epoch, timeout.round).into_iter().collect()
            }
            Message::Status(status) if self.has(Vice::Flood) => self.flood(epoch, status),
            honest if self.has(Vice::FalseCatchUp) => vec![self.falsify(honest, rng)],
            honest => vec![honest],
        }
    }

    /// Chooses by the block, so that all peers get the same one and could certify it.
    fn bad_proposal(
        &self,
        epoch: &EpochInfo,
        Proposal { block, mut justification, .. }: Proposal,
    ) -> Vec<Message> {
        let choice = block.header.time.0 / 2;
        let old = self.qcs.get(choice as usize / 4 % 8).filter(|qc| qc.epoch == epoch.number);
        let block = match (choice % 4, old) {
            (0, _) => rebuilt(&block, |header| header.time = header.time.plus(3_600_000_000)),
            (1, _) | (_, None) => {
                let mark =
                    if block.header.mark == Mark::Open { Mark::AfterLast } else { Mark::Open };
                let bare = Block { batches: Vec::new(), change: None, ..block };
                rebuilt(&bare, |header| header.mark = mark)
            }
            (_, Some(qc)) => {
                match &mut justification {
                    Justification::Optimistic => {}
                    Justification::Normal(carried)
                    | Justification::Fallback(Tc { qc: carried, .. }) => *carried = qc.clone(),
                }
                rebuilt(&block, |header| {
                    (header.parent, header.height) = (qc.block(), qc.header.height.next())
                })
            }
        };
        self.propose(epoch, block, justification)
    }

    fn flood(&mut self, epoch: &EpochInfo, status: Status) -> Vec<Message> {
        self.flooded += 1;
        let round =
            status.round.plus(self.flooded % 64 * (1 + self.flooded / 64 % 2 * self.flooded));
        let proposer = epoch.committee.leader(round);
        let header = Header::new(HeaderFields {
            epoch: epoch.number,
            round,
            proposer,
            mark: Mark::Open,
            ..(*epoch.root).clone()
        });
        let votes = [self.prepare(epoch, Kind::Normal, &header), self.timeout(epoch, round)];
        votes.into_iter().flatten().chain([Message::Status(status)]).collect()
    }

    fn falsify(&self, message: Message, rng: &mut Rng) -> Message {
        match message {
            Message::Status(status) => {
                Message::Status(Status { height: status.height.plus(1000), ..status })
            }
            Message::Batch(batch) if batch.header.author != self.signer.public() => {
                Message::Batch(Batch { body: Bytes::from_static(b"\0\0\0\x01?"), ..batch })
            }
            Message::Block(block) => {
                Message::Block(rebuilt(&block, |header| header.time = header.time.next()))
            }
            Message::Segment(mut segment) => {
                let Committed { block, proof } = segment.last_mut().expect("a segment has a block");
                let proof = proof.as_mut().expect("a segment ends with a proof");
                match rng.u8(..3) {
                    0 => drop(Arc::make_mut(&mut proof.qc.signatures).pop()),
                    1 => proof.qc = self.qcs.first().unwrap_or(&proof.qc).clone(),
                    _ => {
                        *block = rebuilt(block, |header| header.time = header.time.next());
                        proof.header = block.header.clone();
                    }
                }
                Message::Segment(segment)
            }
            other => other,
        }
    }
}

fn rebuilt(block: &Block, edit: impl FnOnce(&mut HeaderFields)) -> Block {
    let mut fields =
        HeaderFields { payload: PayloadDigest::of(&block.batches), ..(*block.header).clone() };
    edit(&mut fields);
    Block { header: Header::new(fields), ..block.clone() }
}
