//! The client and its settings.

use std::{sync::Arc, time::Duration};

use suprabft_proto as proto;

use crate::{
    Error, Genesis, Lie, Receipt, TxId,
    connection::{Replica, Replicas, Settings},
    error::Failure,
    trust::{ClaimedBlock, Trust},
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// A longer one could overflow when it is added to the clock.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(u32::MAX as u64);

/// The settings of a [`Client`].
pub struct Builder {
    endpoints: Vec<String>,
    witnesses: Vec<String>,
    settings: Settings,
}

impl Builder {
    /// Verifies receipts and blocks against this genesis. Without it, replicas are believed.
    pub fn genesis(mut self, genesis: Genesis) -> Self {
        self.settings.genesis = Some(genesis);
        self
    }

    /// How long a call may take with all its retries, or a stream go without progress. The default
    /// is 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout.min(LONGEST_TIMEOUT);
        self
    }

    /// Further replicas, which are asked only to confirm outcomes and the committee.
    pub fn witnesses(self, endpoints: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { witnesses: endpoints.into_iter().map(Into::into).collect(), ..self }
    }

    /// A bearer token, sent to every replica.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.settings.token = Some(token.into());
        self
    }

    /// The PEM certificates to trust for `https` endpoints, in place of the system's.
    pub fn authority(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.settings.authority = Some(pem.into());
        self
    }

    /// Called once for each replica that is caught lying. The default logs through `tracing`.
    pub fn on_lie(mut self, report: impl Fn(&Lie) + Send + Sync + 'static) -> Self {
        self.settings.on_lie = Arc::new(report);
        self
    }

    #[doc(hidden)]
    pub fn on_warning(mut self, report: impl Fn(&str) + Send + Sync + 'static) -> Self {
        self.settings.on_warning = Arc::new(report);
        self
    }

    /// Must be called within a Tokio runtime. Connections are made on first use.
    pub fn build(self) -> Result<Client, Error> {
        let replicas = Arc::new(Replicas::new(&self.endpoints, &self.witnesses, &self.settings)?);
        let trust =
            self.settings.genesis.map(|genesis| Arc::new(Trust::new(genesis, replicas.clone())));
        Ok(Client { replicas, trust })
    }
}

/// A handle to a chain. Clones share their connections.
#[derive(Clone)]
pub struct Client {
    pub(crate) replicas: Arc<Replicas>,
    /// `None` if the replicas are believed.
    pub(crate) trust: Option<Arc<Trust>>,
}

impl Client {
    /// Endpoints are like `http://host:port` or `https://host:port`, and are tried in this order.
    pub fn builder(endpoints: impl IntoIterator<Item = impl Into<String>>) -> Builder {
        Builder {
            endpoints: endpoints.into_iter().map(Into::into).collect(),
            witnesses: Vec::new(),
            settings: Settings {
                genesis: None,
                token: None,
                authority: None,
                timeout: DEFAULT_TIMEOUT,
                on_lie: Arc::new(|lie| tracing::warn!("{lie}")),
                on_warning: Arc::new(|warning| tracing::warn!("{warning}")),
            },
        }
    }

    pub(crate) fn verifies(&self) -> bool {
        self.trust.is_some()
    }

    /// For a call that cannot do without the genesis. `purpose` names it in the error.
    pub(crate) fn require_trust(&self, purpose: &str) -> Result<&Trust, Error> {
        let missing = || Error::Setup(format!("{purpose} needs the chain's genesis file"));
        self.trust.as_deref().ok_or_else(missing)
    }

    /// Checks the receipt's proof, if this client verifies.
    pub(crate) async fn accept_receipt(
        &self,
        replica: &Replica,
        id: TxId,
        receipt: proto::Receipt,
    ) -> Result<Receipt, Failure> {
        let proto::Receipt { height, index, block, proof } = receipt;
        if let Some(trust) = &self.trust {
            let claimed = ClaimedBlock { height, digest: &block };
            trust.check_receipts(replica, &[id], claimed, proof).await?;
        }
        Ok(Receipt { id, height, index, block: block[..].try_into()? })
    }
}
