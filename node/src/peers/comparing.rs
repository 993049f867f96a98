//! The exchange by which replicas find out whether their applications agree.

use std::{sync::Arc, time::Duration};

use suprabft_consensus::To;
use suprabft_crypto::PublicKey;
use suprabft_proto::ExecutionMark;

use super::links::Links;
use crate::{
    app::Comparisons,
    runtime::{blocking::spawn_blocking, shutdown::Shutdown},
};

const INVITATION_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Comparer {
    pub comparisons: Arc<Comparisons>,
    pub links: Arc<Links>,
    pub shutdown: Shutdown,
}

impl Comparer {
    pub async fn keep_inviting(self) {
        loop {
            tokio::time::sleep(INVITATION_INTERVAL).await;
            let comparisons = self.comparisons.clone();
            match spawn_blocking(move || comparisons.invitation()).await {
                Ok(Some(mark)) => self.links.send_mark(To::All, mark),
                Ok(None) => {}
                Err(error) => self.shutdown.fail(error),
            }
        }
    }

    pub(super) async fn receive(&self, peer: PublicKey, theirs: ExecutionMark) {
        let comparisons = self.comparisons.clone();
        match spawn_blocking(move || comparisons.compare(peer, &theirs)).await {
            Ok(Some(reply)) => self.links.send_mark(To::One(peer), reply),
            Ok(None) => {}
            Err(error) => self.shutdown.fail(error),
        }
    }
}
