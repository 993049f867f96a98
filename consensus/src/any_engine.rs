//! The engine that a chain's genesis has chosen, behind one type.

use std::{sync::Arc, time::Duration};

use suprabft_chain::{Block, BlockDigest, CommitProof, EpochInfo, Header, Saved, ValidatorIndex};
use suprabft_crypto::{PublicKey, Signer};

use crate::{
    engine::{Blocks, Engine, Needs},
    message::{EngineMessage, Frontier},
    moonshot::{self, Moonshot},
    output::Output,
    pactus::{self, Pactus},
    state::VotingState,
    status::EngineStatus,
    suspect::Suspect,
    timing::{Now, Timing},
};

pub enum AnyEngine {
    Moonshot(Box<Moonshot>),
    Pactus(Box<Pactus>),
}

/// Evaluates `$call` with `$engine` bound to whichever engine it is.
macro_rules! either {
    ($any_engine:expr, $engine:ident => $call:expr) => {
        match $any_engine {
            AnyEngine::Moonshot($engine) => $call,
            AnyEngine::Pactus($engine) => $call,
        }
    };
}

impl AnyEngine {
    pub fn new(
        signer: Arc<dyn Signer>,
        timing: Timing,
        saved: &Saved<VotingState>,
        now: Now,
    ) -> Self {
        let Saved { epoch, tip, voting, .. } = saved;
        match voting.clone() {
            VotingState::Moonshot(state) => {
                Self::Moonshot(Box::new(Moonshot::new(signer, timing, epoch, tip, state, now)))
            }
            VotingState::Pactus(state) => {
                Self::Pactus(Box::new(Pactus::new(signer, timing, epoch, tip, state, now)))
            }
        }
    }

    pub fn frontier(&self, tip: &Header) -> Frontier {
        match self {
            Self::Moonshot(engine) => {
                Frontier::Moonshot(moonshot::Frontier::new(engine.voting(), tip))
            }
            Self::Pactus(engine) => {
                Frontier::Pactus(pactus::Frontier::after(&engine.voting().outcome))
            }
        }
    }
}

impl Engine for AnyEngine {
    type Message = EngineMessage;
    type State = VotingState;

    fn resume(&mut self, blocks: &impl Blocks) -> Output<EngineMessage> {
        either!(self, engine => engine.resume(blocks).widen())
    }

    /// The verifier has let through only messages of the chain's own protocol.
    fn on_message(
        &mut self,
        from: PublicKey,
        message: EngineMessage,
        now: Now,
    ) -> Output<EngineMessage> {
        match (self, message) {
            (Self::Moonshot(engine), EngineMessage::Moonshot(message)) => {
                engine.on_message(from, message, now).widen()
            }
            (Self::Pactus(engine), EngineMessage::Pactus(message)) => {
                engine.on_message(from, message, now).widen()
            }
            _ => Output::default(),
        }
    }

    fn on_synced(&mut self, vote: EngineMessage, now: Now) -> Output<EngineMessage> {
        match (self, vote) {
            (Self::Moonshot(engine), EngineMessage::Moonshot(vote)) => {
                engine.on_synced(vote, now).widen()
            }
            (Self::Pactus(engine), EngineMessage::Pactus(vote)) => {
                engine.on_synced(vote, now).widen()
            }
            _ => Output::default(),
        }
    }

    fn on_proof(&mut self, proof: &CommitProof, now: Now) -> Output<EngineMessage> {
        either!(self, engine => engine.on_proof(proof, now).widen())
    }

    fn on_reconnected(&mut self, peer: PublicKey) -> Output<EngineMessage> {
        either!(self, engine => engine.on_reconnected(peer).widen())
    }

    fn on_progress(
        &mut self,
        peer: PublicKey,
        theirs: EngineStatus,
        now: Now,
    ) -> Output<EngineMessage> {
        either!(self, engine => engine.on_progress(peer, theirs, now).widen())
    }

    fn on_commit(&mut self, tip: &Header) {
        either!(self, engine => engine.on_commit(tip));
    }

    fn on_epoch(&mut self, epoch: Arc<EpochInfo>, now: Now) -> Output<EngineMessage> {
        either!(self, engine => engine.on_epoch(epoch, now).widen())
    }

    fn set_paused(&mut self, is_paused: bool, now: Now) -> Output<EngineMessage> {
        either!(self, engine => engine.set_paused(is_paused, now).widen())
    }

    fn on_state_lost(&mut self) {
        either!(self, engine => engine.on_state_lost());
    }

    fn on_rejoined(&mut self) {
        either!(self, engine => engine.on_rejoined());
    }

    fn decisions(&self, blocks: &impl Blocks) -> Vec<CommitProof> {
        either!(self, engine => engine.decisions(blocks))
    }

    fn vote(&mut self, blocks: &mut impl Blocks, now: Now) -> Output<EngineMessage> {
        either!(self, engine => engine.vote(blocks, now).widen())
    }

    fn end_turn(&mut self, now: Now) -> Output<EngineMessage> {
        either!(self, engine => engine.end_turn(now).widen())
    }

    fn deadline(&self, blocks: &impl Blocks, now: Now) -> Duration {
        either!(self, engine => engine.deadline(blocks, now))
    }

    fn state(&self) -> VotingState {
        match self {
            Self::Moonshot(engine) => VotingState::Moonshot(engine.state()),
            Self::Pactus(engine) => VotingState::Pactus(engine.state()),
        }
    }

    fn progress(&self) -> EngineStatus {
        either!(self, engine => engine.progress())
    }

    fn has_work(&self) -> bool {
        either!(self, engine => engine.has_work())
    }

    fn suspects(&self) -> Vec<Suspect> {
        either!(self, engine => engine.suspects())
    }
}

type BlockIterator<'a> = Box<dyn Iterator<Item = &'a Block> + 'a>;

impl Needs for AnyEngine {
    fn head(&self) -> &Header {
        either!(self, engine => engine.head())
    }

    fn votable(&self) -> impl Iterator<Item = &Block> {
        either!(self, engine => Box::new(engine.votable()) as BlockIterator)
    }

    fn proposed(&self) -> impl Iterator<Item = &Block> {
        either!(self, engine => Box::new(engine.proposed()) as BlockIterator)
    }

    fn signers_of(&self, block: BlockDigest) -> Option<Vec<ValidatorIndex>> {
        either!(self, engine => engine.signers_of(block))
    }

    fn usual_round(&self) -> Option<Duration> {
        either!(self, engine => engine.usual_round())
    }
}
