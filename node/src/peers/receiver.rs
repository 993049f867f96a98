//! What becomes of each envelope from a peer: it is decoded, verified, and handed to the driver.

use bytes::Bytes;
use prometheus_client::metrics::counter::Counter;
use suprabft_consensus::{Input, Message, MessageVerifier, Verified};
use suprabft_crypto::{PublicKey, codec::Codec};
use suprabft_proto::{Envelope, envelope::Content};
use tokio::sync::watch;

use super::{comparing::Comparer, lane::Lane};
use crate::{pipeline::inbox::DriverHandle, runtime::blocking::spawn_blocking_if_large};

pub struct Receiver {
    pub verifier: watch::Receiver<MessageVerifier>,
    pub driver: DriverHandle,
    pub comparer: Comparer,
    pub refused: Counter,
}

impl Receiver {
    pub(super) async fn receive(&self, peer: PublicKey, lane: Lane, envelope: Envelope) {
        match envelope.content {
            Some(Content::Moonshot(layout)) => {
                if let Err(why) = self.receive_message(peer, lane, layout).await {
                    self.refused.inc();
                    tracing::debug!(?peer, "refused a message: {why}");
                }
            }
            Some(Content::Execution(mark)) => self.comparer.receive(peer, mark).await,
            // From a later version.
            None => {}
        }
    }

    /// The peer's call on `lane` has ended, and no other has taken its place.
    pub(super) async fn hung_up(&self, peer: PublicKey, lane: Lane) {
        if lane == Lane::Votes {
            self.driver.urgent(Input::Lost(peer)).await;
        }
    }

    async fn receive_message(
        &self,
        peer: PublicKey,
        lane: Lane,
        layout: Bytes,
    ) -> Result<(), String> {
        let bytes = layout.len();
        if bytes > lane.max_message_bytes() {
            return Err("it is too large for its lane".into());
        }
        let verifier = self.verifier.borrow().clone();
        let verified =
            spawn_blocking_if_large(bytes, move || verify(layout, lane, &verifier)).await?;
        let Some(verified) = verified else { return Ok(()) };
        let input = Input::Message(peer, verified);
        match lane {
            Lane::Votes => self.driver.urgent(input).await,
            Lane::Bulk => self.driver.bulk(input, bytes).await,
        }
        Ok(())
    }
}

/// `None` if the message is not worth verifying.
fn verify(
    layout: Bytes,
    lane: Lane,
    verifier: &MessageVerifier,
) -> Result<Option<Verified>, String> {
    let message = Message::decode(layout).map_err(|error| error.to_string())?;
    if Lane::of(&message) != lane {
        return Err("it is in the wrong lane".into());
    }
    if verifier.can_skip(&message) {
        return Ok(None);
    }
    verifier.verify(message).map(Some).map_err(|invalid| invalid.to_string())
}
