//! The connection to one replica.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use suprabft_proto::chain_client::ChainClient;
use tonic::{
    Request,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Channel, ClientTlsConfig, Endpoint},
};

use crate::{Error, Lie, Resolver, connection::authority::Authority};

const CONNECT_TIME: Duration = Duration::from_secs(2);
const PING_INTERVAL: Duration = Duration::from_secs(2);
const SHORTEST_PING_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub(crate) struct Bearer(pub Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, tonic::Status> {
        if let Some(token) = &self.0 {
            request.metadata_mut().insert("authorization", token.clone());
        }
        Ok(request)
    }
}

pub(crate) type Rpc = ChainClient<InterceptedService<Channel, Bearer>>;

pub(crate) struct Replica {
    pub url: String,
    rpc: Rpc,
    /// A replica that has lied once is not asked again.
    pub lie: OnceLock<Lie>,
}

impl Replica {
    /// `authority` is PEM, and `timeout` is that of the client's calls.
    pub fn new(
        url: &str,
        bearer: Bearer,
        authority: Option<&[u8]>,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let url = url.trim();
        let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
        let bad = |why: &dyn std::fmt::Display| {
            Error::Setup(format!("the endpoint {url:?} is not like http://host:port ({why})"))
        };
        let endpoint = Endpoint::from_shared(url.clone())
            .map_err(|error| bad(&error))?
            .connect_timeout(2 * CONNECT_TIME)
            .http2_keep_alive_interval(PING_INTERVAL)
            // A ping waits behind what is being sent, which on a slow link may take long.
            .keep_alive_timeout(SHORTEST_PING_TIMEOUT.max(timeout / 2))
            .initial_stream_window_size(4 << 20)
            .initial_connection_window_size(16 << 20);
        let endpoint = match endpoint.uri().scheme_str() {
            Some("http") => endpoint,
            Some("https") => with_tls(endpoint, authority)?,
            _ => return Err(bad(&"unknown scheme")),
        };
        let connector = Resolver::default().connector(CONNECT_TIME);
        let channel = endpoint.connect_with_connector_lazy(connector);
        Ok(Self { url, rpc: ChainClient::with_interceptor(channel, bearer), lie: OnceLock::new() })
    }

    pub fn rpc(&self) -> Rpc {
        self.rpc.clone()
    }

    pub fn has_lied(&self) -> bool {
        self.lie.get().is_some()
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
