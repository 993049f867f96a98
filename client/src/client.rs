//! The client and its settings.

use std::{sync::Arc, time::Duration};

use crate::{
    Error, Genesis, Lie,
    connection::{
        failover::Replicas,
        replica::{Bearer, Replica},
    },
    trust::Trust,
};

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

    pub(crate) fn verifies(&self) -> bool {
        self.0.trust.is_some()
    }
}
