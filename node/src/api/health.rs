//! gRPC's health service. It says what `/readyz` does, or `/healthz` for the name `liveness`.

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use tokio::{
    sync::Mutex,
    time::{Instant, sleep},
};
use tonic::{Request, Response, Status};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus, health_server,
};

use super::{Replies, Reply, SERVICE};
use crate::{observe::diagnosis, shared::Shared};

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
    shared: Arc<Shared>,
    latest: Arc<Mutex<Option<Finding>>>,
}

impl Health {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, latest: Arc::default() }
    }

    async fn finding(&self) -> Finding {
        let mut latest = self.latest.lock().await;
        if let Some(finding) = *latest
            && finding.at.elapsed() < FRESH_FOR
        {
            return finding;
        }
        let view = self.shared.driver.view().await;
        let status = view.map(|view| diagnosis::status(&self.shared, &view));
        *latest.insert(Finding {
            at: Instant::now(),
            is_alive: status.is_some(),
            is_ready: status.is_some_and(|status| status.problem.is_empty()),
        })
    }

    async fn status_of(&self, name: &str) -> ServingStatus {
        let passes = match name {
            "" | SERVICE => self.finding().await.is_ready,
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
                "the names are {SERVICE}, {LIVENESS} and the empty one"
            ))),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    type WatchStream = Replies<HealthCheckResponse>;

    async fn watch(&self, request: Request<HealthCheckRequest>) -> Reply<Self::WatchStream> {
        let (health, name) = (self.clone(), request.into_inner().service);
        let changes = async_stream::stream! {
            let mut said = None;
            loop {
                let status = health.status_of(&name).await;
                if said.replace(status) != Some(status) {
                    yield Ok(HealthCheckResponse { status: status.into() });
                }
                sleep(WATCH_INTERVAL).await;
            }
        };
        Ok(Response::new(changes.boxed()))
    }
}
