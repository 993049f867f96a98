//! Reading the rest of a request that has failed. Otherwise its stream or connection is reset while
//! the client still sends, and `curl` reports that in place of the answer.

use std::{sync::Arc, time::Duration};

use axum::{body::Body, extract::Request, middleware::Next, response::Response};
use futures::{StreamExt, stream::poll_fn};
use parking_lot::Mutex;
use tokio::time::timeout;

const TIME_LIMIT: Duration = Duration::from_secs(1);

pub async fn discard(request: Request, next: Next) -> Response {
    let (head, body) = request.into_parts();
    let body = Arc::new(Mutex::new(body.into_data_stream().fuse()));
    let chunks = || {
        let body = body.clone();
        poll_fn(move |cx| body.lock().poll_next_unpin(cx))
    };
    let response = next.run(Request::from_parts(head, Body::from_stream(chunks()))).await;
    if !response.status().is_success() {
        let mut rest = chunks();
        _ = timeout(TIME_LIMIT, async { while let Some(Ok(_)) = rest.next().await {} }).await;
    }
    response
}
