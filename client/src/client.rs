//! The client and its settings.

use std::{sync::Arc, time::Duration};

use suprabft_proto as proto;

use crate::{
    Error, Genesis, Lie, Outcome, Receipt, TxId,
    connection::{Replica, Replicas, Settings, Tokens},
    error::Failure,
    receipt::to_outcome,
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
    allows_unverified: bool,
}

impl Builder {
    /// Verifies receipts and blocks against this genesis.
    pub fn genesis(mut self, genesis: Genesis) -> Self {
        self.settings.genesis = Some(genesis);
        self
    }

    /// Lets a client without a genesis file take the word of replicas on other machines. Without
    /// this, such a client refuses each call that a genesis file would have verified.
    pub fn unverified(self) -> Self {
        Self { allows_unverified: true, ..self }
    }

    /// How long a call may take with all its retries, or a stream go without progress. The default
    /// is 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout.min(LONGEST_TIMEOUT);
        self
    }

    /// Further replicas, which are asked only whether the committee has changed. One replica alone could
    /// hide that from the client.
    pub fn witnesses(self, endpoints: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { witnesses: endpoints.into_iter().map(Into::into).collect(), ..self }
    }

    /// The bearer token of a client that has one endpoint and no other witness. With more,
    /// [`Self::build`] fails: use [`Self::token_for`].
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.settings.tokens.bare = Some(token.into());
        self
    }

    /// The bearer token for one of the endpoints or witnesses. No other is sent it.
    pub fn token_for(mut self, endpoint: impl Into<String>, token: impl Into<String>) -> Self {
        self.settings.tokens.by_endpoint.push((endpoint.into(), token.into()));
        self
    }

    /// Lets a token go to an `http` endpoint on another machine, where the network can read it.
    pub fn allow_insecure_token(mut self) -> Self {
        self.settings.tokens.allow_insecure = true;
        self
    }

    /// The PEM certificates to trust for `https` endpoints, in place of the system's. An endpoint
    /// without a scheme is then `https`.
    pub fn authority(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.settings.authority = Some(pem.into());
        self
    }

    /// Called once for each replica that is caught lying. The default logs through `tracing`.
    pub fn on_lie(mut self, report: impl Fn(&Lie) + Send + Sync + 'static) -> Self {
        self.settings.on_lie = Arc::new(report);
        self
    }

    /// Calls `report` with what is no error yet, such as one replica's claim that the chain was recovered.
    /// By default that goes to `tracing`.
    pub fn on_warning(mut self, report: impl Fn(&str) + Send + Sync + 'static) -> Self {
        self.settings.on_warning = Arc::new(report);
        self
    }

    /// Must be called within a Tokio runtime. Connections are made on first use.
    pub fn build(self) -> Result<Client, Error> {
        let replicas = Arc::new(Replicas::new(&self.endpoints, &self.witnesses, &self.settings)?);
        let trust =
            self.settings.genesis.map(|genesis| Arc::new(Trust::new(genesis, replicas.clone())));
        Ok(Client { replicas, trust, allows_unverified: self.allows_unverified })
    }
}

/// A handle to a chain. Clones share their connections.
#[derive(Clone)]
pub struct Client {
    pub(crate) replicas: Arc<Replicas>,
    /// `None` if the replicas are trusted.
    pub(crate) trust: Option<Arc<Trust>>,
    allows_unverified: bool,
}

impl Client {
    /// Endpoints are like `http://host:port` or `https://host:port`, and are tried in this order.
    pub fn builder(endpoints: impl IntoIterator<Item = impl Into<String>>) -> Builder {
        Builder {
            endpoints: endpoints.into_iter().map(Into::into).collect(),
            witnesses: Vec::new(),
            settings: Settings {
                genesis: None,
                tokens: Tokens::default(),
                authority: None,
                timeout: DEFAULT_TIMEOUT,
                on_lie: Arc::new(|lie| tracing::warn!("{lie}")),
                on_warning: Arc::new(|warning| tracing::warn!("{warning}")),
            },
            allows_unverified: false,
        }
    }

    /// Whether it has a genesis file, and so verifies receipts, blocks and evidence.
    pub fn verifies(&self) -> bool {
        self.trust.is_some()
    }

    /// Comes first in each call that a genesis file would verify.
    pub(crate) fn require_trust_or_consent(&self) -> Result<(), Error> {
        if self.verifies() || self.allows_unverified {
            return Ok(());
        }
        match self.replicas.with_witnesses().iter().find(|it| !it.address.is_loopback()) {
            None => Ok(()),
            Some(remote) => Err(Error::Setup(format!(
                "nothing was sent, since the answers of {} cannot be verified without the chain's \
                 genesis file; give that with `--genesis`, or take the replica's word with \
                 `--unverified` (in Rust, `Builder::genesis` or `Builder::unverified`)",
                remote.address
            ))),
        }
    }

    /// For a call that cannot do without the genesis. `purpose` names it in the error.
    pub(crate) fn require_trust(&self, purpose: &str) -> Result<&Trust, Error> {
        let missing = || Error::Setup(format!("{purpose} needs the chain's genesis file"));
        self.trust.as_deref().ok_or_else(missing)
    }

    /// Checks the receipt's proofs, if this client verifies. Also returns the outcome, if it came along.
    pub(crate) async fn accept_receipt(
        &self,
        replica: &Replica,
        id: TxId,
        receipt: proto::Receipt,
    ) -> Result<(Receipt, Option<Outcome>), Failure> {
        let proto::Receipt { height, index, block, proof, result, outcome, repeat, .. } = receipt;
        let mut outcome = outcome.map(|it| to_outcome(it.failed, it.data));
        let mut verified = false;
        if let Some(trust) = &self.trust {
            let claimed = ClaimedBlock { height, digest: &block, indexes: &[index] };
            if let Some(result) =
                trust.check_receipts(replica, &[id], claimed, (proof, result)).await?
            {
                outcome =
                    result.outcome(index).ok().map(|it| to_outcome(it.failed, it.data.clone()));
                verified = true;
            }
        }
        let block = block[..].try_into()?;
        Ok((Receipt { id, height, index, block, verified, repeat }, outcome))
    }
}
