//! Bounds the memory of all calls that take one request, however many clients make them.
//!
//! `SubmitStream` is bounded by the number of its streams instead.

use std::{sync::Arc, time::Duration};

use axum::{
    body::Body,
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use bytes::Bytes;
use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use suprabft_proto::chain_server::SERVICE_NAME;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout_at},
};
use tonic::Status;

use super::request::JSON_PATHS;

pub const BUDGET_BYTES: usize = 96 << 20;
const CALL_BYTES: u32 = 8 << 10;
/// A client that sends its request more slowly than this gives up its share.
const SENDING_TIME: Duration = Duration::from_secs(30);

fn exhausted() -> Status {
    Status::resource_exhausted("this replica has all the calls it can hold; try again")
}

/// Charges a call for each byte as it arrives, until its answer begins.
pub async fn charge(
    State(budget): State<Arc<Semaphore>>,
    request: Request,
    next: Next,
) -> Response {
    let path = request.uri().path();
    let method = path.trim_start_matches('/').strip_prefix(SERVICE_NAME);
    if !path.starts_with(JSON_PATHS) && method.is_none_or(|method| method == "/SubmitStream") {
        return next.run(request).await;
    }
    let Ok(share) = budget.clone().try_acquire_many_owned(CALL_BYTES) else {
        return exhausted().into_http();
    };
    // Held here too, since the body is dropped once it is read.
    let share = Arc::new(Mutex::new(share));
    let request = request.map(|body| Body::from_stream(metered(body, budget, share.clone())));
    next.run(request).await
}

/// Adds each chunk of `body` to the call's `share`.
fn metered(
    body: Body,
    budget: Arc<Semaphore>,
    share: Arc<Mutex<OwnedSemaphorePermit>>,
) -> impl Stream<Item = Result<Bytes, Status>> {
    let deadline = Instant::now() + SENDING_TIME;
    let too_slow = |_| Status::deadline_exceeded("the request arrived too slowly");
    async_stream::try_stream! {
        let mut chunks = body.into_data_stream();
        while let Some(chunk) = timeout_at(deadline, chunks.next()).await.map_err(too_slow)? {
            let chunk = chunk.map_err(|error| Status::from_error(error.into_inner()))?;
            let more = budget.clone().try_acquire_many_owned(chunk.len() as u32);
            let more = more.map_err(|_| exhausted())?;
            share.lock().merge(more);
            yield chunk;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use axum::{Router, body::Body, extract::Request, middleware::from_fn_with_state};
    use tokio::sync::Semaphore;
    use tonic::{Code, Status};
    use tower::ServiceExt;

    use super::{BUDGET_BYTES, charge};

    #[tokio::test]
    async fn an_answer_keeps_its_code_whatever_its_words() {
        let routes = Router::new()
            .fallback(async || Status::out_of_range("that height is too large").into_http::<Body>())
            .layer(from_fn_with_state(Arc::new(Semaphore::new(BUDGET_BYTES)), charge));
        let request = Request::post("/suprabft.v1.Chain/GetBlock").body(Body::empty()).unwrap();
        let answer = routes.oneshot(request).await.unwrap();
        assert_eq!(Status::from_header_map(answer.headers()).unwrap().code(), Code::OutOfRange);
    }
}
