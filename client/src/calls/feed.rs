//! Following a stream that has something for every block, whichever replicas fail.

use futures::Stream;
use tokio::time::{timeout, timeout_at};
use tonic::Streaming;

use crate::{
    Client, Error,
    connection::{ATTEMPT_TIMEOUT, Purpose, Replica, Tour},
    error::Failure,
};

pub trait Feed: Send + Sync + 'static {
    type Message: Send;
    type Item: Send;

    fn open(
        &self,
        replica: &Replica,
        from: u64,
    ) -> impl Future<Output = Result<Streaming<Self::Message>, Failure>> + Send;

    /// Reads and checks the item for `height`, which begins with the message `first`.
    fn read(
        &self,
        replica: &Replica,
        height: u64,
        first: Self::Message,
        rest: &mut Streaming<Self::Message>,
    ) -> impl Future<Output = Result<Self::Item, Failure>> + Send;
}

pub async fn next_message<T>(messages: &mut Streaming<T>) -> Result<T, Failure> {
    messages.message().await?.ok_or_else(|| Failure::Busy("the replica ended its stream".into()))
}

/// One item for each height from `from` on. It stops only with an error.
pub fn follow<F: Feed>(
    client: Client,
    feed: F,
    from: u64,
) -> impl Stream<Item = Result<F::Item, Error>> + Send {
    async_stream::try_stream! {
        client.require_trust_or_consent()?;
        let mut tour = Tour::new(&client.replicas, Purpose::Read);
        let mut next = from;
        let mut messages = None;
        loop {
            match next_item(&client, &feed, &tour, &mut messages, next).await {
                Ok(Some(item)) => {
                    next += 1;
                    yield item;
                    tour.succeeded();
                }
                // The chain may be idle, or this replica cut off from it.
                Ok(None) => {
                    tour.succeeded();
                    tour.move_on();
                }
                Err(failure) => tour.failed(failure).await?,
            }
        }
    }
}

/// Leaves `kept` holding the stream only if it gave an item.
async fn next_item<F: Feed>(
    client: &Client,
    feed: &F,
    tour: &Tour<'_>,
    kept: &mut Option<Streaming<F::Message>>,
    height: u64,
) -> Result<Option<F::Item>, Failure> {
    let replica = tour.replica();
    let mut messages = match kept.take() {
        Some(messages) => messages,
        None => timeout_at(tour.attempt_deadline(), feed.open(replica, height)).await??,
    };
    let Ok(first) = timeout(ATTEMPT_TIMEOUT, next_message(&mut messages)).await else {
        return Ok(None);
    };
    let reading = feed.read(replica, height, first?, &mut messages);
    let item = timeout(client.replicas.timeout(), reading).await??;
    *kept = Some(messages);
    Ok(Some(item))
}
