//! The snapshots that peers have asked for, and the blocks that they will need after them.
//!
//! Each peer has one at a time, and those who want the same height share it. So a faulty peer cannot
//! take another's away, and what it can have made or kept is bounded.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use suprabft_application::Fault;
use suprabft_chain::Height;
use suprabft_consensus::mempool::PeerView;
use suprabft_crypto::PublicKey;

use super::maker::{Made, Maker, Order, Stage};

/// How long a lease lasts when it is not used, and at most. Installing and fetching take longer for
/// a larger snapshot, so each grows by so many times what the making took.
const IDLE: Allowance = Allowance { least: Duration::from_secs(30), makings: 10 };
const WHOLE: Allowance = Allowance { least: Duration::from_secs(600), makings: 200 };
/// Between one peer's orders.
const REST: Allowance = Allowance { least: Duration::from_millis(250), makings: 3 };
/// A peer that is at most this many blocks behind has caught up.
const CAUGHT_UP: u64 = 256;

struct Allowance {
    least: Duration,
    makings: u32,
}

/// It is as old as its order, so that peers cannot keep one alive between them.
struct Lease {
    order: Arc<Order>,
    /// The peer has the blocks up to this height, or will have. `None` once it has caught up, which
    /// one that has only lost its state may do long before it has the chunks.
    reached: Option<Height>,
    used: Instant,
    making_took: Duration,
}

impl Lease {
    fn allows(&self, allowance: &Allowance, since: Instant) -> bool {
        since.elapsed() < allowance.least + allowance.makings * self.making_took
    }

    fn is_resting(&self) -> bool {
        self.allows(&REST, self.order.placed)
    }

    fn note_making(&mut self) {
        match self.order.stage() {
            Stage::Ready(made) => self.making_took = made.took,
            Stage::Making => self.making_took = self.order.placed.elapsed(),
            Stage::Awaited | Stage::Failed(_) => {}
        }
    }

    fn note_height(&mut self, claimed: Height, tip: Height) {
        let Some(reached) = self.reached else { return };
        if claimed >= reached && claimed.plus(CAUGHT_UP) >= tip {
            self.reached = None;
        } else if claimed > reached {
            self.reached = Some(claimed);
            self.used = Instant::now();
        }
    }
}

pub struct SnapshotStore {
    maker: Arc<Maker>,
    leases: Mutex<BTreeMap<PublicKey, Lease>>,
}

impl SnapshotStore {
    pub fn new(maker: Arc<Maker>) -> Self {
        Self { maker, leases: Mutex::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.leases.lock().is_empty()
    }

    /// Of those that are ready, or being made.
    pub(super) fn heights(&self) -> Vec<Height> {
        let leases = self.leases.lock();
        let orders = leases.values().map(|lease| &lease.order);
        let begun = orders.filter(|order| matches!(order.stage(), Stage::Making | Stage::Ready(_)));
        begun.map(|order| order.height).collect()
    }

    /// A peer's orders take at most a share of this replica's time.
    pub(super) fn must_wait(&self, peer: &PublicKey) -> bool {
        self.leases.lock().get(peer).is_some_and(Lease::is_resting)
    }

    /// How far the snapshot of `height` has got, which is ordered if need be. `None` if the chain has
    /// passed that height.
    pub(super) fn ask(&self, peer: PublicKey, height: Height) -> Result<Option<Stage>, Fault> {
        let mut leases = self.leases.lock();
        let order = match find(&leases, height) {
            Some(order) => order,
            None if leases.get(&peer).is_some_and(Lease::is_resting) => {
                return Ok(Some(Stage::Awaited));
            }
            None => match self.maker.order(height)? {
                Some(order) => order,
                None => return Ok(None),
            },
        };
        let stage = order.stage();
        lend(&mut leases, peer, order);
        Ok(Some(stage))
    }

    pub(super) fn ready(&self, peer: PublicKey, height: Height) -> Option<Arc<Made>> {
        let mut leases = self.leases.lock();
        let order = find(&leases, height)?;
        let Stage::Ready(made) = order.stage() else { return None };
        lend(&mut leases, peer, order);
        Some(made)
    }

    /// Follows the peers as they catch up to `tip`, and ends the leases that are over.
    pub fn review(&self, peers: &BTreeMap<PublicKey, PeerView>, tip: Height) {
        self.leases.lock().retain(|peer, lease| {
            lease.note_making();
            let claimed = peers.get(peer).and_then(|view| view.status).unwrap_or_default().height;
            lease.note_height(claimed, tip);
            let is_current =
                lease.allows(&IDLE, lease.used) && lease.allows(&WHOLE, lease.order.placed);
            lease.is_resting() || is_current
        });
    }

    /// The lowest height that some peer will ask for, once it has its snapshot.
    pub fn needed_from(&self) -> Option<Height> {
        self.leases.lock().values().filter_map(|lease| lease.reached).min().map(Height::next)
    }
}

fn find(leases: &BTreeMap<PublicKey, Lease>, height: Height) -> Option<Arc<Order>> {
    let mut orders = leases.values().map(|lease| &lease.order);
    orders.find(|order| order.height == height).cloned()
}

fn lend(leases: &mut BTreeMap<PublicKey, Lease>, peer: PublicKey, order: Arc<Order>) {
    let mut lease = Lease {
        reached: Some(order.height),
        used: Instant::now(),
        making_took: Duration::ZERO,
        order,
    };
    lease.note_making();
    leases.insert(peer, lease);
}
