//! The connection to one replica.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use suprabft_net::Resolver;
use suprabft_proto::{self as proto, chain_client::ChainClient, recovery};
use tonic::{
    Request,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{ClientTlsConfig, Endpoint},
};

use super::{
    address::Address, authority::Authority, clock::ClockOffset, tokens::Tokens,
    transport::Transport,
};
use crate::{Error, Genesis, Lie, Status, error::Failure};

const TCP_CONNECT_TIME: Duration = Duration::from_secs(2);
const PING_INTERVAL: Duration = Duration::from_secs(2);
/// For a ping, and for a connection with its name lookup and TLS handshake.
const SHORTEST_LINK_TIMEOUT: Duration = Duration::from_secs(4);
const STREAM_WINDOW_BYTES: u32 = 4 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;

/// How a client connects to its replicas.
pub(crate) struct Settings {
    pub genesis: Option<Genesis>,
    pub tokens: Tokens,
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
    fn new(token: Option<&str>, settings: &Settings) -> Result<Self, Error> {
        let mut headers = Vec::new();
        if let Some(token) = token {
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

pub(crate) type Rpc = ChainClient<InterceptedService<Transport, Credentials>>;

pub(crate) struct Replica {
    pub address: Address,
    pub clock: ClockOffset,
    transport: Transport,
    has_token: bool,
    rpc: Rpc,
    /// A replica that has lied once is not asked again.
    lie: OnceLock<Lie>,
    on_lie: Arc<dyn Fn(&Lie) + Send + Sync>,
}

impl Replica {
    pub fn new(address: Address, token: Option<&str>, settings: &Settings) -> Result<Self, Error> {
        let credentials = Credentials::new(token, settings)?;
        let connector = Resolver::default().connector(TCP_CONNECT_TIME);
        let channel = endpoint(&address, settings)?.connect_with_connector_lazy(connector);
        let transport = Transport::new(channel);
        Ok(Self {
            address,
            clock: ClockOffset::default(),
            rpc: ChainClient::with_interceptor(transport.clone(), credentials),
            transport,
            has_token: token.is_some(),
            lie: OnceLock::new(),
            on_lie: settings.on_lie.clone(),
        })
    }

    /// For calls that change nothing.
    pub fn rpc(&self) -> Rpc {
        self.rpc.clone()
    }

    /// For calls that change something. They go only to an endpoint that has answered as a client
    /// port, so any other endpoint is known to have taken nothing.
    pub async fn rpc_for_writing(&self) -> Result<Rpc, Failure> {
        if !self.is_client_port() {
            // Every release offers this call, and has nothing to send for it.
            let probe = proto::GetEpochProofsRequest { from: u64::MAX };
            if let Err(status) = self.rpc().get_epoch_proofs(probe).await
                && !self.is_client_port()
            {
                return Err(status.into());
            }
        }
        Ok(self.rpc())
    }

    pub fn is_client_port(&self) -> bool {
        self.transport.is_client_port()
    }

    /// Says so, if its latest response was that the token is wrong or missing.
    pub fn token_rejection(&self) -> Option<String> {
        let address = &self.address;
        match (self.transport.rejects_token(), self.has_token) {
            (false, _) => None,
            (true, true) => Some(format!("the replica at {address} rejected its bearer token")),
            (true, false) => Some(format!(
                "the replica at {address} needs a valid bearer token, and none is given for it"
            )),
        }
    }

    pub async fn status(&self) -> Result<Status, Failure> {
        let response = self.rpc().get_status(proto::GetStatusRequest {}).await?;
        Ok(Status::try_from(response.into_inner())?)
    }

    pub fn lie(&self) -> Option<&Lie> {
        self.lie.get()
    }

    pub fn has_lied(&self) -> bool {
        self.lie().is_some()
    }

    /// Only its first lie is reported.
    pub fn mark_as_liar(&self, reason: String) {
        let lie = Lie { endpoint: self.address.to_string(), reason };
        if self.lie.set(lie.clone()).is_ok() {
            (self.on_lie)(&lie);
        }
    }
}

fn endpoint(address: &Address, settings: &Settings) -> Result<Endpoint, Error> {
    // On a slow link a handshake takes long, and a ping waits behind what is being sent.
    let link_timeout = SHORTEST_LINK_TIMEOUT.max(settings.timeout / 2);
    let endpoint = Endpoint::from(address.uri.clone())
        .connect_timeout(link_timeout)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(link_timeout)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
    if address.is_tls { with_tls(endpoint, settings.authority.as_deref()) } else { Ok(endpoint) }
}

fn with_tls(endpoint: Endpoint, authority: Option<&[u8]>) -> Result<Endpoint, Error> {
    let tls = ClientTlsConfig::new();
    match authority {
        Some(pem) => endpoint.tls_config_with_verifier(tls, Arc::new(Authority::new(pem)?)),
        None => endpoint.tls_config(tls.with_native_roots()),
    }
    .map_err(|error| Error::Setup(format!("TLS cannot be set up: {error:?}")))
}
