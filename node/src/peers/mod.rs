//! Links between replicas.
//!
//! A replica dials each peer twice, once for each [`Lane`], and only ever sends on what it dialled.
//! Any message may be dropped; the protocol repeats and fetches what matters.

mod inbound;
mod outbound;
mod proxy;
mod queue;
mod requests;
mod tls;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

pub use inbound::serve;
use parking_lot::{Mutex, RwLock};
use queue::Queue;
use requests::Requests;
use suprabft_chain::{BatchDigest, GenesisDigest};
use suprabft_consensus::{Message, Request, To, supply, supply::MAX_OWN_BYTES};
use suprabft_crypto::{PublicKey, SecretKey, codec::Codec};
use suprabft_proto::{Envelope, ExecutionMark, envelope::Content};
pub use tls::{Identity, provider};
use tokio::sync::{Notify, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{net::listener::Places, setup::config::Peer, shared::Shared};

const PING_INTERVAL: Duration = Duration::from_millis(500);
/// A connection on which no byte arrives for this long is replaced.
const LONGEST_SILENCE: Duration = Duration::from_secs(2);
const QUEUED_VOTE_BYTES: usize = 1 << 20;
const FAREWELL: Duration = Duration::from_secs(60);
/// Two, and room for their replacements while the old ones time out.
const CONNECTIONS_PER_PEER: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Votes,
    Bulk,
}

impl Lane {
    const ALL: [Self; 2] = [Self::Votes, Self::Bulk];

    pub fn of(message: &Message) -> Self {
        if message.is_bulk() { Self::Bulk } else { Self::Votes }
    }

    pub fn name(self) -> &'static str {
        ["votes", "bulk"][self as usize]
    }

    fn max_message_bytes(self) -> usize {
        [256 << 10, 8 << 20][self as usize]
    }
}

struct Link {
    key: PublicKey,
    configured: watch::Sender<Option<String>>,
    announced: Mutex<Option<String>>,
    queues: [Queue; 2],
    requests: Requests,
    /// Cuts short the pause between attempts to dial.
    called: Notify,
    /// Why the last attempt failed.
    trouble: Mutex<Option<String>>,
    connections: Places,
    /// Replacing one of these ends the call that it belongs to.
    inbound: [Mutex<Option<DropGuard>>; 2],
    dismissed: CancellationToken,
}

impl Link {
    fn address(&self) -> Option<String> {
        self.configured.borrow().clone().or_else(|| self.announced.lock().clone())
    }
}

pub struct Links {
    identity: Identity,
    configured: Mutex<Vec<Peer>>,
    links: RwLock<BTreeMap<PublicKey, Arc<Link>>>,
}

fn envelope(message: &Message) -> Envelope {
    Envelope { content: Some(Content::Moonshot(message.encode().into())) }
}

impl Links {
    pub fn new(key: &SecretKey, genesis: GenesisDigest) -> Self {
        let identity = Identity::new(key, genesis);
        Self { identity, configured: Mutex::default(), links: RwLock::default() }
    }

    fn get(&self, peer: &PublicKey) -> Option<Arc<Link>> {
        self.links.read().get(peer).cloned()
    }

    /// Everyone admitted, and why dialling each fails, if it does.
    pub fn admitted(&self) -> BTreeMap<PublicKey, Option<String>> {
        self.links.read().values().map(|link| (link.key, link.trouble.lock().clone())).collect()
    }

    pub fn send(&self, to: To, message: &Message) {
        let batch = match message {
            Message::Supply(supply::Message::Batch(batch)) => Some(batch.header.digest()),
            _ => None,
        };
        self.post(to, Lane::of(message), &[envelope(message)], batch);
    }

    /// Queues votes and certificates at one stroke, so that they leave in one packet.
    pub fn broadcast<'a>(&self, messages: impl Iterator<Item = &'a Message>) {
        let envelopes: Vec<_> = messages.map(envelope).collect();
        if !envelopes.is_empty() {
            self.post(To::All, Lane::Votes, &envelopes, None);
        }
    }

    pub fn send_mark(&self, to: To, mark: ExecutionMark) {
        self.post(to, Lane::Bulk, &[Envelope { content: Some(Content::Execution(mark)) }], None);
    }

    fn post(&self, to: To, lane: Lane, envelopes: &[Envelope], batch: Option<BatchDigest>) {
        let push = |link: &Arc<Link>| link.queues[lane as usize].push(envelopes, batch);
        match to {
            To::All => self.links.read().values().for_each(push),
            To::One(peer) => self.links.read().get(&peer).into_iter().for_each(push),
        }
    }

    pub fn requested(&self, peer: &PublicKey, request: Request) {
        if let Some(link) = self.get(peer) {
            link.requests.add(request, &link.queues[Lane::Bulk as usize]);
        }
    }
}

/// From now on keeps a link to each validator and each of `peers`, and to nobody else.
pub fn configure(shared: &Arc<Shared>, peers: Vec<Peer>) {
    *shared.links.configured.lock() = peers;
    admit(shared, true);
}

/// Admits the new committee at once. Those who have left it get time to learn so, and to hand on.
pub fn follow_epoch(shared: &Arc<Shared>) {
    admit(shared, false);
    let shared = shared.clone();
    tokio::spawn(async move {
        tokio::time::sleep(FAREWELL).await;
        admit(&shared, true);
    });
}

fn admit(shared: &Arc<Shared>, dismiss_others: bool) {
    let peers = shared.links.configured.lock();
    let committee = shared.verifier.read().epoch().committee.clone();
    let mut wanted: BTreeMap<_, _> = committee.validators().iter().map(|v| (v.key, None)).collect();
    wanted.extend(peers.iter().map(|peer| (peer.key, peer.address.clone())));
    wanted.remove(&shared.signer.public());

    let mut links = shared.links.links.write();
    for (_, link) in links.extract_if(.., |key, _| dismiss_others && !wanted.contains_key(key)) {
        link.dismissed.cancel();
    }
    for (key, address) in wanted {
        let link = links.entry(key).or_insert_with(|| open(shared, key, address.clone()));
        link.configured.send_if_modified(|old| std::mem::replace(old, address.clone()) != address);
    }
}

fn open(shared: &Arc<Shared>, key: PublicKey, address: Option<String>) -> Arc<Link> {
    let dropped = &shared.telemetry.metrics.dropped;
    let link = Arc::new(Link {
        key,
        configured: watch::Sender::new(address),
        announced: Mutex::default(),
        // Broadcasts share their bytes, so these limits do not add up over peers.
        queues: [QUEUED_VOTE_BYTES, MAX_OWN_BYTES]
            .map(|limit| Queue::new(limit, dropped.peer_messages.clone())),
        requests: Requests::new(dropped.peer_requests.clone()),
        called: Notify::new(),
        trouble: Mutex::default(),
        connections: Places::new(CONNECTIONS_PER_PEER, dropped.connections.clone()),
        inbound: Default::default(),
        dismissed: shared.stop.child_token(),
    });
    for lane in Lane::ALL {
        let dial = outbound::keep_dialled(shared.clone(), link.clone(), lane);
        tokio::spawn(link.dismissed.clone().run_until_cancelled_owned(dial));
    }
    let answer = requests::answer(shared.clone(), link.clone());
    tokio::spawn(link.dismissed.clone().run_until_cancelled_owned(answer));
    link
}
