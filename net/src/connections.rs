//! The connections of a port that anyone can reach.
//!
//! A connection is a newcomer until its first authorised call, and a client from then on. Each kind
//! has the same limit. So a stranger never displaces a client, and a caller who finds every client
//! busy still has a connection on which to be told so.

use std::{
    convert::Infallible,
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use axum::response::Response;
use hyper::{Request, body::Incoming, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::timeout,
};

use crate::{
    grpc::Settings,
    slots::{Busy, ConnectionSlot, ConnectionSlots},
    warning::Warning,
};

/// How long an evicted client has to take the end of its last answer, and HTTP/2's GOAWAY.
const CLOSING_TIME: Duration = Duration::from_secs(1);
const CLOSING: &str = "this idle connection has given way to another; connect again";

pub struct Connections {
    newcomers: ConnectionSlots,
    clients: ConnectionSlots,
    all_busy: Warning,
}

impl Connections {
    /// `all_busy` is what the log and the caller are told when no client can give way.
    pub fn new(limit: usize, all_busy: String, dropped: Counter) -> Arc<Self> {
        Arc::new(Self {
            newcomers: ConnectionSlots::new(limit, dropped.clone()),
            clients: ConnectionSlots::new(limit, dropped),
            all_busy: Warning::new(all_busy),
        })
    }

    pub fn admit(self: &Arc<Self>) -> Connection {
        let slot = self.newcomers.admit().expect("a newcomer has no call, and so can give way");
        Connection { all: self.clone(), slot, is_client: Mutex::new(false) }
    }
}

pub struct Connection {
    all: Arc<Connections>,
    slot: Arc<ConnectionSlot>,
    is_client: Mutex<bool>,
}

impl Connection {
    pub fn slot(&self) -> Weak<ConnectionSlot> {
        Arc::downgrade(&self.slot)
    }

    /// For a call that is authorised. The error is the reason to give its caller.
    pub fn begin_call(&self) -> Result<Busy, &str> {
        let mut is_client = self.is_client.lock();
        if *is_client {
            return self.slot.begin_call().ok_or(CLOSING);
        }
        let Connections { newcomers, clients, all_busy } = &*self.all;
        let busy = clients.take_over(&self.slot, newcomers).ok_or_else(|| all_busy.raise())?;
        *is_client = true;
        Ok(busy)
    }

    /// Answers the requests on `stream` until it ends or the connection is evicted.
    pub async fn serve<F: Future<Output = Result<Response, Infallible>> + Send + 'static>(
        &self,
        settings: &Settings,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        answer: impl Fn(Request<Incoming>) -> F,
    ) {
        let mut serving = pin!(settings.serve_connection(TokioIo::new(stream), service_fn(answer)));
        tokio::select! {
            ended = &mut serving => {
                if let Err(error) = ended {
                    tracing::debug!(?error, "a connection failed");
                }
                return;
            }
            () = self.slot.eviction() => {}
        }
        if *self.is_client.lock() {
            serving.as_mut().graceful_shutdown();
            // It counts as a newcomer meanwhile, so that those which are closing are bounded too.
            self.all.admit().slot.hold(timeout(CLOSING_TIME, serving)).await;
        }
    }
}
