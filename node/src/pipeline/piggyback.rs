//! Sending a small batch in the same packet as the votes.
//!
//! Under light load a message costs more than the bytes in it. And the votes that end a round are
//! what makes the next leader propose, so a batch that comes with them is just in time.

use std::sync::Arc;

use suprabft_consensus::{Message, To, mempool};

use super::{backlog::Backlog, network::Network};

/// The largest message with a batch that may be sent on the lane for votes.
pub const PIGGYBACK_BYTES: usize = 8 << 10;
/// More than such a message has besides the batch's body.
const HEADER_BYTES: usize = 256;
/// With more than this uncommitted, an earlier batch may be long on its way in the other lane.
const LIGHT_BACKLOG_BYTES: usize = 32 << 10;

pub struct Piggyback {
    network: Arc<dyn Network>,
    backlog: Arc<Backlog>,
    /// Synced, and to be sent at the end of this turn.
    votes: Vec<Message>,
    /// A batch has left alone since the last votes. The next must not overtake it.
    follows_lone_batch: bool,
}

impl Piggyback {
    pub fn new(network: Arc<dyn Network>, backlog: Arc<Backlog>) -> Self {
        Self { network, backlog, votes: Vec::new(), follows_lone_batch: false }
    }

    pub fn add_votes(&mut self, votes: &[Message]) {
        self.votes.extend_from_slice(votes);
    }

    /// Whether a small batch that is sealed now could go with the votes.
    pub fn is_open(&self) -> bool {
        !self.follows_lone_batch && self.backlog.used_bytes() <= LIGHT_BACKLOG_BYTES
    }

    /// Sends the votes, and then all that a turn has to say.
    pub fn send(&mut self, mut sends: Vec<(To, Message)>) {
        let has_votes = !self.votes.is_empty();
        if has_votes {
            let batch = self.take_small_batch(&mut sends);
            self.network.broadcast(&self.votes, batch.as_ref());
            self.votes.clear();
            self.follows_lone_batch = false;
        }
        for (to, message) in sends {
            // One that leaves beside votes has a round's start on the next.
            self.follows_lone_batch |= !has_votes && body_bytes(&message).is_some();
            self.network.send(to, &message);
        }
    }

    /// The first batch among `sends`, if it may go with the votes.
    fn take_small_batch(&self, sends: &mut Vec<(To, Message)>) -> Option<Message> {
        if !self.is_open() {
            return None;
        }
        let first = sends.iter().position(|(_, message)| body_bytes(message).is_some())?;
        let (to, message) = &sends[first];
        if *to != To::All || body_bytes(message)? + HEADER_BYTES > PIGGYBACK_BYTES {
            return None;
        }
        let (_, batch) = sends.remove(first);
        Some(batch)
    }
}

/// `None` unless `message` is a batch.
fn body_bytes(message: &Message) -> Option<usize> {
    match message {
        Message::Mempool(mempool::Message::Batch(batch)) => Some(batch.body.len()),
        _ => None,
    }
}

#[cfg(test)]
pub mod tests {
    use std::sync::Arc;

    use parking_lot::Mutex;
    use suprabft_chain::{Batch, BatchHeader, Epoch, Timestamp};
    use suprabft_consensus::{Message, Request, Status, To, mempool};
    use suprabft_crypto::{PublicKey, Signature, codec::Codec};

    use super::{HEADER_BYTES, LIGHT_BACKLOG_BYTES, PIGGYBACK_BYTES, Piggyback, body_bytes};
    use crate::pipeline::{
        backlog::{Backlog, Priority},
        network::Network,
    };

    const LARGEST: usize = PIGGYBACK_BYTES - HEADER_BYTES;

    #[derive(Default)]
    struct Wire(Mutex<Vec<String>>);

    impl Network for Wire {
        fn send(&self, _: To, message: &Message) {
            self.0.lock().push(body_bytes(message).unwrap().to_string());
        }

        fn broadcast(&self, votes: &[Message], batch: Option<&Message>) {
            assert_eq!(votes.len(), 1);
            assert!(batch.is_none_or(|batch| batch.encode().len() <= PIGGYBACK_BYTES));
            self.0.lock().push(match batch.and_then(body_bytes) {
                Some(bytes) => format!("vote+{bytes}"),
                None => "vote".into(),
            });
        }

        fn answer(&self, _: &PublicKey, _: Request) {
            unreachable!("only the writer answers");
        }
    }

    pub fn batch(bytes: usize) -> (To, Message) {
        let header = BatchHeader {
            author: PublicKey([1; 32]),
            epoch: Epoch(0),
            time: Timestamp(0),
            count: 1,
            size: bytes as u32,
            root: [0; 32],
        };
        let batch = Batch { header, signature: Signature([0; 64]), body: vec![0; bytes].into() };
        (To::All, mempool::Message::Batch(batch).into())
    }

    /// Each turn says whether it has a vote, and the sizes of its batches.
    fn packets(backlog: &Arc<Backlog>, turns: &[(bool, &[usize])]) -> String {
        let wire = Arc::new(Wire::default());
        let mut piggyback = Piggyback::new(wire.clone(), backlog.clone());
        for (has_vote, batches) in turns {
            if *has_vote {
                piggyback.add_votes(&[Message::Status(Status::default())]);
            }
            piggyback.send(batches.iter().copied().map(batch).collect());
        }
        wire.0.lock().join(" ")
    }

    #[test]
    fn one_small_batch_goes_with_the_votes_and_all_else_goes_alone() {
        let backlog = Arc::new(Backlog::new(1 << 20));
        assert_eq!(packets(&backlog, &[(true, &[1, 2]), (true, &[])]), "vote+1 2 vote");
        assert_eq!(packets(&backlog, &[(true, &[LARGEST])]), format!("vote+{LARGEST}"));
        assert_eq!(packets(&backlog, &[(true, &[LARGEST + 1])]), format!("vote {}", LARGEST + 1));
    }

    #[test]
    fn no_batch_overtakes_one_that_has_just_left_or_may_be_long_on_its_way() {
        let backlog = Arc::new(Backlog::new(1 << 20));
        let turns: [(_, &[_]); _] = [(false, &[1]), (true, &[2]), (true, &[3])];
        assert_eq!(packets(&backlog, &turns), "1 vote 2 vote+3");
        let _large = backlog.try_reserve(LIGHT_BACKLOG_BYTES + 1, Priority::Light).unwrap();
        assert_eq!(packets(&backlog, &turns), "1 vote 2 vote 3");
    }
}
