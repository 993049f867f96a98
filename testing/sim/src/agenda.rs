//! What is due to happen, in order of time.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use bytes::Bytes;
use suprabft_chain::{Height, Sending, TxId};
use suprabft_consensus::{Message, results};

use crate::action::Load;

const MAX_IN_FLIGHT: usize = 2_000_000;
const MAX_STEPS: u64 = 200_000_000;

/// What can reach a node. Other nodes are named by their index.
#[derive(Clone)]
pub enum Arrival {
    Message(usize, Rc<Message>),
    Transaction(Bytes),
    Attempt(Bytes, Sending),
    Transactions(TxId, Load),
    Delivered(Height),
    Connected(usize),
    Lost(usize),
    /// These two are for one life of the node only.
    Alarm {
        life: u32,
    },
    Written {
        life: u32,
    },
    Results {
        life: Option<u32>,
        event: ForResults,
    },
}

/// What reaches a node's executor and certifier.
#[derive(Clone)]
pub enum ForResults {
    Message(usize, Rc<results::Message>),
    Execute,
    Tick,
}

#[derive(Default)]
pub struct Agenda {
    /// By time, and then in the order in which they were added.
    due: BTreeMap<(Duration, u64), (usize, Arrival)>,
    added: u64,
}

impl Agenda {
    pub fn add(&mut self, at: Duration, node: usize, arrival: Arrival) {
        self.added += 1;
        self.due.insert((at, self.added), (node, arrival));
    }

    /// The next arrival with its time and node, unless that time is after `end`.
    pub fn pop(&mut self, end: Duration) -> Option<(Duration, usize, Arrival)> {
        let next = self.due.first_entry().filter(|next| next.key().0 <= end)?;
        let ((at, _), (node, arrival)) = next.remove_entry();
        Some((at, node, arrival))
    }

    /// Whether there has been far more than any sound run needs.
    pub fn is_flooded(&self) -> bool {
        self.due.len() > MAX_IN_FLIGHT || self.added > MAX_STEPS
    }
}
