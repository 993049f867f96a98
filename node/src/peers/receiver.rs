//! What becomes of each envelope from a peer: it is decoded, verified, and handed to the driver.

use std::sync::Arc;

use bytes::Bytes;
use prometheus_client::metrics::counter::Counter;
use suprabft_consensus::{Input, Message, MessageVerifier, Verified, mempool, results};
use suprabft_crypto::{PublicKey, codec::Codec};
use suprabft_proto::{Envelope, envelope::Content};
use tokio::sync::watch;

use super::{lane::Lane, link::Link};
use crate::{
    pipeline::{inbox::DriverHandle, piggyback::PIGGYBACK_BYTES},
    results::Certification,
    runtime::blocking::spawn_blocking_if_large,
};

/// More than a certificate of the largest committee.
const MAX_RESULT_BYTES: usize = 20 << 10;

pub struct Receiver {
    pub verifier: watch::Receiver<MessageVerifier>,
    pub driver: DriverHandle,
    pub certification: Arc<Certification>,
    pub refused: Counter,
    pub dropped: Counter,
}

impl Receiver {
    pub(super) async fn receive(&self, link: &Link, lane: Lane, envelope: Envelope) {
        let received = match envelope.content {
            Some(Content::Consensus(encoding)) => self.receive_message(link, lane, encoding).await,
            Some(Content::Results(encoding)) => self.receive_result(link, &encoding),
            None => Err("it is empty".into()),
        };
        if let Err(why) = received {
            self.refused.inc();
            tracing::debug!(peer = ?link.key, "refused a message: {why}");
        }
    }

    fn receive_result(&self, link: &Link, encoding: &[u8]) -> Result<(), String> {
        if encoding.len() > MAX_RESULT_BYTES {
            return Err("it is too large for a result".into());
        }
        // A copy, since the message is kept, and a slice would keep all that it came with.
        let message = results::Message::decode(encoding.to_vec()).map_err(|why| why.to_string())?;
        if !message.is_within_limits() {
            return Err("its result header is past a limit".into());
        }
        if !self.certification.receive(link.key, message) {
            link.dropped_messages.inc();
        }
        Ok(())
    }

    /// The peer's call on `lane` has ended, and no other has taken its place.
    pub(super) async fn hung_up(&self, peer: PublicKey, lane: Lane) {
        if lane == Lane::Votes {
            self.driver.urgent(Input::Lost(peer)).await;
        }
    }

    async fn receive_message(
        &self,
        link: &Link,
        lane: Lane,
        encoding: Bytes,
    ) -> Result<(), String> {
        let bytes = encoding.len();
        if bytes > lane.max_message_bytes() {
            return Err("it is too large for its lane".into());
        }
        let verifier = self.verifier.borrow().clone();
        let checked =
            spawn_blocking_if_large(bytes, move || check(encoding, lane, &verifier)).await?;
        let Some((route, verified)) = checked else { return Ok(()) };
        let input = Input::Message(link.key, verified);
        match route {
            // The replica catches up once its disk has.
            Route::Engine if self.driver.is_write_queue_full() => _ = link.dropped_messages.inc(),
            Route::Engine | Route::Urgent => self.driver.urgent(input).await,
            Route::Bulk => self.driver.bulk(input, bytes).await,
            // It is fetched once a block lists it.
            Route::Piggyback => {
                if !self.driver.try_bulk(input, bytes, &link.piggyback_capacity) {
                    self.dropped.inc();
                }
            }
        }
        Ok(())
    }
}

/// The way by which a message reaches the driver.
enum Route {
    /// Urgent, and may cause a write.
    Engine,
    Urgent,
    Bulk,
    Piggyback,
}

impl Route {
    /// `None` if a message of so many `bytes` does not belong in `lane`.
    fn of(message: &Message, bytes: usize, lane: Lane) -> Option<Self> {
        let is_batch = matches!(message, Message::Mempool(mempool::Message::Batch(_)));
        let is_for_engine = matches!(message, Message::Engine(_));
        match (lane, Lane::of(message)) {
            (Lane::Votes, Lane::Votes) if is_for_engine => Some(Self::Engine),
            (Lane::Votes, Lane::Votes) => Some(Self::Urgent),
            (Lane::Bulk, Lane::Bulk) => Some(Self::Bulk),
            (Lane::Votes, Lane::Bulk) if is_batch && bytes <= PIGGYBACK_BYTES => {
                Some(Self::Piggyback)
            }
            _ => None,
        }
    }
}

/// `None` if the message is not worth verifying.
fn check(
    encoding: Bytes,
    lane: Lane,
    verifier: &MessageVerifier,
) -> Result<Option<(Route, Verified)>, String> {
    let bytes = encoding.len();
    let message = Message::decode(encoding).map_err(|error| error.to_string())?;
    let route = Route::of(&message, bytes, lane).ok_or("it is in the wrong lane")?;
    if verifier.can_skip(&message) {
        return Ok(None);
    }
    let verified = verifier.verify(message).map_err(|invalid| invalid.to_string())?;
    Ok(Some((route, verified)))
}
