//! The client, its settings, and its calls about single transactions.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use suprabft_chain::{MAX_TRANSACTION_BYTES, SignedChange};
use suprabft_crypto::codec::Codec;
use suprabft_proto as proto;

use crate::{
    BlockDigest, Error, Genesis, Lie, TxId,
    error::Failure,
    failover::{Purpose, Replicas},
    replica::{Bearer, Replica},
    trust::Trust,
};

/// Where a transaction was delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Receipt {
    pub id: TxId,
    pub height: u64,
    /// Among the transactions that the block delivered, from 0.
    pub index: u32,
    pub block: BlockDigest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "status", rename_all = "lowercase")]
#[non_exhaustive]
pub enum TransactionStatus {
    Unknown,
    Pending,
    Committed(Receipt),
}

type OnLie = Box<dyn Fn(&Lie) + Send + Sync>;

/// The settings of a [`Client`].
pub struct Builder {
    endpoints: Vec<String>,
    witnesses: Vec<String>,
    genesis: Option<Genesis>,
    timeout: Duration,
    token: Option<String>,
    authority: Option<Vec<u8>>,
    on_lie: OnLie,
}

impl Builder {
    /// Verifies receipts and blocks against this genesis. Without it, replicas are believed.
    pub fn genesis(self, genesis: Genesis) -> Self {
        Self { genesis: Some(genesis), ..self }
    }

    /// How long a call may take with all its retries, or a stream go without progress. The default
    /// is 10 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(Duration::from_secs(u32::MAX.into())), ..self }
    }

    /// Further replicas, which are asked only to confirm outcomes and the committee.
    pub fn witnesses(self, endpoints: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { witnesses: endpoints.into_iter().map(Into::into).collect(), ..self }
    }

    /// A bearer token, sent to every replica.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// The PEM certificates to trust for `https` endpoints, in place of the system's.
    pub fn authority(self, pem: impl Into<Vec<u8>>) -> Self {
        Self { authority: Some(pem.into()), ..self }
    }

    /// Called once for each replica that is caught lying. The default logs through `tracing`.
    pub fn on_lie(self, report: impl Fn(&Lie) + Send + Sync + 'static) -> Self {
        Self { on_lie: Box::new(report), ..self }
    }

    /// Must be called within a Tokio runtime. Connections are made on first use.
    pub fn build(self) -> Result<Client, Error> {
        if self.endpoints.is_empty() {
            return Err(Error::Setup("a client needs at least one endpoint".into()));
        }
        let header = self.token.map(|token| format!("Bearer {}", token.trim()).parse()).transpose();
        let mut bearer = Bearer(header.map_err(|_| Error::Setup("a token must be ASCII".into()))?);
        bearer.0.iter_mut().for_each(|value| value.set_sensitive(true));
        let witnesses = self.witnesses.iter().filter(|url| !self.endpoints.contains(url));
        let connect = |url: &String| {
            Replica::new(url, bearer.clone(), self.authority.as_deref(), self.timeout)
        };
        let all = self.endpoints.iter().chain(witnesses).map(connect).collect::<Result<_, _>>()?;
        Ok(Client(Arc::new(Shared {
            replicas: Replicas { all, in_use: self.endpoints.len(), current: 0.into() },
            trust: self.genesis.map(Trust::new),
            timeout: self.timeout,
            on_lie: self.on_lie,
        })))
    }
}

pub(crate) struct Shared {
    pub replicas: Replicas,
    pub trust: Option<Trust>,
    pub timeout: Duration,
    pub on_lie: OnLie,
}

/// A handle to a chain. Clones share their connections.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Shared>);

/// Spares the network a transaction that no chain would take.
pub(crate) fn check_size(data: &[u8]) -> Result<(), String> {
    match data.len() {
        1..=MAX_TRANSACTION_BYTES => Ok(()),
        0 => Err("the transaction is empty; it must have at least 1 byte".into()),
        _ => Err(format!(
            "the transaction is past the limit of {MAX_TRANSACTION_BYTES} bytes (1 MiB)"
        )),
    }
}

impl Client {
    /// Endpoints are like `http://host:port` or `https://host:port`, and are tried in this order.
    pub fn builder(endpoints: impl IntoIterator<Item = impl Into<String>>) -> Builder {
        Builder {
            endpoints: endpoints.into_iter().map(Into::into).collect(),
            witnesses: Vec::new(),
            genesis: None,
            timeout: Duration::from_secs(10),
            token: None,
            authority: None,
            on_lie: Box::new(|lie| tracing::warn!("{lie}")),
        }
    }

    /// Submits a transaction and waits until it commits. One that committed earlier gets its first
    /// receipt.
    pub async fn submit(&self, data: impl Into<Bytes>) -> Result<Receipt, Error> {
        let data = data.into();
        check_size(&data).map_err(Error::Refused)?;
        self.tour(Purpose::Write { bytes: data.len() }, async |replica| {
            let receipt = self.submit_to(replica, data.clone(), false).await?;
            receipt.ok_or_else(|| Failure::Lied("it sent no receipt".into()))
        })
        .await
    }

    /// Returns once one replica has synced the transaction, which it then offers until it commits.
    /// The result is never `Unknown`.
    pub async fn submit_no_wait(&self, data: impl Into<Bytes>) -> Result<TransactionStatus, Error> {
        let data = data.into();
        check_size(&data).map_err(Error::Refused)?;
        let submit = |replica| self.submit_to(replica, data.clone(), true);
        let receipt = self.tour(Purpose::Write { bytes: data.len() }, submit).await?;
        Ok(receipt.map_or(TransactionStatus::Pending, TransactionStatus::Committed))
    }

    async fn submit_to(
        &self,
        replica: &Replica,
        data: Bytes,
        no_wait: bool,
    ) -> Result<Option<Receipt>, Failure> {
        let id = TxId::of(&data);
        let request = proto::SubmitRequest { data, no_wait, prove: self.verifies() };
        match replica.rpc().submit(request).await?.into_inner().receipt {
            Some(receipt) => self.check_receipt(replica, id, receipt).await.map(Some),
            None => Ok(None),
        }
    }

    /// Asks replica after replica until one has a receipt, since only that can be proved.
    pub async fn transaction(&self, id: TxId) -> Result<TransactionStatus, Error> {
        let best = Mutex::new(TransactionStatus::Unknown);
        let found = self.on_any(async |replica| {
            let request = proto::GetTransactionRequest { id: id.into(), prove: self.verifies() };
            let response = replica.rpc().get_transaction(request).await?.into_inner();
            if response.status() == proto::TransactionStatus::Pending {
                *best.lock() = TransactionStatus::Pending;
            }
            let receipt =
                response.receipt.ok_or(Failure::Denied(Error::NotFound(String::new())))?;
            self.check_receipt(replica, id, receipt).await
        });
        match found.await {
            Err(Error::NotFound(_)) => Ok(*best.lock()),
            found => found.map(TransactionStatus::Committed),
        }
    }

    /// Waits until the change has taken effect, and returns the height that ended the old epoch.
    #[doc(hidden)]
    pub async fn submit_change(&self, change: &SignedChange) -> Result<u64, Error> {
        let layout = proto::submit_change_request::Protocol::Moonshot(change.encode().into());
        let request = proto::SubmitChangeRequest { protocol: Some(layout) };
        self.tour(Purpose::Write { bytes: 0 }, async |replica| {
            let height = replica.rpc().submit_change(request.clone()).await?.into_inner().height;
            if let Some(trust) = &self.0.trust {
                let next = self.verifier(trust, replica, change.change.epoch).await?;
                let ours = suprabft_chain::Mark::Last(change.change.digest());
                crate::error::believe(
                    (next.epoch().root.mark, next.epoch().root.height.0) == (ours, height),
                    "another change took effect",
                )?;
            }
            Ok(height)
        })
        .await
    }

    pub(crate) fn verifies(&self) -> bool {
        self.0.trust.is_some()
    }
}
