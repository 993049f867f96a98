//! Active attackers. Each runs a real replica, and twists what it sends with its own key.

use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use suprabft_chain::{
    Batch, Certificate, Committed, EngineState, EpochInfo, HashedBatch, Protocol, TxId,
};
use suprabft_consensus::{EngineMessage, Message, MessageVerifier, Status, VotingState, mempool};
use suprabft_crypto::{PublicKey, Signer};

use crate::{
    behaviour::Behaviour,
    moonshot,
    mutator::{REMEMBERED_CERTIFICATES, is_even, rival_of},
    pactus::{self, Arsenal},
};

const CLAIMED_LEAD: u64 = 1000;
/// A flood signs for this many rounds that are near, and then for as many that are ever further off.
const FLOOD_CYCLE: u64 = 64;

pub struct Traitor {
    signer: Arc<dyn Signer>,
    behaviours: Vec<Behaviour>,
    /// Only that of the chain's protocol ever has anything to do.
    moonshot: moonshot::Liar,
    pactus: pactus::Liar,
    /// Those that its replica has built on, the latest first.
    certificates: Vec<Certificate>,
    floods: u64,
}

impl Traitor {
    pub fn new(signer: Arc<dyn Signer>, behaviours: Vec<Behaviour>) -> Self {
        Self {
            moonshot: moonshot::Liar::new(signer.clone(), behaviours.clone()),
            pactus: pactus::Liar::new(signer.clone(), behaviours.clone()),
            signer,
            behaviours,
            certificates: Vec::new(),
            floods: 0,
        }
    }

    pub fn remember(&mut self, state: &VotingState) {
        let latest = state.certificates().swap_remove(0);
        if !self.certificates.contains(&latest) {
            self.certificates.insert(0, latest);
            self.certificates.truncate(REMEMBERED_CERTIFICATES);
        }
    }

    /// What it could forge in Pactus's present round.
    pub fn arsenal(&self) -> Option<&Arsenal> {
        self.pactus.arsenal()
    }

    /// What to broadcast on hearing `message`.
    pub fn hear(
        &mut self,
        from: PublicKey,
        message: &Message,
        verifier: &MessageVerifier,
    ) -> Vec<Message> {
        match message {
            Message::Engine(EngineMessage::Moonshot(message)) => {
                self.moonshot.hear(from, message, verifier.epoch())
            }
            Message::Engine(EngineMessage::Pactus(message)) => self.pactus.hear(message, verifier),
            Message::Mempool(mempool::Message::Batch(batch))
                if self.has(Behaviour::Flood) && is_even(batch.header.time) =>
            {
                vec![self.plagiarise(batch, verifier.epoch())]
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
        if self.has(Behaviour::Withhold) && rng.bool() {
            return Vec::new();
        }
        match message.clone() {
            Message::Engine(EngineMessage::Moonshot(vote)) => {
                self.moonshot.twist(vote, peer, epoch, &self.certificates)
            }
            Message::Engine(EngineMessage::Pactus(vote)) => {
                self.pactus.twist(vote, peer, epoch, &self.certificates)
            }
            Message::Mempool(_) if self.has(Behaviour::Puppet) => Vec::new(),
            Message::Status(status) if self.has(Behaviour::Flood) => self.flood(epoch, status),
            Message::Status(status) if self.has(Behaviour::FalseCatchUp) => {
                vec![Message::Status(Status { height: status.height.plus(CLAIMED_LEAD), ..status })]
            }
            Message::Mempool(data) if self.has(Behaviour::FalseCatchUp) => {
                vec![self.falsify(data, rng).into()]
            }
            honest => vec![honest],
        }
    }

    fn has(&self, behaviour: Behaviour) -> bool {
        self.behaviours.contains(&behaviour)
    }

    /// A batch of its own with the same transactions.
    fn plagiarise(&self, batch: &Batch, epoch: &EpochInfo) -> Message {
        let copies: Vec<_> = batch.transactions().map(|data| (TxId::of(&data), data)).collect();
        let copy = HashedBatch::seal(&*self.signer, epoch, batch.header.time.next(), &copies);
        mempool::Message::Batch(copy.batch().clone()).into()
    }

    fn flood(&mut self, epoch: &EpochInfo, status: Status) -> Vec<Message> {
        self.floods += 1;
        let is_near = (self.floods / FLOOD_CYCLE).is_multiple_of(2);
        let stride = if is_near { 1 } else { 1 + self.floods };
        let round = status.round.plus(self.floods % FLOOD_CYCLE * stride);
        let mut messages = match epoch.protocol {
            Protocol::Moonshot => self.moonshot.flood(epoch, round),
            Protocol::Pactus => self.pactus.flood(epoch, round, status.height.next()),
        };
        messages.push(Message::Status(status));
        messages
    }

    fn falsify(&self, message: mempool::Message, rng: &mut Rng) -> mempool::Message {
        match message {
            mempool::Message::Batch(batch) if batch.header.author != self.signer.public() => {
                mempool::Message::Batch(Batch { body: Bytes::from_static(b"\0\0\0\x01?"), ..batch })
            }
            mempool::Message::Block(block) => mempool::Message::Block(rival_of(&block)),
            mempool::Message::Segment(mut segment) => {
                let Committed { block, proof } = segment.last_mut().expect("a segment has a block");
                let proof = proof.as_mut().expect("a segment ends with a proof");
                match rng.u8(..3) {
                    0 => {
                        Arc::make_mut(&mut proof.certificate.signatures).pop();
                    }
                    1 => {
                        if let Some(latest) = self.certificates.first() {
                            proof.certificate = latest.clone();
                        }
                    }
                    _ => {
                        *block = rival_of(block);
                        proof.header = block.header.clone();
                    }
                }
                mempool::Message::Segment(segment)
            }
            other => other,
        }
    }
}
