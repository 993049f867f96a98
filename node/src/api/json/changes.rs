//! `/v1/changes`: the store's changes, as server-sent events.

use axum::{
    extract::Query,
    http::{HeaderMap, Uri},
    response::Response,
};
use serde::{Deserialize, Serialize};
use serde_json::json;
use suprabft_chain::Height;
use suprabft_kv::{Changes, json::ChangeJson};
use suprabft_proto::GetChangesRequest;
use utoipa::{IntoParams, ToSchema};

use super::{
    call::Call,
    events::{self, END_OF_EVENT, begin_event, last_event_id, unknown_event_id},
    failure::Failure,
    query::bytes_in,
};
use crate::fairness::ReadKind;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Watch {
    #[expect(dead_code, reason = "`bytes_in` reads it")]
    prefix: Option<String>,
    /// The first height. Without it, that of the next block.
    from: Option<u64>,
    /// The last height. Without it, the stream never ends.
    to: Option<u64>,
    /// The prefix is given as hex.
    hex: Option<bool>,
}

#[derive(Serialize, ToSchema)]
pub struct WatchEvent {
    /// All changes up to this height have now been shown.
    through: u64,
    changes: Vec<ChangeJson>,
    /// Validators have certified them. Blocks of version 1 have no certificates.
    verified: bool,
}

/// Follow the changes of some keys, as server-sent events
///
/// Each event is a `WatchEvent`. One without changes says how far the watch has got.
#[utoipa::path(
    get, path = "/v1/changes",
    params(Watch, ("Last-Event-ID" = Option<String>, Header, nullable = false, description = "Go on after this event, in place of `from`")),
    responses(
        (status = OK, description = "The events", body = events::Event, content_type = "text/event-stream"),
        (status = NO_CONTENT, description = "No event is left up to `to`"),
    ),
)]
pub async fn watch(
    call: Call,
    uri: Uri,
    Query(watch): Query<Watch>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let (watches, reader) = (call.service.watches.clone(), call.reader(ReadKind::Stream));
    watches.require_support()?;
    reader.require_state()?;
    let prefix = bytes_in(&uri, "prefix", watch.hex)?.unwrap_or_default();
    let resumed = last_event_id(&headers);
    let (from, after_revision) = match resumed {
        Some(id) => resume_after(id).ok_or_else(unknown_event_id)?,
        None => (watch.from.unwrap_or(reader.chain().highest_certified().next().0).max(1), 0),
    };
    let last = watch.to.unwrap_or(u64::MAX);
    if from > last {
        return Ok(events::finished());
    }
    let start = (resumed.is_none() && watch.from.is_none()).then(|| event_id(from - 1, 0));
    reader.or_stop(reader.chain().store.require_retained(Height(from)))?;
    let mut request = GetChangesRequest { prefix, from, to: 0, after_revision };
    let events = async_stream::try_stream! {
        while request.from <= last {
            reader.chain().reach_certified(Height(request.from)).await.map_err(tonic::Status::from)?;
            request.to = reader.chain().certified().0.min(last);
            let page = watches.page(&reader, request.clone()).await?;
            request.from = page.through + 1;
            request.after_revision = page.changes.last().map_or(request.after_revision, |it| it.revision);
            yield event(&page, request.after_revision);
        }
    };
    let events = call.service.streams.subscribers.admit(call.connection, events)?;
    Ok(events::respond(start, events.into_inner()))
}

fn event(page: &Changes, revision: u64) -> String {
    let event = WatchEvent {
        through: page.through,
        changes: page.changes.iter().map(Into::into).collect(),
        verified: page.verified,
    };
    format!("{}{}{END_OF_EVENT}", begin_event(event_id(page.through, revision)), json!(event))
}

fn event_id(through: u64, revision: u64) -> String {
    format!("{through}-{revision}")
}

/// The next height, and the last revision that has been shown.
fn resume_after(id: &str) -> Option<(u64, u64)> {
    let (through, revision) = id.split_once('-')?;
    Some((through.parse::<u64>().ok()?.checked_add(1)?, revision.parse().ok()?))
}
