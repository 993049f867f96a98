//! What a replica asks of its driver.

use suprabft_crypto::PublicKey;

use crate::{
    event::Event,
    message::Message,
    output::{Output, To},
    request::Request,
    state::VotingState,
    write,
};

pub type Write = write::Write<Message, VotingState>;
pub type Synced = write::Synced<Message>;

#[derive(Default)]
pub struct Effects {
    /// Messages that need no write. Any of them may be lost.
    pub sends: Vec<(To, Message)>,
    pub write: Write,
    /// Requests of peers, to be answered after the write with [`crate::mempool::answer`].
    pub requests: Vec<(PublicKey, Request)>,
    pub events: Vec<Event>,
}

impl Effects {
    pub fn add<M: Into<Message>>(&mut self, mut output: Output<M>) {
        for (to, message) in output.sends {
            self.sends.push((to, message.into()));
        }
        for record in output.records {
            self.write.record(record);
        }
        for vote in output.votes {
            self.write.hold(vote);
        }
        self.requests.append(&mut output.requests);
        self.events.append(&mut output.events);
    }
}
