//! Taking an epoch change from a client, and waiting until the epoch has ended.

use std::collections::BTreeSet;

use suprabft_chain::{Archive, Epoch, EpochChange, Height, SignedChange};
use suprabft_consensus::{Extension, Input, MessageVerifier, supply};
use suprabft_crypto::{PublicKey, codec::Codec};
use suprabft_proto::{SubmitChangeRequest, submit_change_request::Protocol};
use tokio::sync::watch;
use tonic::Status;

use crate::{chain::Reader, peers::Roster, pipeline::inbox::DriverHandle};

pub struct Changes {
    pub me: PublicKey,
    pub verifier: watch::Receiver<MessageVerifier>,
    pub driver: DriverHandle,
    pub reader: Reader,
    pub roster: Roster,
}

impl Changes {
    /// Returns the height at which the change ended its epoch. Submitting it again does no harm.
    pub(super) async fn submit(
        &self,
        reader: &Reader,
        request: SubmitChangeRequest,
    ) -> Result<Height, Status> {
        let layout = request.protocol.map(|Protocol::Moonshot(layout)| layout);
        let signed = SignedChange::decode(layout.unwrap_or_default())
            .map_err(|why| Status::invalid_argument(format!("the change is malformed: {why}")))?;
        let change = signed.change.clone();
        let verifier = self.verifier.borrow().clone();
        let is_settled = (Epoch(1)..=verifier.epoch().number).contains(&change.epoch);
        if !is_settled {
            self.check_parameters(&change)?;
            let message = supply::Message::Change(signed.into());
            let verified = reader.read(move |_| Ok(verifier.verify(message.into()))).await?;
            let refused =
                |why| Status::failed_precondition(format!("the change is refused: {why}"));
            self.driver.urgent(Input::Message(self.me, verified.map_err(refused)?)).await;
        }
        self.await_end_of_epoch(&change).await
    }

    fn check_parameters(&self, change: &EpochChange) -> Result<(), Status> {
        if change.parameters.kv_version < self.verifier.borrow().epoch().parameters.kv_version {
            return Err(Status::failed_precondition(
                "the change is refused: kv_version cannot fall",
            ));
        }
        if change.parameters.replay_window.is_some() {
            self.check_binaries(change, Extension::Pruning, "replay_window")?;
        }
        if change.parameters.has_second_kv() {
            self.check_binaries(change, Extension::SecondKv, "kv_version")?;
        }
        Ok(())
    }

    /// A validator that cannot read the change would be lost to the chain.
    fn check_binaries(
        &self,
        change: &EpochChange,
        needed: Extension,
        parameter: &str,
    ) -> Result<(), Status> {
        let present = self.verifier.borrow().epoch().committee.clone();
        let mut outdated = BTreeSet::new();
        for validator in present.validators().iter().chain(change.committee.validators()) {
            if self.roster.lacks(&validator.key, needed) {
                outdated.insert(validator.name.as_str());
            }
        }
        if outdated.is_empty() {
            return Ok(());
        }
        Err(Status::failed_precondition(format!(
            "the change is refused: the binary of {} does not know {parameter}; upgrade first",
            Vec::from_iter(outdated).join(", ")
        )))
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
