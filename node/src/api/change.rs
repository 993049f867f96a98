//! Taking an epoch change from a client, and waiting until the epoch has ended.

use suprabft_chain::{Archive, Epoch, EpochChange, Height, SignedChange};
use suprabft_consensus::{Input, MessageVerifier, mempool};
use suprabft_crypto::{PublicKey, codec::Codec};
use suprabft_proto::SubmitChangeRequest;
use tokio::sync::watch;
use tonic::Status;

use crate::{chain::Reader, pipeline::inbox::DriverHandle};

pub struct CommitteeChanges {
    pub me: PublicKey,
    pub verifier: watch::Receiver<MessageVerifier>,
    pub driver: DriverHandle,
    pub reader: Reader,
}

impl CommitteeChanges {
    /// Returns the height at which the change ended its epoch. Submitting it again does no harm.
    pub(super) async fn submit(
        &self,
        reader: &Reader,
        request: SubmitChangeRequest,
    ) -> Result<Height, Status> {
        let signed = SignedChange::decode(request.change)
            .map_err(|why| Status::invalid_argument(format!("the change is malformed: {why}")))?;
        let change = signed.change.clone();
        let verifier = self.verifier.borrow().clone();
        let is_settled = (Epoch(1)..=verifier.epoch().number).contains(&change.epoch);
        if !is_settled {
            let message = mempool::Message::Change(signed.into());
            let verified = reader.read(move |_| Ok(verifier.verify(message.into()))).await?;
            let refused =
                |why| Status::failed_precondition(format!("the change is refused: {why}"));
            self.driver.urgent(Input::Message(self.me, verified.map_err(refused)?)).await;
        }
        self.await_end_of_epoch(&change).await
    }

    async fn await_end_of_epoch(&self, change: &EpochChange) -> Result<Height, Status> {
        let ending = change.epoch.minus(1);
        if self.reader.chain().store.genesis().recovered_from(ending).is_some() {
            return Err(Status::failed_precondition(format!(
                "the change is stale: a recovery has ended epoch {ending}; draft it again"
            )));
        }
        loop {
            let next = self.reader.chain().height().next();
            match self.reader.read(move |chain| chain.store.epoch_proof(ending)).await? {
                Some(proof) if proof.change == *change => return Ok(proof.commit.header.height),
                Some(_) => {
                    return Err(Status::failed_precondition(format!(
                        "the change is stale: another has ended epoch {ending}; draft it again"
                    )));
                }
                None => self.reader.chain().delivered.reach(next).await,
            }
        }
    }
}
