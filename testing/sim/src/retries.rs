//! Clients of a chain with a replay window, who send a transaction again at any later time.

use bytes::Bytes;
use fastrand::Rng;
use suprabft_chain::{Sending, Timestamp, TxId};

use crate::{action::Action, behaviour::Behaviour, world::World};

#[derive(Default)]
pub struct Retries {
    /// Each transaction, with the clock of the replica to which it was first sent.
    sent: Vec<(Bytes, Timestamp)>,
}

impl Retries {
    /// A new transaction or an old one, for an honest node. A faulty one could deliver any again.
    pub fn next(&mut self, world: &World, rng: &mut Rng) -> Option<Action> {
        let honest = Vec::from_iter((0..world.nodes.len()).filter(|it| world.nodes[*it].honest));
        let node = rng.choice(honest)?;
        let is_retry = !self.sent.is_empty() && rng.u8(..3) > 0;
        if !is_retry {
            let data = format!("retried {}", self.sent.len());
            self.sent.push((data.into(), world.nodes[node].clock(world.now).wall));
        }
        // Mostly a recent one, which may still be under way.
        let back = if is_retry { rng.usize(..self.sent.len()).min(rng.usize(..8)) } else { 0 };
        let (data, first_sent) = self.sent[self.sent.len() - 1 - back].clone();
        Some(Action::Attempt(node, data, Sending { first_sent, is_retry }))
    }

    /// Names one that the chain has delivered twice, unless a traitor copies transactions into
    /// batches of its own.
    pub fn check(&self, world: &World) -> Result<(), String> {
        if world.setup.traitors.iter().any(|(_, behaviours)| behaviours.contains(&Behaviour::Flood))
        {
            return Ok(());
        }
        for (data, _) in &self.sent {
            let heights = world.deliveries(&TxId::of(data));
            if heights.len() > 1 {
                return Err(format!("a retry of {data:?} was delivered again, at {heights:?}"));
            }
        }
        Ok(())
    }
}
