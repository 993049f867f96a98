//! `/v1/blocks`. A block is written part by part, as the service reads it.

use std::fmt::Write;

use axum::{
    body::Body,
    extract::{Path, Query},
    http::{HeaderMap, Uri, header},
    response::{IntoResponse, Response},
};
use futures::{StreamExt, TryStreamExt, future::ready, stream};
use serde::Deserialize;
use suprabft_api::{BlockRef, Filter};
use suprabft_application::Block;
use suprabft_chain::Height;
use suprabft_proto::{
    BlockHeader, BlockPart, GetBlockRequest, chain_server::Chain, get_block_request,
};
use utoipa::IntoParams;

use super::{
    call::{Call, is_certified},
    events::{self, END_OF_EVENT, begin_event, last_event_id, unknown_event_id},
    failure::Failure,
    query::{NoParameters, bytes_in},
};
use crate::{
    api::blocks::{Wish, range},
    fairness::ReadKind,
};

/// Turns the parts of each block into what its [`Block`] would be as JSON.
#[derive(Default)]
struct Writer {
    has_transaction: bool,
}

impl Writer {
    fn write(&mut self, part: &BlockPart, json: &mut String) {
        if let Some(BlockHeader { height, epoch, round, digest, parent, time, version }) =
            &part.header
        {
            let [digest, parent] = [digest, parent].map(hex::encode);
            _ = write!(json, r#"{{"height":{height},"epoch":{epoch},"round":{round},"#);
            _ = write!(json, r#""digest":"{digest}","parent":"{parent}","time":{time},"#);
            _ = write!(json, r#""verified":{},"transactions":["#, is_certified(*version));
            self.has_transaction = false;
        }
        for transaction in &part.transactions {
            let comma = if std::mem::replace(&mut self.has_transaction, true) { "," } else { "" };
            let [id, data] = [&transaction.id, &transaction.data].map(hex::encode);
            _ = write!(json, r#"{comma}{{"id":"{id}","data":"{data}"}}"#);
        }
        if part.last {
            json.push_str("]}");
        }
    }
}

/// Get a committed block
#[utoipa::path(
    get, path = "/v1/blocks/{block}",
    params(("block" = String, Path, description = "A height, a digest, or `latest`", pattern = "^([0-9]{1,19}|[0-9a-fA-F]{64}|latest)$")),
    responses((status = OK, description = "With the transactions that it has delivered", body = Block)),
)]
pub async fn block(
    call: Call,
    Path(name): Path<String>,
    _: Query<NoParameters>,
) -> Result<Response, Failure> {
    let block = match name.parse::<BlockRef>().map_err(Failure::usage)? {
        BlockRef::Height(height) => Some(get_block_request::Block::Height(height)),
        BlockRef::Digest(digest) => Some(get_block_request::Block::Digest(digest.into())),
        _ => None,
    };
    // The first part is read now, so that its failure can be the answer's status.
    let begin = async {
        let request = call.request(GetBlockRequest { block, prove: false });
        let mut parts = call.service.get_block(request).await?.into_inner();
        Ok(tonic::Response::new((parts.try_next().await?, parts)))
    };
    let (first, parts) = call.in_time(begin).await?;
    let mut writer = Writer::default();
    let pieces = stream::iter(first.map(Ok)).chain(parts).map_ok(move |part| {
        let mut json = String::new();
        writer.write(&part, &mut json);
        json
    });
    Ok(([(header::CONTENT_TYPE, "application/json")], Body::from_stream(pieces)).into_response())
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Subscription {
    /// The first height. Without it, that of the next block.
    from: Option<u64>,
    /// The last height. Without it, the stream never ends.
    to: Option<u64>,
    /// Only the transactions that begin so.
    #[expect(dead_code, reason = "`bytes_in` reads it")]
    prefix: Option<String>,
    /// Only the requests to the key-value store that name a key which begins so.
    #[expect(dead_code, reason = "`bytes_in` reads it")]
    key_prefix: Option<String>,
    /// The prefix is given as hex.
    hex: Option<bool>,
}

impl Subscription {
    fn filter(&self, uri: &Uri) -> Result<Option<Filter>, Failure> {
        match (bytes_in(uri, "prefix", self.hex)?, bytes_in(uri, "key_prefix", self.hex)?) {
            (None, None) => Ok(None),
            (Some(prefix), None) => Ok(Some(Filter::Prefix(prefix))),
            (None, Some(prefix)) => Ok(Some(Filter::KeyPrefix(prefix))),
            (Some(_), Some(_)) => Err(Failure::usage("give only one of prefix and key_prefix")),
        }
    }
}

/// Follow the chain, as server-sent events
///
/// Each event is a block, and its id is the height. A filter leaves no block out.
#[utoipa::path(
    get, path = "/v1/blocks",
    params(Subscription, ("Last-Event-ID" = Option<u64>, Header, nullable = false, description = "Go on after this height, in place of `from`")),
    responses(
        (status = OK, description = "The events", body = events::Event, content_type = "text/event-stream"),
        (status = NO_CONTENT, description = "No event is left up to `to`"),
    ),
)]
pub async fn subscribe(
    call: Call,
    uri: Uri,
    Query(asked): Query<Subscription>,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let reader = call.reader(ReadKind::Stream);
    let wish = Wish { prove: false, filter: asked.filter(&uri)? };
    let resumed = last_event_id(&headers);
    let from = match resumed {
        Some(id) => id.parse::<u64>().map_err(|_| unknown_event_id())?.saturating_add(1),
        None => asked.from.unwrap_or(reader.chain().height().next().0),
    };
    let heights = from..=asked.to.unwrap_or(u64::MAX);
    if heights.is_empty() {
        return Ok(events::finished());
    }
    let start = (resumed.is_none() && asked.from.is_none()).then(|| (from - 1).to_string());
    reader.require_state()?;
    reader.or_stop(reader.chain().store.require_retained(Height(from)))?;
    let parts =
        call.service.streams.subscribers.admit(call.connection, range(reader, heights, wish))?;

    let mut writer = Writer::default();
    let pieces = parts.into_inner().map_ok(move |part| {
        let mut piece =
            part.header.as_ref().map(|header| begin_event(header.height)).unwrap_or_default();
        writer.write(&part, &mut piece);
        piece + if part.last { END_OF_EVENT } else { "" }
    });
    Ok(events::respond(start, pieces.try_filter(|piece| ready(!piece.is_empty()))))
}
