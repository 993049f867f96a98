//! The gRPC services of the client port, and the layers that only they have.

use std::sync::Arc;

use axum::{
    Extension, Router,
    body::Body,
    extract::{Request, State},
    middleware::{Next, from_fn, from_fn_with_state, map_request_with_state},
    response::Response,
};
use bytes::Buf;
use futures::{TryStreamExt, future::ready};
use suprabft_proto::{
    CHAIN_DESCRIPTORS,
    chain_server::{ChainServer, SERVICE_NAME},
};
use tokio::sync::Semaphore;
use tonic::{Status, service::Routes};
use tonic_health::pb::health_server::HealthServer;

use super::{
    deadline,
    gate::{self, Caller, Gate, hold_until_sent},
    health::Health,
    request::too_large,
    service::Service,
};

pub const DESCRIPTORS: [&[u8]; 4] = [
    CHAIN_DESCRIPTORS,
    tonic_health::pb::FILE_DESCRIPTOR_SET,
    tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET,
    tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
];
const MESSAGE_BYTES: usize = 4 << 20;
/// tonic keeps a stream's buffer at the size of its largest message, so only so many streams may
/// have sent a larger one than this. Our own clients never do.
const LARGE_MESSAGE_BYTES: usize = 3 << 19;
const LARGE_STREAMS: usize = 16;
/// For health and reflection, which need no token.
const OPEN_MESSAGE_BYTES: usize = 1 << 10;
/// Each message follows a byte of flags and its length, in four bytes.
const PREFIX_BYTES: usize = 5;

/// `limit` adds the layers that JSON has too.
pub fn routes(
    service: Arc<Service>,
    health: Health,
    gate: Arc<Gate>,
    limit: impl FnOnce(Router) -> Router,
) -> Router {
    let chain = ChainServer::from_arc(service).max_decoding_message_size(MESSAGE_BYTES);
    let large_streams = Arc::new(Semaphore::new(LARGE_STREAMS));
    // A call passes the layers from the last to the first.
    let chain = Routes::new(chain)
        .into_axum_router()
        .route_layer(map_request_with_state(large_streams, refuse_large_messages))
        .route_layer(from_fn_with_state(gate, gate::admit));
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(CHAIN_DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let v1 = reflection().build_v1().expect("the descriptors are built in");
    let v1alpha = reflection().build_v1alpha().expect("the descriptors are built in");
    let all = Routes::from(chain)
        .add_service(HealthServer::new(health).max_decoding_message_size(OPEN_MESSAGE_BYTES))
        .add_service(v1.max_decoding_message_size(OPEN_MESSAGE_BYTES))
        .add_service(v1alpha.max_decoding_message_size(OPEN_MESSAGE_BYTES))
        .into_axum_router();
    limit(all).layer(from_fn(limit_open_calls)).layer(from_fn(deadline::enforce))
}

/// Counts a call that needs no token against its connection, until its answer has ended.
async fn limit_open_calls(
    Extension(caller): Extension<Arc<Caller>>,
    request: Request,
    next: Next,
) -> Response {
    if request.uri().path().trim_start_matches('/').starts_with(SERVICE_NAME) {
        return next.run(request).await;
    }
    let Ok(permit) = caller.open_calls.clone().try_acquire_owned() else {
        let full = "this connection has all the health and reflection calls that it may";
        return Status::resource_exhausted(full).into_http();
    };
    hold_until_sent(next.run(request).await, permit)
}

/// tonic would refuse such a message with OUT_OF_RANGE, which tells our clients that a height is not
/// yet reached.
async fn refuse_large_messages(
    State(large_streams): State<Arc<Semaphore>>,
    request: Request,
) -> Request {
    let is_stream = request.uri().path().ends_with("/SubmitStream");
    let (mut framing, mut permit) = (Framing::default(), None);
    let mut check = move |chunk: &[u8]| {
        framing.check(chunk)?;
        if is_stream && framing.largest > LARGE_MESSAGE_BYTES && permit.is_none() {
            let full = "this replica has all the streams with large messages that it can hold; \
                send at most 1.5 MiB in each";
            let taken = large_streams.clone().try_acquire_owned();
            permit = Some(taken.map_err(|_| Status::resource_exhausted(full))?);
        }
        Ok(())
    };
    request.map(|body| {
        let chunks = body.into_data_stream().map_err(|it| Status::from_error(it.into_inner()));
        Body::from_stream(chunks.and_then(move |chunk| ready(check(&chunk).map(|()| chunk))))
    })
}

/// Follows the messages of a request through its chunks, which may end anywhere.
#[derive(Default)]
struct Framing {
    /// What has arrived of the next message's prefix.
    prefix: Vec<u8>,
    rest_of_message: usize,
    largest: usize,
}

impl Framing {
    fn check(&mut self, mut chunk: &[u8]) -> Result<(), Status> {
        loop {
            let skipped = self.rest_of_message.min(chunk.len());
            self.rest_of_message -= skipped;
            chunk.advance(skipped);
            let Ok(byte) = chunk.try_get_u8() else { return Ok(()) };
            self.prefix.push(byte);
            if self.prefix.len() == PREFIX_BYTES {
                self.rest_of_message = (&self.prefix[1..]).get_u32() as usize;
                self.prefix.clear();
                self.largest = self.largest.max(self.rest_of_message);
                if self.rest_of_message > MESSAGE_BYTES {
                    return Err(too_large());
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Framing, MESSAGE_BYTES};

    #[test]
    fn a_message_is_too_large_by_its_length_wherever_the_chunks_end() {
        for (length, fits) in [(MESSAGE_BYTES, true), (MESSAGE_BYTES + 1, false)] {
            let earlier = [0, 0, 0, 0, 0, 0, 0, 0, 0, 6, 255, 255, 255, 255, 255, 255];
            let request = [&earlier[..], &[0], &(length as u32).to_be_bytes()].concat();
            for size in 1..=request.len() {
                let mut framing = Framing::default();
                assert_eq!(request.chunks(size).all(|chunk| framing.check(chunk).is_ok()), fits);
            }
        }
    }
}
