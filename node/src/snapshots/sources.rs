//! Calling the `Snapshots` service of peers.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use suprabft_crypto::PublicKey;
use suprabft_net::grpc::Channel;
use suprabft_proto::snapshots_client::SnapshotsClient;
use tokio::time::timeout;
use tonic::{Code, Response, Status};

use crate::peers::{Dialler, Links};

/// Room for the largest chunk, and for the manifest of a snapshot of 250 GB.
const MAX_MESSAGE_BYTES: usize = 8 << 20;

pub struct Sources {
    dialler: Dialler,
    links: Arc<Links>,
    idle: Mutex<BTreeMap<PublicKey, Channel>>,
}

impl Sources {
    pub fn new(dialler: Dialler, links: Arc<Links>) -> Self {
        Self { dialler, links, idle: Mutex::default() }
    }

    /// A connection is used again only after a call that ended well, since it carries one at a time.
    pub(super) async fn call<T, F>(
        &self,
        peer: PublicKey,
        limit: Duration,
        call: impl FnOnce(SnapshotsClient<Channel>) -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let unreachable = || Status::new(Code::Unavailable, "it does not answer");
        let idle = self.idle.lock().remove(&peer);
        let channel = match idle {
            Some(channel) => channel,
            None => self.dialler.connect(&self.links, &peer).await.ok_or_else(unreachable)?,
        };
        let client = SnapshotsClient::new(channel.clone());
        let answer = timeout(limit, call(client.max_decoding_message_size(MAX_MESSAGE_BYTES)));
        let response = answer.await.map_err(|_| unreachable())??;
        self.idle.lock().insert(peer, channel);
        Ok(response.into_inner())
    }

    pub(super) fn hang_up(&self) {
        self.idle.lock().clear();
    }
}
