//! The links to all admitted peers, and sending on them.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::RwLock;
use suprabft_chain::BatchDigest;
use suprabft_consensus::{Message, Request, To, supply};
use suprabft_crypto::PublicKey;
use suprabft_proto::{Envelope, ExecutionMark, envelope::Content};

use super::{lane::Lane, link::Link, queue::envelope};
use crate::pipeline::network::Network;

#[derive(Default)]
pub struct Links(RwLock<BTreeMap<PublicKey, Arc<Link>>>);

/// A handle on the links that can only read.
pub struct Roster(Arc<Links>);

impl Roster {
    pub fn new(links: Arc<Links>) -> Self {
        Self(links)
    }

    /// Everyone admitted, and why dialling each fails, if it does.
    pub fn admitted(&self) -> BTreeMap<PublicKey, Option<String>> {
        let Links(links) = &*self.0;
        links.read().values().map(|link| (link.key, link.trouble.lock().clone())).collect()
    }
}

impl Links {
    pub(super) fn get(&self, peer: &PublicKey) -> Option<Arc<Link>> {
        self.0.read().get(peer).cloned()
    }

    pub(super) fn insert(&self, link: Arc<Link>) {
        self.0.write().insert(link.key, link);
    }

    pub(super) fn dismiss(&self, is_unwanted: impl Fn(&PublicKey) -> bool) {
        for (_, link) in self.0.write().extract_if(.., |key, _| is_unwanted(key)) {
            link.dismissed.cancel();
        }
    }

    pub(super) fn send_mark(&self, to: To, mark: ExecutionMark) {
        self.post(to, Lane::Bulk, &[Envelope { content: Some(Content::Execution(mark)) }], None);
    }

    fn post(&self, to: To, lane: Lane, envelopes: &[Envelope], batch: Option<BatchDigest>) {
        let links = self.0.read();
        match to {
            To::All => {
                for link in links.values() {
                    link.queue(lane).push(envelopes, batch);
                }
            }
            To::One(peer) => {
                if let Some(link) = links.get(&peer) {
                    link.queue(lane).push(envelopes, batch);
                }
            }
        }
    }
}

impl Network for Links {
    fn send(&self, to: To, message: &Message) {
        let batch = match message {
            Message::Supply(supply::Message::Batch(batch)) => Some(batch.header.digest()),
            _ => None,
        };
        self.post(to, Lane::of(message), &[envelope(message)], batch);
    }

    fn broadcast(&self, messages: &[Message]) {
        if !messages.is_empty() {
            let envelopes: Vec<_> = messages.iter().map(envelope).collect();
            self.post(To::All, Lane::Votes, &envelopes, None);
        }
    }

    fn answer(&self, peer: &PublicKey, request: Request) {
        if let Some(link) = self.get(peer) {
            link.requests.add(request, link.queue(Lane::Bulk));
        }
    }
}
