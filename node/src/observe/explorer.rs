//! The explorer's page and the JSON behind it. That JSON serves this page only, and may change.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Path, Request, State},
    http::{StatusCode, header},
    routing::{MethodRouter, get},
};
use serde_json::{Value, json};
use suprabft_chain::{BlockDigest, Height, TxId};
use suprabft_crypto::parse_hex;
use suprabft_files::printable;
use suprabft_net::is_direct_to_loopback;
use suprabft_storage::Position;
use tokio::sync::Semaphore;

use super::{inspector::Inspector, status::status};
use crate::{chain::Chain, error::Unavailable, setup::config::Config};

const SHOWN_TRANSACTIONS: usize = 100;
const SHOWN_BYTES: usize = 512;
/// A lookup reads a whole block, and needs no token.
const LOOKUPS: usize = 4;

/// Who may look up blocks and transactions.
#[derive(Clone, Copy)]
pub enum Audience {
    Everyone,
    /// Those who call the port on loopback, and not through a proxy.
    ThisMachine,
    /// With the reason to give.
    Nobody(&'static str),
}

impl Audience {
    const PRIVATE: &str = "This replica shows transactions only to its own machine, and only if \
        http_listen is a loopback address. Set public_explorer = true to show them to everyone.";

    pub fn of(config: &Config) -> Self {
        if config.public_explorer {
            Self::Everyone
        } else if config.client_tokens.is_some() {
            Self::Nobody("This replica shows transactions only to clients with a token.")
        } else if config.http_listen.ip().is_loopback() {
            Self::ThisMachine
        } else {
            Self::Nobody(Self::PRIVATE)
        }
    }

    fn admit(self, request: &Request) -> Result<(), &'static str> {
        match self {
            Self::Nobody(reason) => Err(reason),
            Self::ThisMachine if !is_direct_to_loopback(request) => Err(Self::PRIVATE),
            Self::ThisMachine | Self::Everyone => Ok(()),
        }
    }
}

pub(super) fn routes(audience: Audience) -> Router<Arc<Inspector>> {
    let lookups = Arc::new(Semaphore::new(LOOKUPS));
    let find = move |inspector, what, request| find(inspector, what, request, audience, lookups);
    Router::new()
        .route("/", asset("text/html; charset=utf-8", include_str!("explorer/index.html")))
        .route("/explorer.css", asset("text/css", include_str!("explorer/explorer.css")))
        .route("/explorer.js", asset("text/javascript", include_str!("explorer/explorer.js")))
        .route("/api/live", get(live))
        .route("/api/find/{what}", get(find))
}

fn asset(kind: &'static str, body: &'static str) -> MethodRouter<Arc<Inspector>> {
    let policy = "default-src 'self'; img-src data:; frame-ancestors 'none'";
    get(async move || {
        ([(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, policy)], body)
    })
}

async fn live(State(inspector): State<Arc<Inspector>>) -> Result<Json<Value>, Unavailable> {
    let snapshot = inspector.snapshot().await?;
    let mut rounds = Vec::new();
    for story in inspector.telemetry.rounds() {
        let mut entry = json!(story);
        entry["leader"] = match snapshot.committee().get(story.leader) {
            Some(leader) if story.epoch == snapshot.view.epoch.number => json!(leader.name),
            _ => Value::Null,
        };
        rounds.push(entry);
    }
    Ok(Json(json!({
        "status": suprabft_api::Status::try_from(status(&snapshot)).ok(),
        "rounds": rounds,
        "delivered": inspector.telemetry.transactions.get(),
    })))
}

async fn find(
    State(inspector): State<Arc<Inspector>>,
    Path(what): Path<String>,
    request: Request,
    audience: Audience,
    lookups: Arc<Semaphore>,
) -> Result<Json<Value>, (StatusCode, String)> {
    audience.admit(&request).map_err(|why| (StatusCode::FORBIDDEN, why.into()))?;
    let Ok(permit) = lookups.try_acquire_owned() else {
        let why = "This replica is busy with other lookups. Try again.";
        return Err((StatusCode::TOO_MANY_REQUESTS, why.into()));
    };
    let chain = inspector.reader.chain();
    let may_be_pruned = chain.earliest() > Height(1) || chain.index.rule().forgets();
    let is_height = parse_hex::<[u8; 32]>(&what).is_err();
    // The read goes on if its caller leaves, so it holds the permit itself.
    let read = move |chain: &Chain| {
        let _permit = permit;
        look_up(chain, what.trim())
    };
    match inspector.reader.read(read).await {
        Ok(Some(found)) => Ok(Json(found)),
        Ok(None) if may_be_pruned && !is_height => {
            let why = "Nothing that this replica retains has that digest or id. It may be pruned.";
            Err((StatusCode::GONE, why.into()))
        }
        Ok(None) => {
            let why = "No committed block or transaction has that height, digest or id.";
            Err((StatusCode::NOT_FOUND, why.into()))
        }
        Err(Unavailable::Pruned { height, earliest }) => {
            let why = format!("Block {height} is pruned. The earliest height here is {earliest}.");
            Err((StatusCode::GONE, why))
        }
        Err(other) => Err((StatusCode::SERVICE_UNAVAILABLE, format!("Not now: {other}."))),
    }
}

/// `what` is a transaction's id, or a block's digest or height.
fn look_up(chain: &Chain, what: &str) -> suprabft_storage::Result<Option<Value>> {
    let height = match parse_hex(what) {
        Ok(digest) => {
            if let Some(Position { height, index }) = chain.index.position(&TxId(digest))? {
                return describe(chain, height, index as usize, 1).map(Some);
            }
            chain.store.height_of(&BlockDigest(digest))?
        }
        Err(_) => what.parse().ok().map(Height),
    };
    match height {
        Some(height) if height <= chain.height() => {
            describe(chain, height, 0, SHOWN_TRANSACTIONS).map(Some)
        }
        _ => Ok(None),
    }
}

/// A block, with `count` of its transactions from the index `first` on.
fn describe(
    chain: &Chain,
    height: Height,
    first: usize,
    count: usize,
) -> suprabft_storage::Result<Value> {
    if !chain.is_shown(height) {
        return Err(suprabft_storage::Error::Uncertified(height));
    }
    let block = chain.block(height)?;
    let header = &block.block.header;
    let all = block.transactions(&chain.store)?;
    let mut shown = Vec::new();
    for (index, (id, data)) in all.iter().enumerate().skip(first).take(count) {
        let text = printable(&data[..data.len().min(SHOWN_BYTES)]);
        shown.push(json!({ "index": index, "id": id, "bytes": data.len(), "text": text }));
    }
    Ok(json!({
        "height": height,
        "epoch": header.epoch,
        "round": header.round,
        "time": header.time,
        "digest": header.digest(),
        "parent": header.parent,
        "count": all.len(),
        "transactions": shown,
    }))
}
