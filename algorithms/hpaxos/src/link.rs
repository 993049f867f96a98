//! Dialling an acceptor, as other acceptors and parties do, and reading its clock.

use std::{
    error::Error as StdError,
    sync::Arc,
    time::{Duration, SystemTime},
};

use suprabft_crypto::{PublicKey, SecretKey};
use suprabft_net::{Identity, Resolver, explain, grpc, socket::Socket};
use tokio::time::{Instant, timeout};
use tonic::Status;
use tower::ServiceExt;

use self::proto::{StatusRequest, acceptor_client::AcceptorClient};
use crate::{
    error::Error,
    ids::{AcceptorId, Id},
    rules::MAX_MESSAGE_BYTES,
    trust::Trust,
};

pub mod proto {
    tonic::include_proto!("suprabft.hpaxos.v1");
}

pub const PING_INTERVAL: Duration = Duration::from_secs(1);
/// A connection on which no byte arrives for this long is replaced.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(4);
const DIAL_TIME: Duration = Duration::from_secs(5);
/// Between attempts, a caller pauses for longer and longer.
pub const FIRST_PAUSE: Duration = Duration::from_millis(20);
pub const MAX_PAUSE: Duration = Duration::from_millis(500);

pub type Connection = AcceptorClient<grpc::Channel>;

/// Since 1970.
pub fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub fn identity(trust: &Trust, key: &SecretKey) -> Arc<Identity> {
    Arc::new(Identity::new(key, format_args!("hpaxos/{}", trust.digest)))
}

pub fn trouble(error: &(dyn StdError + 'static)) -> String {
    explain(error, "it has another trust file")
}

/// For one acceptor.
pub struct Dialler {
    pub name: String,
    key: PublicKey,
    address: String,
    identity: Arc<Identity>,
    resolver: Resolver,
}

impl Dialler {
    pub fn new(trust: &Trust, acceptor: AcceptorId, own_key: &SecretKey) -> Result<Self, Error> {
        Ok(Self {
            name: trust.acceptors[acceptor.index()].name.clone(),
            key: trust.acceptors[acceptor.index()].key,
            address: trust.address_of(acceptor)?.into(),
            identity: identity(trust, own_key),
            resolver: Resolver::default(),
        })
    }

    /// The error says why not, in an operator's words.
    pub async fn dial(&self) -> Result<Connection, String> {
        match timeout(DIAL_TIME, self.connect()).await {
            Ok(connected) => connected.map_err(|error| trouble(&*error)),
            Err(late) => Err(trouble(&late)),
        }
    }

    async fn connect(&self) -> Result<Connection, Box<dyn StdError + Send + Sync>> {
        let address = format!("tcp://{}", self.address).parse()?;
        let tcp = self.resolver.connector(DIAL_TIME / 2).oneshot(address).await?.into_inner();
        let tls = self.identity.dial(self.key, Socket::new(tcp, LONGEST_SILENCE)).await?;
        let channel = grpc::channel(tls, PING_INTERVAL).await?;
        Ok(AcceptorClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES))
    }
}

pub struct Reading {
    pub open_instances: u64,
    /// By how many seconds its clock is ahead of this one, give or take half of `round_trip`.
    pub skew: f64,
    pub round_trip: Duration,
}

impl Reading {
    pub async fn take(connection: &mut Connection) -> Result<Self, Status> {
        let began = Instant::now();
        let reply = connection.status(StatusRequest {}).await?.into_inner();
        let round_trip = began.elapsed();
        let ours = wall_clock().saturating_sub(round_trip / 2);
        let skew = Duration::from_micros(reply.time).as_secs_f64() - ours.as_secs_f64();
        Ok(Self { open_instances: reply.open_instances, skew, round_trip })
    }

    /// Whether the skew is surely more than a leader waits for.
    pub fn is_skewed(&self, trust: &Trust) -> bool {
        self.skew.abs() > (trust.leaders_wait() + self.round_trip / 2).as_secs_f64()
    }
}
