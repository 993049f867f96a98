//! Submitting one transaction, and looking one up.

use bytes::Bytes;
use parking_lot::Mutex;
use suprabft_chain::MAX_TRANSACTION_BYTES;
use suprabft_proto as proto;

use crate::{
    Client, Error, Outcome, Receipt, TransactionStatus, TxId, Wait,
    connection::{Moment, Purpose, Replica},
    error::{Failure, check_answer},
};

pub(super) const NO_OUTCOME: &str = "it sent no outcome";

/// Spares the network a transaction that no chain would take.
pub fn check_size(data: &[u8]) -> Result<(), String> {
    match data.len() {
        1..=MAX_TRANSACTION_BYTES => Ok(()),
        0 => Err("the transaction is empty; it must have at least 1 byte".into()),
        _ => Err(format!(
            "the transaction is past the limit of {MAX_TRANSACTION_BYTES} bytes (1 MiB)"
        )),
    }
}

impl Client {
    /// Submits a transaction and waits until it commits. One that committed earlier gets its first
    /// receipt, or [`Error::Pruned`] if no replica has that any more.
    pub async fn submit(&self, data: impl Into<Bytes>) -> Result<Receipt, Error> {
        let receipt = self.submit_since(data.into(), Wait::Committed, None).await?;
        Ok(receipt.expect("a replica that sends none is taken for a liar"))
    }

    /// Returns once one replica has synced the transaction, which it then offers until it commits,
    /// or for half the chain's replay window. The result is `Pending` or `Committed`.
    pub async fn submit_no_wait(&self, data: impl Into<Bytes>) -> Result<TransactionStatus, Error> {
        let receipt = self.submit_since(data.into(), Wait::Accepted, None).await?;
        Ok(receipt.map_or(TransactionStatus::Pending, TransactionStatus::Committed))
    }

    /// `first_sent` is when a replica may have taken it before, if one may have.
    pub(super) async fn submit_since(
        &self,
        data: Bytes,
        wait: Wait,
        first_sent: Option<Moment>,
    ) -> Result<Option<Receipt>, Error> {
        let request =
            proto::SubmitRequest { data, no_wait: wait == Wait::Accepted, ..Default::default() };
        Ok(self.send(request, first_sent).await?.map(|(receipt, _)| receipt))
    }

    /// There is a receipt unless the `request` has `no_wait`, and an outcome if it asks for one.
    pub(super) async fn send(
        &self,
        request: proto::SubmitRequest,
        first_sent: Option<Moment>,
    ) -> Result<Option<(Receipt, Option<Outcome>)>, Error> {
        let data = &request.data;
        self.require_trust_or_consent()?;
        check_size(data).map_err(Error::Refused)?;
        let first_sent = Mutex::new(first_sent);
        let submit = |replica| self.submit_to(replica, request.clone(), &first_sent);
        let submitted = self.replicas.try_each(Purpose::Write { bytes: data.len() }, submit).await;
        submitted.map_err(|error| error.about(TxId::of(data)))
    }

    async fn submit_to(
        &self,
        replica: &Replica,
        mut request: proto::SubmitRequest,
        first_sent: &Mutex<Option<Moment>>,
    ) -> Result<Option<(Receipt, Option<Outcome>)>, Failure> {
        let (id, no_wait, wants_outcome) =
            (TxId::of(&request.data), request.no_wait, request.outcome);
        let mut rpc = replica.rpc_for_writing().await?;
        // It counts as taken until we hear otherwise, since this call may be given up at any point.
        let before = *first_sent.lock();
        let since = *first_sent.lock().get_or_insert_with(Moment::now);
        request.prove = self.verifies();
        request.sending = Some(replica.clock.sending(since, before.is_some()));
        let response = rpc.submit(request).await.map_err(|status| {
            let is_untimely = replica.clock.learn(&status).is_some();
            let failure = Failure::from(status);
            if is_untimely || matches!(failure, Failure::Unreachable(_) | Failure::Barred(_)) {
                *first_sent.lock() = before;
            }
            failure
        })?;
        match response.into_inner().receipt {
            Some(receipt) => {
                let checked = self.accept_receipt(replica, id, receipt).await;
                let (receipt, outcome) = checked.map_err(Failure::after_sending)?;
                check_answer(outcome.is_some() || !wants_outcome, NO_OUTCOME)?;
                Ok(Some((receipt, outcome)))
            }
            None if no_wait => Ok(None),
            None => Err(Failure::Lied("it sent no receipt".into())),
        }
    }

    /// Asks replica after replica until one has a receipt, since only that can be proved.
    pub async fn transaction(&self, id: TxId) -> Result<TransactionStatus, Error> {
        self.require_trust_or_consent()?;
        let best = Mutex::new(TransactionStatus::Unknown);
        let found = self.replicas.read(async |replica| {
            let request = proto::GetTransactionRequest {
                id: id.into(),
                prove: self.verifies(),
                outcome: false,
            };
            let response = replica.rpc().get_transaction(request).await?.into_inner();
            let so_far = *best.lock();
            *best.lock() = match (response.status(), so_far) {
                (proto::TransactionStatus::Pending, _) => TransactionStatus::Pending,
                (proto::TransactionStatus::Expired, TransactionStatus::Unknown) => {
                    TransactionStatus::Expired
                }
                _ => so_far,
            };
            let receipt =
                response.receipt.ok_or(Failure::Denied(Error::NotFound(String::new())))?;
            self.accept_receipt(replica, id, receipt).await
        });
        match found.await {
            Err(Error::NotFound(_)) => Ok(*best.lock()),
            found => found.map(|(receipt, _)| TransactionStatus::Committed(receipt)),
        }
    }
}
