//! The routes, their layers, and the OpenAPI document that is made from them.

use std::sync::Arc;

use axum::{
    Extension, Router,
    extract::Query,
    http::header,
    middleware::{from_fn, from_fn_with_state, map_response},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use suprabft_net::AllowedHosts;
use utoipa::{
    OpenApi,
    openapi::{
        self, Content, Ref, RefOr, Required, ResponseBuilder,
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    blocks, changes,
    failure::{self, Failure},
    keys, origin, preconditions,
    query::NoParameters,
    replica, store, transactions, unread,
};
use crate::api::{
    gate::{self, Gate},
    service::Service,
};

/// Any route may answer with one of these, and a [`Failure`].
const FAILURES: [(&str, &str); 12] = [
    ("400", "`usage` or `refused`: the request will never succeed as it is"),
    ("401", "`refused`: the replica needs a valid bearer token"),
    (
        "403",
        "`refused`: the token is read-only, the request is from a web page, or its host is not allowed",
    ),
    ("404", "`not_found`"),
    ("409", "`compare_failed`, `restarted`, or `refused` by the chain as it now is"),
    ("410", "`pruned`: ask an archive"),
    ("412", "`compare_failed`: `If-Match` or `If-None-Match` does not hold"),
    ("413", "`refused`: the body is too large"),
    ("415", "`usage`: the body has a `Content-Encoding`"),
    ("429", "`unreachable`: the replica is full, and has taken nothing"),
    ("503", "`unreachable`; or `unknown_outcome`, if something was submitted"),
    ("504", "`timed_out`; or `unknown_outcome`, if something was submitted"),
];

#[derive(OpenApi)]
#[openapi(
    info(title = "suprabft", description = "The client port of a replica. Bytes are lower-case hex."),
    components(schemas(Failure, changes::WatchEvent)),
    security((), ("token" = [])),
)]
struct Api;

/// `limit` adds the layers that gRPC has too. The document lists the routes, as axum spells them.
pub fn routes(
    service: Arc<Service>,
    gate: Arc<Gate>,
    hosts: Option<AllowedHosts>,
    limit: impl FnOnce(Router) -> Router,
) -> (Router, openapi::OpenApi) {
    let (routes, document) = OpenApiRouter::with_openapi(Api::openapi())
        .routes(routes!(transactions::submit))
        .routes(routes!(transactions::transaction))
        .routes(routes!(transactions::proof))
        .routes(routes!(transactions::outcome))
        .routes(routes!(blocks::block))
        .routes(routes!(blocks::subscribe))
        .routes(routes!(keys::get, keys::put, keys::delete))
        .routes(routes!(store::list, store::transact))
        .routes(routes!(changes::watch))
        .routes(routes!(replica::query))
        .routes(routes!(replica::status))
        .routes(routes!(describe))
        .split_for_parts();
    let json = complete(document.clone()).to_json().expect("it has only text and numbers");
    let routes = routes
        .route_layer(from_fn(preconditions::check_reads))
        .route_layer(Extension(Document(json.into())))
        .fallback(async || Failure::not_found("there is no such route; see /v1/openapi.json"))
        .with_state(service);
    // A call passes the layers from the last to the first.
    let routes = limit(routes)
        .layer(from_fn_with_state(gate, gate::admit))
        .layer(from_fn_with_state(hosts.map(Arc::new), origin::refuse_pages))
        .layer(from_fn(failure::translate))
        .layer(from_fn(unread::discard))
        .layer(map_response(forbid_caching))
        // Otherwise axum would build the layers anew for each call.
        .with_state(());
    (routes, document)
}

/// Unless it is told not to, a proxy may store an answer and give it again once it is stale.
async fn forbid_caching(response: Response) -> impl IntoResponse {
    ([(header::CACHE_CONTROL, "no-store")], response)
}

#[derive(Clone)]
struct Document(Bytes);

/// Get this document
#[utoipa::path(
    get, path = "/v1/openapi.json",
    responses((status = OK, description = "In OpenAPI 3.1", body = Object)),
)]
async fn describe(
    Extension(Document(json)): Extension<Document>,
    _: Query<NoParameters>,
) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], json).into_response()
}

/// Adds what all routes share.
fn complete(mut document: openapi::OpenApi) -> openapi::OpenApi {
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", bearer);
    for (path, mut item) in std::mem::take(&mut document.paths.paths) {
        for operation in
            [&mut item.get, &mut item.put, &mut item.post, &mut item.delete].into_iter().flatten()
        {
            operation.tags = None;
            for (code, meaning) in FAILURES {
                let content = Content::new(Some(Ref::from_schema_name("Failure")));
                let response = ResponseBuilder::new()
                    .description(meaning)
                    .content("application/json", content);
                operation.responses.responses.insert(code.into(), response.into());
            }
        }
        // A value may be empty.
        if let Some(RefOr::T(body)) = item.put.as_mut().and_then(|put| put.request_body.as_mut()) {
            body.required = Some(Required::False);
        }
        // OpenAPI has no mark for a parameter that takes the rest of the path.
        document.paths.paths.insert(path.replace("{*", "{"), item);
    }
    document
}
