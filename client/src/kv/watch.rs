//! Following the changes of some keys. Verified blocks say how far the chain is, and the validators
//! are asked what those have changed.

use std::future::ready;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use suprabft_crypto::codec::Codec;
use suprabft_kv::{Changes, changes_digest};
use suprabft_proto::{GetChangesRequest, GetChangesResponse};
use tokio::{sync::watch, task::JoinSet};

use crate::{
    Client, Error, Filter,
    calls::agreement::{Poll, Signed, agree},
    connection::Replica,
    error::Failure,
};

/// Of the blocks, only the headers are wanted.
const NO_TRANSACTION: Filter = Filter::Prefix(Bytes::from_static(b"suprabft/none\0"));

pub fn follow(
    client: Client,
    prefix: Bytes,
    from: u64,
) -> impl Stream<Item = Result<Changes, Error>> + Send {
    async_stream::try_stream! {
        let trust = client.require_trust("a watch")?;
        trust.refresh().await?;
        let mut request = GetChangesRequest { prefix, from: from.max(1), to: 0, after_revision: 0 };
        // In a task of its own, since a verification that is left half done would hold up the others.
        let (raise, mut proved) = watch::channel(Ok(0));
        let mut follower = JoinSet::new();
        follower.spawn(client.subscribe_to(request.from, NO_TRANSACTION).for_each(move |block| {
            _ = raise.send(block.map(|block| block.height));
            ready(())
        }));
        while proved.changed().await.is_ok() {
            let height = proved.borrow_and_update().clone();
            request.to = height?;
            while request.from <= request.to {
                let page = agree(trust, &request).await?;
                page.advance(&mut request);
                yield page;
            }
        }
    }
}

impl Poll for GetChangesRequest {
    type Answer = Changes;
    const NO_AGREEMENT: &str =
        "validators with a third of the weight did not agree on the store's changes";

    async fn ask(&self, replica: &Replica) -> Result<Signed<Changes>, Failure> {
        let GetChangesResponse { page, key, epoch, signature } =
            replica.rpc().get_changes(self.clone()).await?.into_inner();
        let digest = changes_digest(self, &page);
        Ok(Signed { answer: Changes::decode(page)?, digest, key, epoch, signature })
    }
}
