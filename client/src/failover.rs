//! Connections to replicas, and the one policy for moving from one to the next.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use suprabft_proto::chain_client::ChainClient;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tonic::{
    Request,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint},
};

use crate::{Client, Error, Lie, error::Failure};

/// How long one replica may keep a request while there are others to try.
pub(crate) const PATIENCE: Duration = Duration::from_secs(2);
/// Between one pass over the replicas and the next.
const PAUSE: Duration = Duration::from_millis(100);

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
    lie: OnceLock<Lie>,
}

impl Replica {
    pub fn new(url: &str, bearer: Bearer, authority: Option<&[u8]>) -> Result<Self, Error> {
        let url = if url.contains("://") { url.trim().to_owned() } else { format!("http://{url}") };
        let bad = |why: &dyn std::fmt::Display| {
            Error::Setup(format!("the endpoint {url:?} is not like http://host:port ({why})"))
        };
        let mut endpoint = Endpoint::from_shared(url.clone())
            .map_err(|error| bad(&error))?
            .connect_timeout(PATIENCE)
            .http2_keep_alive_interval(PATIENCE)
            .keep_alive_timeout(2 * PATIENCE)
            .initial_stream_window_size(4 << 20)
            .initial_connection_window_size(16 << 20);
        match endpoint.uri().scheme_str() {
            Some("http") => {}
            Some("https") => {
                let tls = match authority {
                    Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
                    None => ClientTlsConfig::new().with_native_roots(),
                };
                let unusable = |error| Error::Setup(format!("TLS cannot be set up: {error:?}"));
                endpoint = endpoint.tls_config(tls).map_err(unusable)?;
            }
            _ => return Err(bad(&"unknown scheme")),
        }
        let rpc = ChainClient::with_interceptor(endpoint.connect_lazy(), bearer);
        Ok(Self { url, rpc, lie: OnceLock::new() })
    }

    pub fn rpc(&self) -> Rpc {
        self.rpc.clone()
    }

    pub fn has_lied(&self) -> bool {
        self.lie.get().is_some()
    }
}

pub(crate) struct Replicas {
    /// Those in use, and after them the witnesses.
    pub all: Vec<Replica>,
    pub in_use: usize,
    /// The last one that served well.
    pub current: AtomicUsize,
}

/// One request's way through the replicas, until one serves it or the time is up.
pub(crate) struct Tour<'a> {
    client: &'a Client,
    deadline: Instant,
    at: usize,
    failures: usize,
    denial: Option<Error>,
    /// In this pass, those that were busy less those that said no.
    doubt: isize,
    busy: Option<String>,
    unreachable: Option<String>,
}

impl<'a> Tour<'a> {
    pub fn new(client: &'a Client) -> Self {
        Self {
            client,
            deadline: Instant::now() + client.0.timeout,
            at: client.0.replicas.current.load(Relaxed),
            failures: 0,
            denial: None,
            doubt: 0,
            busy: None,
            unreachable: None,
        }
    }

    pub fn replica(&self) -> &'a Replica {
        &self.client.0.replicas.all[self.at]
    }

    /// When to give up on the present replica.
    pub fn patience_ends(&self) -> Instant {
        match self.client.0.replicas.in_use as u32 {
            1 => self.deadline,
            n => self.deadline.min(Instant::now() + PATIENCE.min(self.client.0.timeout / n.min(3))),
        }
    }

    /// The present replica has served, so the time starts again.
    pub fn succeeded(&mut self) {
        self.client.0.replicas.current.store(self.at, Relaxed);
        *self = Self { at: self.at, ..Self::new(self.client) };
    }

    /// Moves on to the next replica, or says why there is no point.
    pub async fn failed(&mut self, failure: Failure) -> Result<(), Error> {
        let replica = self.replica();
        match failure {
            Failure::Unreachable(why) => self.unreachable = Some(format!("{}: {why}", replica.url)),
            Failure::Busy(why) => (self.busy, self.doubt) = (Some(why), self.doubt + 1),
            Failure::Denied(error) => (self.denial, self.doubt) = (Some(error), self.doubt - 1),
            Failure::Lied(reason) => self.client.catch(replica, reason),
        }
        let Replicas { all, in_use, .. } = &self.client.0.replicas;
        let honest = all[..*in_use].iter().filter(|replica| !replica.has_lied()).count();
        if let Some(lie) = replica.lie.get().filter(|_| honest == 0) {
            return Err(Error::Lied(lie.clone()));
        }
        self.failures += usize::from(!replica.has_lied());
        let out_of_time = || Instant::now() >= self.deadline;
        if self.failures >= honest || out_of_time() {
            // Those that were busy may have taken what one liar refuses.
            let is_doubted = |denial: &Error| matches!(denial, Error::Refused(_)) && self.doubt > 0;
            if let Some(denial) = self.denial.take().filter(|denial| !is_doubted(denial)) {
                return Err(denial);
            }
            (self.failures, self.doubt) = (0, 0);
            _ = timeout_at(self.deadline, sleep(PAUSE)).await;
        }
        if out_of_time() {
            return Err(self.give_up().await);
        }
        self.move_on();
        Ok(())
    }

    pub fn move_on(&mut self) {
        let Replicas { all, in_use, .. } = &self.client.0.replicas;
        let mut others = (1..=*in_use).map(|step| (self.at + step) % in_use);
        self.at = others.find(|at| !all[*at].has_lied()).unwrap_or(self.at);
    }

    /// Asks the replicas what is wrong, since a timeout alone tells the user nothing.
    async fn give_up(&mut self) -> Error {
        let Some(busy) = self.busy.take() else {
            return Error::Unreachable(self.unreachable.take().unwrap_or_default());
        };
        let Replicas { all, in_use, .. } = &self.client.0.replicas;
        let ask = |replica| async move {
            let status = timeout(PATIENCE / 4, crate::status::fetch(replica)).await;
            status.ok()?.ok()?.problem
        };
        let problems = futures::future::join_all(all[..*in_use].iter().map(ask)).await;
        let reason = problems.into_iter().flatten().next().unwrap_or(busy);
        Error::TimedOut { waited: self.client.0.timeout, reason }
    }
}

pub(crate) fn too_slow(replica: &Replica) -> Failure {
    Failure::Busy(format!("the replica at {} is slow or stopped", replica.url))
}

impl Client {
    pub(crate) async fn on_any<'a, T, F>(
        &'a self,
        call: impl Fn(&'a Replica) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let mut tour = Tour::new(self);
        loop {
            let replica = tour.replica();
            let result = timeout_at(tour.patience_ends(), call(replica)).await;
            match result.unwrap_or_else(|_| Err(too_slow(replica))) {
                Ok(value) => {
                    tour.succeeded();
                    return Ok(value);
                }
                Err(failure) => tour.failed(failure).await?,
            }
        }
    }

    pub(crate) fn catch(&self, replica: &Replica, reason: String) {
        let lie = Lie { endpoint: replica.url.clone(), reason };
        if replica.lie.set(lie.clone()).is_ok() {
            (self.0.on_lie)(&lie);
        }
    }
}
