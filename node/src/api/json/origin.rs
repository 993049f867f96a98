//! Keeping web pages out. A visitor's browser can reach a replica on loopback, or behind a firewall,
//! and this port serves no page of its own.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use suprabft_net::AllowedHosts;

use super::failure::{Failure, Kind};

/// Browsers send it with requests that have no `Origin`, such as those for images.
const FETCH_SITE: &str = "sec-fetch-site";
/// Its value when the user has typed the address.
const NO_SITE: &str = "none";

/// A port with tokens has no `hosts` to check, since a page has no token.
pub async fn refuse_pages(
    State(hosts): State<Option<Arc<AllowedHosts>>>,
    request: Request,
    next: Next,
) -> Response {
    let why = if is_from_page(request.headers()) {
        "web pages may not call a replica"
    } else if hosts.is_some_and(|hosts| !hosts.allow(&request)) {
        AllowedHosts::REFUSAL
    } else {
        return next.run(request).await;
    };
    Failure::new(StatusCode::FORBIDDEN, Kind::Refused, why).into_response()
}

fn is_from_page(headers: &HeaderMap) -> bool {
    if headers.contains_key(header::ORIGIN) {
        return true;
    }
    if let Some(site) = headers.get(FETCH_SITE) {
        return site != NO_SITE;
    }
    // In plain HTTP off loopback, a browser does not say who has asked. Some tools copy its name.
    let agent = headers.get(header::USER_AGENT);
    agent.is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"))
        && headers.contains_key(header::ACCEPT_LANGUAGE)
}
