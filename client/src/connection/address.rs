//! An endpoint as the user has written it.

use std::{fmt, net::IpAddr};

use tonic::transport::Uri;

use crate::Error;

/// Two addresses are equal if they have the same scheme, host and port, however those are spelt.
#[derive(Clone)]
pub(crate) struct Address {
    pub uri: Uri,
    pub is_tls: bool,
    /// In lower case, and without the brackets of an IPv6 address.
    host: String,
    port: u16,
    /// As written, with the scheme added if it was left out.
    text: String,
}

impl Address {
    /// An endpoint without a scheme is `https` if the user has named certificates to trust.
    pub fn parse(text: &str, has_authority: bool) -> Result<Self, Error> {
        let text = text.trim();
        let text = match (text.contains("://"), has_authority) {
            (true, _) => text.to_owned(),
            (false, true) => format!("https://{text}"),
            (false, false) => format!("http://{text}"),
        };
        if text.contains('@') {
            let rule = "an endpoint cannot have a user name or a password; give a token instead";
            return Err(Error::Setup(rule.into()));
        }
        let malformed = |why: &dyn fmt::Display| {
            Error::Setup(format!("the endpoint {text:?} is not like http://host:port ({why})"))
        };
        let uri: Uri = text.parse().map_err(|error| malformed(&error))?;
        let (is_tls, default_port) = match uri.scheme_str() {
            Some("http") => (false, 80),
            Some("https") => (true, 443),
            _ => return Err(malformed(&"unknown scheme")),
        };
        // gRPC would drop a path, and so reach whatever else that host serves.
        if uri.path() != "/" || uri.query().is_some() {
            return Err(malformed(&"it has a path"));
        }
        let host = uri.host().unwrap_or_default();
        let has_port = uri.authority().is_some_and(|authority| authority.as_str() != host);
        let port = match uri.port_u16() {
            Some(port) => port,
            None if has_port => return Err(malformed(&"the port is not a number up to 65535")),
            None => default_port,
        };
        let host = host.trim_matches(['[', ']']).to_ascii_lowercase();
        Ok(Self { uri, is_tls, host, port, text })
    }

    /// No name but `localhost` counts, since a name server may give any address for another.
    pub fn is_loopback(&self) -> bool {
        self.host == "localhost"
            || self.host.parse::<IpAddr>().is_ok_and(|ip| ip.to_canonical().is_loopback())
    }
}

impl PartialEq for Address {
    fn eq(&self, other: &Self) -> bool {
        (self.is_tls, &self.host, self.port) == (other.is_tls, &other.host, other.port)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
