//! The links to all admitted peers, and sending on them.

use std::{cell::LazyCell, collections::BTreeMap, sync::Arc};

use parking_lot::{Mutex, RwLock};
use suprabft_chain::BatchDigest;
use suprabft_consensus::{Message, Request, To, mempool, results};
use suprabft_crypto::{PublicKey, codec::Codec};
use suprabft_proto::{Envelope, envelope::Content};

use super::{lane::Lane, link::Link, queue::envelope};
use crate::{pipeline::network::Network, results::ResultNetwork};

#[derive(Default)]
pub struct Links {
    links: RwLock<BTreeMap<PublicKey, Arc<Link>>>,
    /// Signatures of results, which leave with the next votes.
    held: Mutex<Vec<Envelope>>,
}

/// A handle on the links that can only read.
pub struct Roster(Arc<Links>);

impl Roster {
    pub fn new(links: Arc<Links>) -> Self {
        Self(links)
    }

    /// Everyone admitted, and why dialling each fails, if it does.
    pub fn admitted(&self) -> BTreeMap<PublicKey, Option<String>> {
        let links = &self.0.links;
        links.read().values().map(|link| (link.key, link.trouble.lock().clone())).collect()
    }
}

impl Links {
    pub(super) fn get(&self, peer: &PublicKey) -> Option<Arc<Link>> {
        self.links.read().get(peer).cloned()
    }

    pub(super) fn insert(&self, link: Arc<Link>) {
        self.links.write().insert(link.key, link);
    }

    pub(super) fn dismiss(&self, is_unwanted: impl Fn(&PublicKey) -> bool) {
        for (_, link) in self.links.write().extract_if(.., |key, _| is_unwanted(key)) {
            link.dismissed.cancel();
        }
    }

    fn with_each(&self, to: To, post: impl Fn(&Link)) {
        let links = self.links.read();
        match to {
            To::All => {
                for link in links.values() {
                    post(link);
                }
            }
            To::One(peer) => {
                if let Some(link) = links.get(&peer) {
                    post(link);
                }
            }
        }
    }
}

impl Network for Links {
    fn send(&self, to: To, message: &Message) {
        let batch = digest_of_batch(message);
        let envelopes = LazyCell::new(|| [envelope(message)]);
        self.with_each(to, |link| link.queue(Lane::of(message)).push(&*envelopes, batch));
    }

    /// The batch goes first, so that a leader has it when the votes make it propose.
    fn broadcast(&self, votes: &[Message], batch: Option<&Message>) {
        let mut envelopes = Vec::from_iter(batch.into_iter().chain(votes).map(envelope));
        envelopes.append(&mut self.held.lock());
        let (only_batch, only_votes) = envelopes.split_at(usize::from(batch.is_some()));
        self.with_each(To::All, |link| match batch {
            Some(batch) if !link.takes_piggyback() => {
                link.queue(Lane::Bulk).push(only_batch, digest_of_batch(batch));
                link.queue(Lane::Votes).push(only_votes, None);
            }
            _ => link.queue(Lane::Votes).push(&envelopes, None),
        });
    }

    fn answer(&self, peer: &PublicKey, request: Request) {
        if let Some(link) = self.get(peer) {
            link.requests.add(request, link.queue(Lane::Bulk));
        }
    }
}

impl ResultNetwork for Links {
    fn send_result(&self, to: To, message: &results::Message) {
        let envelopes = [result_envelope(message)];
        self.with_each(to, |link| link.queue(Lane::Votes).push(&envelopes, None));
    }

    fn hold_for_vote(&self, message: &results::Message) {
        self.held.lock().push(result_envelope(message));
    }

    fn send_held(&self) {
        let envelopes = std::mem::take(&mut *self.held.lock());
        if !envelopes.is_empty() {
            self.with_each(To::All, |link| link.queue(Lane::Votes).push(&envelopes, None));
        }
    }
}

fn result_envelope(message: &results::Message) -> Envelope {
    Envelope { content: Some(Content::Results(message.encode().into())) }
}

fn digest_of_batch(message: &Message) -> Option<BatchDigest> {
    match message {
        Message::Mempool(mempool::Message::Batch(batch)) => Some(batch.header.digest()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use prometheus_client::metrics::counter::Counter;
    use suprabft_consensus::{Message, Status};
    use suprabft_crypto::PublicKey;
    use tokio_util::sync::CancellationToken;

    use super::{Lane, Link, Links, Network, envelope};
    use crate::{
        peers::{link::Dropped, queue::size},
        pipeline::piggyback::{PIGGYBACK_BYTES, tests::batch},
    };

    /// The batches in the lane for bulk data after each of three broadcasts, none of which leaves.
    fn batches_in_bulk() -> [usize; 3] {
        let [messages, requests, connections] = <[Counter; 3]>::default();
        let dropped = Dropped { messages, requests, connections };
        let link =
            Arc::new(Link::new(PublicKey([2; 32]), None, &dropped, CancellationToken::new()));
        for lane in Lane::ALL {
            link.queue(lane).reset(Some(1));
        }
        let links = Links::default();
        links.insert(link.clone());
        let (_, batch) = batch(PIGGYBACK_BYTES / 2);
        std::array::from_fn(|_| {
            links.broadcast(&[Message::Status(Status::default())], Some(&batch));
            link.queue(Lane::Bulk).waiting_bytes() / size(&envelope(&batch))
        })
    }

    #[test]
    fn a_batch_goes_with_votes_only_to_a_peer_that_keeps_up() {
        assert_eq!(batches_in_bulk(), [0, 0, 1]);
    }
}
