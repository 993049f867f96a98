//! Server-sent events. One may be written in pieces, since a block can be far larger than any reply.

use std::{io, pin::pin, time::Duration};

use axum::{
    body::Body,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use futures::{Stream, StreamExt};
use serde_json::json;
use tokio::time::timeout;
use tonic::Status;
use utoipa::ToSchema;

use super::failure::Failure;

pub const END_OF_EVENT: &str = "\n\n";
/// Within the silence that ends a connection.
const COMMENT_INTERVAL: Duration = Duration::from_secs(15);
const LAST_EVENT_ID: &str = "last-event-id";
/// Without it, nginx holds events back until it has a buffer full of them.
const NO_BUFFERING: (&str, &str) = ("x-accel-buffering", "no");

/// One event of a stream.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it is only described")]
pub struct Event {
    /// For `Last-Event-ID`.
    id: Option<String>,
    /// If it is `error`, the data is a `Failure`, and the stream ends.
    event: Option<String>,
    /// As JSON. A stream without `from` begins with an id alone.
    data: Option<String>,
}

/// Its data is to follow on the same line.
pub fn begin_event(id: impl std::fmt::Display) -> String {
    format!("id: {id}\ndata: ")
}

pub fn last_event_id(headers: &HeaderMap) -> Option<&str> {
    headers.get(LAST_EVENT_ID).map(|id| id.to_str().unwrap_or_default())
}

pub fn unknown_event_id() -> Failure {
    Failure::usage("Last-Event-ID is not the id of an event of this route")
}

/// A client reconnects to any stream that ends, until it is answered so.
pub fn finished() -> Response {
    StatusCode::NO_CONTENT.into_response()
}

/// `start` is for a client that has not said where to begin. It is sent as an id without data, so
/// that a client which reconnects before its first event misses nothing.
///
/// A failure between events is told in an event called `error`. One within an event breaks the
/// connection, so that no client takes the half for a whole.
pub fn respond(
    start: Option<String>,
    pieces: impl Stream<Item = Result<String, Status>> + Send + 'static,
) -> Response {
    let body = async_stream::stream! {
        if let Some(id) = start {
            yield Ok(format!("id: {id}{END_OF_EVENT}"));
        }
        let mut pieces = pin!(pieces);
        let mut is_between_events = true;
        loop {
            match timeout(COMMENT_INTERVAL, pieces.next()).await {
                Ok(Some(Ok(piece))) => {
                    is_between_events = piece.ends_with(END_OF_EVENT);
                    yield Ok(piece);
                }
                Ok(Some(Err(status))) if is_between_events => {
                    yield Ok(format!("event: error\ndata: {}{END_OF_EVENT}", json!(Failure::from(status))));
                    return;
                }
                Ok(Some(Err(status))) => yield Err(io::Error::other(status)),
                Ok(None) => return,
                Err(_) if is_between_events => yield Ok(format!(": waiting{END_OF_EVENT}")),
                Err(_) => {}
            }
        }
    };
    let content_type = [(header::CONTENT_TYPE, "text/event-stream")];
    (content_type, [NO_BUFFERING], Body::from_stream(body)).into_response()
}
