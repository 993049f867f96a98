//! The host that a request names, which shows how its sender has reached the port.

use std::net::IpAddr;

use axum::http::{Request, Version, header, uri::Authority};

/// Proxies add these to the requests that they pass on.
const PROXY_HEADERS: [&str; 6] =
    ["forwarded", "via", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto", "x-real-ip"];

/// The host names under which a port without tokens answers.
///
/// A web page can point a name of its own at any address, and the browser then lets it read the
/// answers (DNS rebinding). It cannot do that with `localhost` or an IP address.
pub struct AllowedHosts(pub Vec<String>);

impl AllowedHosts {
    pub const REFUSAL: &str =
        "use localhost or an IP address, or add the host name to the replica's allowed_hosts";

    pub fn allow<B>(&self, request: &Request<B>) -> bool {
        every_host(request, |host| {
            let is_listed = self.0.iter().any(|name| is_same_name(name, host));
            is_listed || is_same_name(host, "localhost") || address_in(host).is_some()
        })
    }
}

/// Whether the request names a loopback host, and shows no sign of having passed a proxy.
pub fn is_direct_to_loopback<B>(request: &Request<B>) -> bool {
    let headers = request.headers();
    // Unless it is told otherwise, nginx adds no header and names the address that it dials. It asks
    // to close the connection, which a client that speaks HTTP/1.0 has no need to.
    let is_from_nginx = request.version() == Version::HTTP_10
        && headers.get(header::CONNECTION).is_some_and(|option| option == "close");
    let is_proxied = is_from_nginx || PROXY_HEADERS.iter().any(|name| headers.contains_key(*name));
    let is_loopback = |host: &str| {
        is_same_name(host, "localhost")
            || address_in(host).is_some_and(|address| address.to_canonical().is_loopback())
    };
    !is_proxied && every_host(request, is_loopback)
}

/// A request names its host in `Host`, in HTTP/2's `:authority`, or in an absolute URL.
fn every_host<B>(request: &Request<B>, holds: impl Fn(&str) -> bool) -> bool {
    let mut headers = request.headers().get_all(header::HOST).iter();
    request.uri().host().is_none_or(&holds)
        && headers.all(|it| Authority::try_from(it.as_bytes()).is_ok_and(|it| holds(it.host())))
}

fn is_same_name(a: &str, b: &str) -> bool {
    a.trim_end_matches('.').eq_ignore_ascii_case(b.trim_end_matches('.'))
}

fn address_in(host: &str) -> Option<IpAddr> {
    host.trim_matches(['[', ']']).parse().ok()
}
