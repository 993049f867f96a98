//! The explorer's page and the JSON behind it. That JSON serves this page only, and may change.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Path, State},
    http::{StatusCode, header},
    routing::{MethodRouter, get},
};
use serde_json::{Value, json};
use suprabft_chain::{BlockDigest, Height, TxId};
use suprabft_crypto::parse_hex;
use suprabft_files::printable;

use super::port::{Refusal, view};
use crate::{observe::diagnosis, shared::Shared};

const SHOWN_TRANSACTIONS: usize = 100;
const SHOWN_BYTES: usize = 512;

pub fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/", asset("text/html; charset=utf-8", include_str!("explorer/index.html")))
        .route("/explorer.css", asset("text/css", include_str!("explorer/explorer.css")))
        .route("/explorer.js", asset("text/javascript", include_str!("explorer/explorer.js")))
        .route("/api/live", get(live))
        .route("/api/find/{what}", get(find))
}

fn asset(kind: &'static str, body: &'static str) -> MethodRouter<Arc<Shared>> {
    let policy = "default-src 'self'; img-src data:; frame-ancestors 'none'";
    get(async move || {
        ([(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, policy)], body)
    })
}

async fn live(State(shared): State<Arc<Shared>>) -> Result<Json<Value>, Refusal> {
    let view = view(&shared).await?;
    let status = suprabft_client::Status::from_proto(diagnosis::status(&shared, &view)).ok();
    let rounds = shared.telemetry.rounds().into_iter().map(|story| {
        let leader =
            view.epoch.committee.get(story.leader).filter(|_| story.epoch == view.epoch.number);
        let mut entry = json!(story);
        entry["leader"] = json!(leader.map(|leader| &leader.name));
        entry
    });
    let delivered = shared.telemetry.metrics.transactions.get();
    Ok(Json(
        json!({ "status": status, "rounds": rounds.collect::<Vec<_>>(), "delivered": delivered }),
    ))
}

async fn find(
    State(shared): State<Arc<Shared>>,
    Path(what): Path<String>,
) -> Result<Json<Value>, Refusal> {
    if shared.config.client_tokens.is_some() {
        let why = "This replica shows transactions only to clients with a token.";
        return Err((StatusCode::FORBIDDEN, why.into()));
    }
    let unknown = "No committed block or transaction has that height, digest or id.";
    match shared.for_client(move |shared| look_up(shared, what.trim())).await {
        Ok(found) => found.map(Json).ok_or((StatusCode::NOT_FOUND, unknown.into())),
        Err(error) => {
            shared.fail(error);
            Err((StatusCode::INTERNAL_SERVER_ERROR, "This replica's storage has failed.".into()))
        }
    }
}

fn look_up(shared: &Shared, what: &str) -> suprabft_storage::Result<Option<Value>> {
    let chain = &shared.chain;
    let (height, only) = match parse_hex(what) {
        Ok(digest) => match chain.index.position(&TxId(digest))? {
            Some(position) => (Some(position.height), Some(position.index as usize)),
            None => (chain.store.height_of(&BlockDigest(digest))?, None),
        },
        Err(_) => (what.parse().ok().map(Height), None),
    };
    let Some(height) = height.filter(|height| *height <= chain.height()) else { return Ok(None) };
    let block = chain.block(height)?;
    let (header, all) = (&block.block.header, block.transactions(&chain.store)?);
    let shown =
        all.iter().enumerate().skip(only.unwrap_or(0)).take(only.map_or(SHOWN_TRANSACTIONS, |_| 1));
    let shown = shown.map(|(index, (id, data))| {
        let text = printable(&data[..data.len().min(SHOWN_BYTES)]);
        json!({ "index": index, "id": id, "bytes": data.len(), "text": text })
    });
    Ok(Some(json!({
        "height": height, "epoch": header.epoch, "round": header.round, "time": header.time,
        "digest": header.digest(), "parent": header.parent,
        "count": all.len(), "transactions": shown.collect::<Vec<_>>(),
    })))
}
