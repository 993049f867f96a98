//! A real replica on a clock that the test moves.

use std::{sync::Arc, time::Duration};

use suprabft_chain::{HashedBatch, Saved, ValidatorIndex};
use suprabft_consensus::{Event, Input, Message, Now, Replica, Timing, VotingState, moonshot};
use suprabft_crypto::{Ed25519, Signer};

use crate::validators::{NoDisk, ROUND_TIMEOUT, START, Validators, key};

pub struct Harness {
    pub replica: Replica,
    validators: Validators,
    pub now: Now,
    /// All that the replica has reported, oldest first.
    pub events: Vec<Event>,
    /// All that it has sent besides its votes, oldest first.
    pub sent: Vec<Message>,
    me: ValidatorIndex,
}

impl std::ops::Deref for Harness {
    type Target = Validators;

    fn deref(&self) -> &Validators {
        &self.validators
    }
}

impl Harness {
    /// Starts the replica of validator `me` at genesis.
    pub fn new(weights: [u64; 4], me: ValidatorIndex) -> Self {
        let validators = Validators::new(weights);
        let now = START;
        let timing = Timing { round_timeout: ROUND_TIMEOUT, ..Timing::default() };
        let (signer, scheme) = (Arc::new(key(me)), Arc::new(Ed25519::default()));
        let replica = Replica::new(signer, scheme, timing, Saved::fresh(&validators.genesis), now);
        Self { replica, validators, now, events: Vec::new(), sent: Vec::new(), me }
    }

    pub fn voting(&self) -> moonshot::VotingState {
        let VotingState::Moonshot(state) = self.replica.voting() else {
            panic!("it runs Moonshot")
        };
        state
    }

    /// Gives the replica a batch of its own, so that it has something to order.
    pub fn give_work(&mut self) {
        let batch = HashedBatch::seal(&key(self.me), &self.epoch, self.now.wall, &[]);
        self.handle(Input::Sealed(batch));
    }

    pub fn receive(&mut self, from: ValidatorIndex, message: impl Into<Message>) {
        let verified =
            self.replica.verifier().verify(message.into()).expect("the message is valid");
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
            self.sent.extend(effects.sends.into_iter().map(|(_, message)| message));
            assert!(self.replica.deadline() > self.now.elapsed, "the replica would spin");
            if effects.write.is_empty() {
                return;
            }
            let Ok(synced) = effects.write.persist(&mut NoDisk);
            self.replica.handle(self.now, Input::Synced(synced));
        }
    }
}
