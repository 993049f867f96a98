//! The connection to one replica.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use suprabft_proto::{self as proto, chain_client::ChainClient, recovery};
use tonic::{
    Request,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Channel, ClientTlsConfig, Endpoint},
};

use super::{authority::Authority, clock::ClockOffset, resolver::Resolver};
use crate::{Error, Genesis, Lie, Status, error::Failure};

const CONNECT_TIME: Duration = Duration::from_secs(2);
const PING_INTERVAL: Duration = Duration::from_secs(2);
const SHORTEST_PING_TIMEOUT: Duration = Duration::from_secs(4);
const STREAM_WINDOW_BYTES: u32 = 4 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;

/// What is the same for all of a client's replicas.
pub(crate) struct Settings {
    pub genesis: Option<Genesis>,
    pub token: Option<String>,
    /// The certificates to trust, as PEM.
    pub authority: Option<Vec<u8>>,
    /// Of a whole call, with its retries.
    pub timeout: Duration,
    pub on_lie: Arc<dyn Fn(&Lie) + Send + Sync>,
    pub on_warning: Arc<dyn Fn(&str) + Send + Sync>,
}

/// Adds the token and the genesis digests, if there are any, to each request.
#[derive(Clone)]
pub(crate) struct Credentials(Vec<(&'static str, AsciiMetadataValue)>);

impl Credentials {
    fn new(settings: &Settings) -> Result<Self, Error> {
        let mut headers = Vec::new();
        if let Some(token) = &settings.token {
            let Ok(mut header) = format!("Bearer {}", token.trim()).parse::<AsciiMetadataValue>()
            else {
                return Err(Error::Setup("a token must be ASCII".into()));
            };
            header.set_sensitive(true);
            headers.push(("authorization", header));
        }
        if let Some(Genesis(genesis)) = &settings.genesis {
            for (name, genesis) in
                [(recovery::GENESIS, genesis), (recovery::ORIGIN, genesis.origin())]
            {
                headers.push((name, genesis.digest().to_string().parse().expect("hex is ASCII")));
            }
        }
        Ok(Self(headers))
    }
}

impl Interceptor for Credentials {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, tonic::Status> {
        for (name, value) in &self.0 {
            request.metadata_mut().insert(*name, value.clone());
        }
        Ok(request)
    }
}

pub(crate) type Rpc = ChainClient<InterceptedService<Channel, Credentials>>;

pub(crate) struct Replica {
    pub url: String,
    pub clock: ClockOffset,
    rpc: Rpc,
    /// A replica that has lied once is not asked again.
    lie: OnceLock<Lie>,
    on_lie: Arc<dyn Fn(&Lie) + Send + Sync>,
}

impl Replica {
    pub fn new(url: &str, settings: &Settings) -> Result<Self, Error> {
        let credentials = Credentials::new(settings)?;
        let url = url.trim();
        let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
        let connector = Resolver::default().connector(CONNECT_TIME);
        let channel = endpoint(&url, settings)?.connect_with_connector_lazy(connector);
        Ok(Self {
            url,
            clock: ClockOffset::default(),
            rpc: ChainClient::with_interceptor(channel, credentials),
            lie: OnceLock::new(),
            on_lie: settings.on_lie.clone(),
        })
    }

    pub fn rpc(&self) -> Rpc {
        self.rpc.clone()
    }

    pub async fn status(&self) -> Result<Status, Failure> {
        let response = self.rpc().get_status(proto::GetStatusRequest {}).await?;
        Ok(Status::from_proto(response.into_inner())?)
    }

    pub fn lie(&self) -> Option<&Lie> {
        self.lie.get()
    }

    pub fn has_lied(&self) -> bool {
        self.lie().is_some()
    }

    /// Only its first lie is reported.
    pub fn mark_as_liar(&self, reason: String) {
        let lie = Lie { endpoint: self.url.clone(), reason };
        if self.lie.set(lie.clone()).is_ok() {
            (self.on_lie)(&lie);
        }
    }
}

fn endpoint(url: &str, settings: &Settings) -> Result<Endpoint, Error> {
    let malformed = |why: &dyn std::fmt::Display| {
        Error::Setup(format!("the endpoint {url:?} is not like http://host:port ({why})"))
    };
    let endpoint = Endpoint::from_shared(url.to_owned())
        .map_err(|error| malformed(&error))?
        .connect_timeout(2 * CONNECT_TIME)
        .http2_keep_alive_interval(PING_INTERVAL)
        // A ping waits behind what is being sent, which on a slow link may take long.
        .keep_alive_timeout(SHORTEST_PING_TIMEOUT.max(settings.timeout / 2))
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
    match endpoint.uri().scheme_str() {
        Some("http") => Ok(endpoint),
        Some("https") => with_tls(endpoint, settings.authority.as_deref()),
        _ => Err(malformed(&"unknown scheme")),
    }
}

fn with_tls(endpoint: Endpoint, authority: Option<&[u8]>) -> Result<Endpoint, Error> {
    let tls = ClientTlsConfig::new();
    match authority {
        Some(pem) => endpoint.tls_config_with_verifier(tls, Arc::new(Authority::new(pem)?)),
        None => endpoint.tls_config(tls.with_native_roots()),
    }
    .map_err(|error| Error::Setup(format!("TLS cannot be set up: {error:?}")))
}
