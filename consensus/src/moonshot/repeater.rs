//! A replica's own votes, kept to be sent again, since any message may be lost.

use std::time::Duration;

use suprabft_chain::Round;

use super::{message::Message, safety::VotingState};
use crate::{
    output::{Output, To},
    timing::{Interval, Timing},
};

pub struct Repeater {
    /// Synced, and for the present round or a later one.
    votes: Vec<Message>,
    pub timer: Interval,
}

impl Repeater {
    pub fn new(timing: Timing, now: Duration) -> Self {
        let period = timing.repeat_interval();
        Self { votes: Vec::new(), timer: Interval::new(period, now + period) }
    }

    pub fn add(&mut self, vote: Message) {
        self.votes.push(vote);
    }

    pub fn enter_round(&mut self, round: Round) {
        self.votes.retain(|vote| vote.round() >= round);
    }

    pub fn enter_epoch(&mut self) {
        self.votes.clear();
    }

    /// Sends what brings a peer into our round, and then our votes in it.
    pub fn repeat(&self, to: To, state: &VotingState, out: &mut Output<Message>) {
        out.send(to, state.entry_certificate());
        for vote in &self.votes {
            out.send(to, vote.clone());
        }
    }
}
