//! Asking the replicas what is wrong, since a timeout alone tells the user nothing.

use std::time::Duration;

use futures::future::join_all;
use tokio::time::timeout;

use super::replica::Replica;

/// How long the replicas have to say what is wrong.
const DIAGNOSIS_TIME: Duration = Duration::from_millis(500);

/// The first problem that the status of any of these replicas reports.
pub(crate) async fn first_problem(replicas: &[Replica]) -> Option<String> {
    join_all(replicas.iter().map(problem_of)).await.into_iter().flatten().next()
}

async fn problem_of(replica: &Replica) -> Option<String> {
    if replica.has_lied() {
        return None;
    }
    let problem = timeout(DIAGNOSIS_TIME, replica.status()).await.ok()?.ok()?.problem?;
    Some(format!("the replica at {} reports: {problem}", replica.address))
}
