//! The routes, their layers, and the OpenAPI document that is made from them.

use std::sync::Arc;

use axum::{
    Router,
    extract::{Request, State},
    http::header,
    middleware::{Next, from_fn, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::get,
};
use bytes::Bytes;
use utoipa::{
    OpenApi,
    openapi::{
        self, Content, Ref, RefOr, Required, ResponseBuilder,
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    blocks,
    failure::{self, Failure},
    origin, replica, store, transactions, unread,
};
use crate::api::{gate::Gate, service::Service};

/// Any route may answer with one of these, and a [`Failure`].
const FAILURES: [(&str, &str); 10] = [
    ("400", "`usage` or `refused`: the request will never succeed as it is"),
    ("401", "`refused`: the replica needs a valid bearer token"),
    ("403", "`refused`: the token is read-only, or the request is from a web page"),
    ("404", "`not_found`"),
    ("409", "`compare_failed`, `restarted`, or `refused` by the chain as it now is"),
    ("410", "`pruned`: ask an archive"),
    ("413", "`refused`: the body is too large"),
    ("429", "`unreachable`: the replica is full, and has taken nothing"),
    ("503", "`unreachable`; or `unknown_outcome`, if something was submitted"),
    ("504", "`timed_out`; or `unknown_outcome`, if something was submitted"),
];

#[derive(OpenApi)]
#[openapi(
    info(title = "suprabft", description = "The client port of a replica. Bytes are lower-case hex."),
    components(schemas(Failure, store::WatchEvent)),
    security((), ("token" = [])),
)]
struct Api;

/// `limit` adds the layers that gRPC has too.
pub fn routes(
    service: Arc<Service>,
    gate: Arc<Gate>,
    limit: impl FnOnce(Router) -> Router,
) -> Router {
    let (routes, document) = OpenApiRouter::with_openapi(Api::openapi())
        .routes(routes!(transactions::submit))
        .routes(routes!(transactions::transaction))
        .routes(routes!(transactions::proof))
        .routes(routes!(transactions::outcome))
        .routes(routes!(blocks::block))
        .routes(routes!(blocks::subscribe))
        .routes(routes!(store::get, store::put, store::delete))
        .routes(routes!(store::list, store::transact))
        .routes(routes!(store::watch))
        .routes(routes!(replica::query))
        .routes(routes!(replica::status))
        .split_for_parts();
    let document = Bytes::from(complete(document).to_json().expect("it has only text and numbers"));
    let routes = routes
        .route(
            "/v1/openapi.json",
            get(async move || ([(header::CONTENT_TYPE, "application/json")], document)),
        )
        .fallback(async || Failure::not_found("there is no such route; see /v1/openapi.json"))
        .with_state(service);
    // A call passes the layers from the last to the first.
    limit(routes)
        .layer(from_fn_with_state(gate, admit))
        .layer(from_fn(origin::refuse_pages))
        .layer(from_fn(failure::translate))
        .layer(from_fn(unread::discard))
        // Otherwise axum would build the layers anew for each call.
        .with_state(())
}

async fn admit(State(gate): State<Arc<Gate>>, mut request: Request, next: Next) -> Response {
    match gate.check(request.headers()) {
        Ok(token) => Gate::let_in(token, request.extensions_mut()),
        Err(refusal) => return Failure::from(refusal).into_response(),
    }
    next.run(request).await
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
