//! The `Host` of a request.

use std::net::{Ipv4Addr, SocketAddr};

use axum::http::{HeaderMap, header};

/// Whether it is none that a web page could have pointed at loopback.
pub fn names_own_machine(headers: &HeaderMap) -> bool {
    let Some(host) = headers.get(header::HOST).and_then(|host| host.to_str().ok()) else {
        return true;
    };
    let name = host.split(':').next().unwrap_or_default();
    name == "localhost" || name.parse::<Ipv4Addr>().is_ok() || host.parse::<SocketAddr>().is_ok()
}
