//! Active attackers. Each runs a real replica, and twists what it sends with its own key.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use fastrand::Rng;
use strum::VariantArray;
use suprabft_chain::{
    Batch, Block, Committed, EpochInfo, HashedBatch, Header, HeaderFields, Kind, Mark, Qc, Round,
    Timestamp, TxId,
};
use suprabft_consensus::{
    Message, Status,
    moonshot::{self, Justification, Proposal},
    supply,
};
use suprabft_crypto::{PublicKey, Signer};

use crate::forger::{Forger, rebuilt};

const REMEMBERED_QCS: usize = 8;
const FAR_FUTURE: Duration = Duration::from_secs(3600);
const CLAIMED_LEAD: u64 = 1000;
/// A flood signs for this many rounds that are near, and then for as many that are ever further off.
const FLOOD_CYCLE: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray)]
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

#[derive(Clone, Copy)]
enum BlockFlaw {
    FarFuture,
    WrongMark,
    OldParent,
}

/// Each is as likely as it is frequent here.
const FLAWS: [BlockFlaw; 4] =
    [BlockFlaw::FarFuture, BlockFlaw::WrongMark, BlockFlaw::OldParent, BlockFlaw::OldParent];

pub struct Traitor {
    forger: Forger,
    vices: Vec<Vice>,
    /// The certificates that it has heard of, the latest first.
    qcs: Vec<Qc>,
    floods: u64,
}

impl Traitor {
    pub fn new(signer: Arc<dyn Signer>, vices: Vec<Vice>) -> Self {
        Self { forger: Forger { signer }, vices, qcs: Vec::new(), floods: 0 }
    }

    pub fn remember(&mut self, qc: &Qc) {
        if !self.qcs.contains(qc) {
            self.qcs.insert(0, qc.clone());
            self.qcs.truncate(REMEMBERED_QCS);
        }
    }

    /// What to broadcast on hearing `message`.
    pub fn hear(&mut self, from: PublicKey, message: &Message, epoch: &EpochInfo) -> Vec<Message> {
        match message {
            // Not one that was passed on, or two traitors could answer each other without end.
            Message::Moonshot(moonshot::Message::Proposal(proposal))
                if from == epoch.committee.leader_key(proposal.block.header.round) =>
            {
                self.hear_proposal(proposal, epoch)
            }
            Message::Supply(supply::Message::Batch(batch))
                if self.has(Vice::Flood) && is_even(batch.header.time) =>
            {
                vec![self.plagiarise(batch, epoch)]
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
            Message::Moonshot(vote) => self.twist_vote(vote, peer, epoch),
            Message::Status(status) if self.has(Vice::Flood) => self.flood(epoch, status),
            Message::Status(status) if self.has(Vice::FalseCatchUp) => {
                vec![Message::Status(Status { height: status.height.plus(CLAIMED_LEAD), ..status })]
            }
            Message::Supply(data) if self.has(Vice::FalseCatchUp) => {
                vec![self.falsify(data, rng).into()]
            }
            honest => vec![honest],
        }
    }

    fn has(&self, vice: Vice) -> bool {
        self.vices.contains(&vice)
    }

    fn hear_proposal(&self, proposal: &Proposal, epoch: &EpochInfo) -> Vec<Message> {
        let header = &proposal.block.header;
        let mut replies = Vec::new();
        if self.has(Vice::VoteForAll) {
            replies.extend(self.forger.prepare_in_every_kind(epoch, header));
        }
        if self.has(Vice::UnderstateLock) {
            replies.extend(self.forger.timeout(epoch, header.round));
        }
        if self.has(Vice::Spoil)
            && let Justification::Normal(qc) = &proposal.justification
            && qc.round() > Round(0)
        {
            let justification = Justification::Normal(Qc::of_root(epoch));
            replies.push(
                moonshot::Message::Proposal(Proposal { justification, ..proposal.clone() }).into(),
            );
        }
        replies
    }

    /// A batch of its own with the same transactions.
    fn plagiarise(&self, batch: &Batch, epoch: &EpochInfo) -> Message {
        let copies: Vec<_> = batch.transactions().map(|data| (TxId::of(&data), data)).collect();
        let copy =
            HashedBatch::seal(&*self.forger.signer, epoch, batch.header.time.next(), &copies);
        supply::Message::Batch(copy.batch().clone()).into()
    }

    fn twist_vote(&self, vote: moonshot::Message, peer: usize, epoch: &EpochInfo) -> Vec<Message> {
        match vote {
            moonshot::Message::Proposal(proposal)
                if self.has(Vice::BadBlocks) && is_even(proposal.block.header.time) =>
            {
                self.bad_proposal(epoch, proposal)
            }
            moonshot::Message::Proposal(Proposal { block, justification, .. })
                if self.has(Vice::Equivocate) =>
            {
                let block = if peer.is_multiple_of(2) { block } else { rival_of(&block) };
                self.forger.propose(epoch, block, justification)
            }
            moonshot::Message::Timeout(timeout) if self.has(Vice::UnderstateLock) => {
                Vec::from_iter(self.forger.timeout(epoch, timeout.round))
            }
            honest => vec![honest.into()],
        }
    }

    /// It chooses by the block's time, so that all peers get the same one and could certify it.
    fn bad_proposal(&self, epoch: &EpochInfo, proposal: Proposal) -> Vec<Message> {
        let Proposal { block, mut justification, .. } = proposal;
        let choice = (block.header.time.0 / 2) as usize;
        let old_qc = self.qcs.get(choice / FLAWS.len() % REMEMBERED_QCS);
        let block = match (FLAWS[choice % FLAWS.len()], old_qc) {
            (BlockFlaw::FarFuture, _) => {
                rebuilt(&block, |header| header.time = header.time.after(FAR_FUTURE))
            }
            (BlockFlaw::OldParent, Some(qc)) if qc.epoch == epoch.number => {
                match &mut justification {
                    Justification::Optimistic => {}
                    Justification::Normal(carried) => *carried = qc.clone(),
                    Justification::Fallback(tc) => tc.qc = qc.clone(),
                }
                rebuilt(&block, |header| {
                    header.parent = qc.block();
                    header.height = qc.header.height.next();
                })
            }
            _ => {
                let mark =
                    if block.header.mark == Mark::Open { Mark::AfterLast } else { Mark::Open };
                let bare = Block { batches: Vec::new(), change: None, ..block };
                rebuilt(&bare, |header| header.mark = mark)
            }
        };
        self.forger.propose(epoch, block, justification)
    }

    fn flood(&mut self, epoch: &EpochInfo, status: Status) -> Vec<Message> {
        self.floods += 1;
        let is_near = (self.floods / FLOOD_CYCLE).is_multiple_of(2);
        let stride = if is_near { 1 } else { 1 + self.floods };
        let round = status.round.plus(self.floods % FLOOD_CYCLE * stride);
        let header = Header::new(HeaderFields {
            epoch: epoch.number,
            round,
            proposer: epoch.committee.leader(round),
            mark: Mark::Open,
            ..(*epoch.root).clone()
        });
        let mut messages = Vec::new();
        messages.extend(self.forger.prepare(epoch, Kind::Normal, &header));
        messages.extend(self.forger.timeout(epoch, round));
        messages.push(Message::Status(status));
        messages
    }

    fn falsify(&self, message: supply::Message, rng: &mut Rng) -> supply::Message {
        match message {
            supply::Message::Batch(batch) if batch.header.author != self.forger.signer.public() => {
                supply::Message::Batch(Batch { body: Bytes::from_static(b"\0\0\0\x01?"), ..batch })
            }
            supply::Message::Block(block) => supply::Message::Block(rival_of(&block)),
            supply::Message::Segment(mut segment) => {
                let Committed { block, proof } = segment.last_mut().expect("a segment has a block");
                let proof = proof.as_mut().expect("a segment ends with a proof");
                match rng.u8(..3) {
                    0 => {
                        Arc::make_mut(&mut proof.qc.signatures).pop();
                    }
                    1 => proof.qc = self.qcs.first().unwrap_or(&proof.qc).clone(),
                    _ => {
                        *block = rival_of(block);
                        proof.header = block.header.clone();
                    }
                }
                supply::Message::Segment(segment)
            }
            other => other,
        }
    }
}

/// A coin that falls the same way for every peer.
fn is_even(time: Timestamp) -> bool {
    time.0.is_multiple_of(2)
}

fn rival_of(block: &Block) -> Block {
    rebuilt(block, |header| header.time = header.time.next())
}
