//! Submitting one transaction, and looking one up.

use bytes::Bytes;
use parking_lot::Mutex;
use suprabft_chain::MAX_TRANSACTION_BYTES;
use suprabft_proto as proto;

use crate::{
    Client, Error, Receipt, TransactionStatus, TxId, Wait,
    connection::{Purpose, Replica},
    error::Failure,
};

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
    /// receipt.
    pub async fn submit(&self, data: impl Into<Bytes>) -> Result<Receipt, Error> {
        let data = data.into();
        check_size(&data).map_err(Error::Refused)?;
        self.replicas
            .try_each(Purpose::Write { bytes: data.len() }, async |replica| {
                let receipt = self.submit_to(replica, data.clone(), Wait::Committed).await?;
                receipt.ok_or_else(|| Failure::Lied("it sent no receipt".into()))
            })
            .await
    }

    /// Returns once one replica has synced the transaction, which it then offers until it commits.
    /// The result is never `Unknown`.
    pub async fn submit_no_wait(&self, data: impl Into<Bytes>) -> Result<TransactionStatus, Error> {
        let data = data.into();
        check_size(&data).map_err(Error::Refused)?;
        let submit = |replica| self.submit_to(replica, data.clone(), Wait::Accepted);
        let receipt = self.replicas.try_each(Purpose::Write { bytes: data.len() }, submit).await?;
        Ok(receipt.map_or(TransactionStatus::Pending, TransactionStatus::Committed))
    }

    async fn submit_to(
        &self,
        replica: &Replica,
        data: Bytes,
        wait: Wait,
    ) -> Result<Option<Receipt>, Failure> {
        let id = TxId::of(&data);
        let request =
            proto::SubmitRequest { data, no_wait: wait == Wait::Accepted, prove: self.verifies() };
        match replica.rpc().submit(request).await?.into_inner().receipt {
            Some(receipt) => self.accept_receipt(replica, id, receipt).await.map(Some),
            None => Ok(None),
        }
    }

    /// Asks replica after replica until one has a receipt, since only that can be proved.
    pub async fn transaction(&self, id: TxId) -> Result<TransactionStatus, Error> {
        let best = Mutex::new(TransactionStatus::Unknown);
        let found = self.replicas.read(async |replica| {
            let request = proto::GetTransactionRequest { id: id.into(), prove: self.verifies() };
            let response = replica.rpc().get_transaction(request).await?.into_inner();
            if response.status() == proto::TransactionStatus::Pending {
                *best.lock() = TransactionStatus::Pending;
            }
            let receipt =
                response.receipt.ok_or(Failure::Denied(Error::NotFound(String::new())))?;
            self.accept_receipt(replica, id, receipt).await
        });
        match found.await {
            Err(Error::NotFound(_)) => Ok(*best.lock()),
            found => found.map(TransactionStatus::Committed),
        }
    }
}
