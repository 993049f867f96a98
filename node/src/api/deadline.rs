//! Ends a call whose `grpc-timeout` has passed, with the status that gRPC prescribes.

use std::time::Duration;

use axum::{body::Body, extract::Request, http::HeaderMap, middleware::Next, response::Response};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use tokio::time::{Instant, sleep_until, timeout_at};
use tonic::Status;

fn exceeded() -> Status {
    Status::deadline_exceeded("the deadline has passed; what was submitted may still take effect")
}

pub async fn enforce(request: Request, next: Next) -> Response {
    let header = request.headers().get("grpc-timeout").and_then(|value| value.to_str().ok());
    let Some(timeout) = header.and_then(parse) else { return next.run(request).await };
    let deadline = Instant::now() + timeout;
    match timeout_at(deadline, next.run(request)).await {
        // An error that is all in the headers must stay so.
        Ok(response) if response.body().is_end_stream() => response,
        Ok(response) => response.map(|body| end_at(deadline, body)),
        Err(_) => exceeded().into_http(),
    }
}

/// Up to eight digits, and a letter for the unit.
fn parse(header: &str) -> Option<Duration> {
    let (digits, unit) = header.split_at_checked(header.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(digits.parse().ok()?)
}

fn end_at(deadline: Instant, mut body: Body) -> Body {
    Body::new(StreamBody::new(async_stream::stream! {
        loop {
            // The deadline comes first, since a stream that is far behind is always ready.
            let frame = tokio::select! {
                biased;
                () = sleep_until(deadline) => break,
                frame = body.frame() => frame,
            };
            let Some(frame) = frame else { return };
            yield frame;
        }
        let mut trailers = HeaderMap::new();
        _ = exceeded().add_header(&mut trailers);
        yield Ok(Frame::trailers(trailers));
    }))
}
