//! Charging each call to the memory budget, from its first byte until its answer has been sent.
//!
//! The requests of `SubmitStream` are bounded by the number of its streams instead.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension,
    body::{Body, HttpBody},
    extract::Request,
    http::header,
    middleware::Next,
    response::Response,
};
use bytes::Bytes;
use futures::{Stream, StreamExt};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use suprabft_proto::chain_server::SERVICE_NAME;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use super::{gate::Caller, request::JSON_PATHS};
use crate::fairness::{Charge, ClientCall};

const CALL_BYTES: usize = 8 << 10;
/// A client that sends its request more slowly than this gives up its share.
const SENDING_TIME: Duration = Duration::from_secs(30);

fn exhausted() -> Status {
    Status::resource_exhausted("this replica has all the calls it can hold; try again")
}

/// Also gives the request its [`ClientCall`].
pub async fn charge(
    Extension(caller): Extension<Arc<Caller>>,
    mut request: Request,
    next: Next,
) -> Response {
    let call = Arc::new(ClientCall::new(caller.account.clone()));
    request.extensions_mut().insert(call.clone());
    let path = request.uri().path();
    let method = path.trim_start_matches('/').strip_prefix(SERVICE_NAME);
    if !path.starts_with(JSON_PATHS) && method.is_none_or(|method| method == "/SubmitStream") {
        return next.run(request).await;
    }
    let Some(charge) = caller.account.memory.charge(CALL_BYTES) else {
        return exhausted().into_http();
    };
    // Held here too, since the body is dropped once it is read.
    let charge = Arc::new(Mutex::new(charge));
    let request = request.map(|body| Body::from_stream(charge_chunks(body, charge.clone())));
    charge_until_sent(next.run(request).await, call)
}

fn charge_chunks(
    body: Body,
    charge: Arc<Mutex<Charge>>,
) -> impl Stream<Item = Result<Bytes, Status>> {
    let deadline = Instant::now() + SENDING_TIME;
    let too_slow = |_| Status::deadline_exceeded("the request arrived too slowly");
    async_stream::try_stream! {
        let mut chunks = body.into_data_stream();
        while let Some(chunk) = timeout_at(deadline, chunks.next()).await.map_err(too_slow)? {
            let chunk = chunk.map_err(|error| Status::from_error(error.into_inner()))?;
            let has_capacity = charge.lock().grow(chunk.len());
            has_capacity.then_some(()).ok_or_else(exhausted)?;
            yield chunk;
        }
    }
}

/// Bytes that stay charged while they wait in hyper's buffers, which outlast the body.
struct Charged {
    data: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// Hands the charge for each large read on to the next frame of the answer.
fn charge_until_sent(mut response: Response, call: Arc<ClientCall>) -> Response {
    if let Some(length) = response.body().size_hint().exact() {
        let mut answer = call.answer.lock();
        let Some(charge) = answer.as_mut() else { return response };
        charge.await_reading(length as usize);
        // `map_frame` hides the length.
        response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    }
    let attach = move |data: Bytes| {
        let Some(mut charge) = call.answer.lock().take() else { return data };
        charge.await_reading(data.len());
        Bytes::from_owner(Charged { data, _charge: charge })
    };
    response.map(|body| Body::new(body.map_frame(move |frame| frame.map_data(&attach))))
}
