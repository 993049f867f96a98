//! gRPC's health service. It says what `/readyz` does, or `/healthz` for the name `liveness`.

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use suprabft_proto::chain_server::SERVICE_NAME;
use tokio::{
    sync::Mutex,
    time::{Instant, sleep},
};
use tonic::{Request, Response, Status};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus, health_server,
};

use super::streams::{Replies, Reply};
use crate::observe::{Inspector, problem};

const LIVENESS: &str = "liveness";
/// Anyone may ask, so one finding serves all who do within this time.
const FRESH_FOR: Duration = Duration::from_millis(10);
const WATCH_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
struct Finding {
    at: Instant,
    is_alive: bool,
    is_ready: bool,
}

#[derive(Clone)]
pub struct Health {
    inspector: Arc<Inspector>,
    latest: Arc<Mutex<Option<Finding>>>,
}

impl Health {
    pub fn new(inspector: Arc<Inspector>) -> Self {
        Self { inspector, latest: Arc::default() }
    }

    async fn finding(&self) -> Finding {
        let mut latest = self.latest.lock().await;
        if let Some(finding) = *latest
            && finding.at.elapsed() < FRESH_FOR
        {
            return finding;
        }
        let snapshot = self.inspector.snapshot().await;
        *latest.insert(Finding {
            at: Instant::now(),
            is_alive: snapshot.is_ok(),
            is_ready: snapshot.is_ok_and(|snapshot| problem(&snapshot).is_none()),
        })
    }

    async fn status_of(&self, name: &str) -> ServingStatus {
        let passes = match name {
            "" | SERVICE_NAME => self.finding().await.is_ready,
            LIVENESS => self.finding().await.is_alive,
            _ => return ServingStatus::ServiceUnknown,
        };
        if passes { ServingStatus::Serving } else { ServingStatus::NotServing }
    }
}

#[tonic::async_trait]
impl health_server::Health for Health {
    async fn check(&self, request: Request<HealthCheckRequest>) -> Reply<HealthCheckResponse> {
        match self.status_of(&request.into_inner().service).await {
            ServingStatus::ServiceUnknown => Err(Status::not_found(format!(
                "the names are {SERVICE_NAME}, {LIVENESS} and the empty one"
            ))),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    type WatchStream = Replies<HealthCheckResponse>;

    async fn watch(&self, request: Request<HealthCheckRequest>) -> Reply<Self::WatchStream> {
        let health = self.clone();
        let name = request.into_inner().service;
        let changes = async_stream::stream! {
            let mut said = None;
            loop {
                let status = health.status_of(&name).await;
                if said != Some(status) {
                    said = Some(status);
                    yield Ok(HealthCheckResponse { status: status.into() });
                }
                sleep(WATCH_INTERVAL).await;
            }
        };
        Ok(Response::new(changes.boxed()))
    }
}
