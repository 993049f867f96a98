//! Asking the replicas how they are.

use std::time::Duration;

use futures::future::join_all;
use serde::Serialize;
use suprabft_client::{Client, Status};

use super::handle::Cluster;
use crate::process::State;

const STATUS_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, Serialize)]
pub struct NodeStatus {
    pub index: usize,
    pub pid: Option<u32>,
    pub endpoint: String,
    pub http: String,
    pub state: State,
    pub height: Option<u64>,
    pub role: Option<String>,
    pub problem: Option<String>,
}

impl Cluster {
    /// `None` unless the replica is running and answers promptly.
    pub async fn ask(&self, index: usize) -> Option<Status> {
        if self.state(index) != State::Running {
            return None;
        }
        let endpoint = self.member(index).ok()?.endpoint();
        let client = Client::builder([endpoint]).timeout(STATUS_TIME).build().ok()?;
        client.status().await.ok()
    }

    pub async fn status(&self) -> Vec<NodeStatus> {
        let describe = |index: usize| async move {
            let member = &self.layout.members[index];
            let status = self.ask(index).await;
            NodeStatus {
                index,
                pid: self.process(index).map(|process| process.pid),
                endpoint: member.endpoint(),
                http: format!("http://{}", member.http_address()),
                state: self.state(index),
                height: status.as_ref().map(|status| status.height),
                role: status.as_ref().map(|status| status.role.clone()),
                problem: status.and_then(|status| status.problem),
            }
        };
        join_all(self.indexes().into_iter().map(describe)).await
    }
}
