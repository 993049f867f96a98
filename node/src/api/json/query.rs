//! The parameters of a query. Each route refuses those that it does not know, and any that is
//! repeated.

use axum::http::Uri;
use bytes::Bytes;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use suprabft_kv::json::given;

use super::failure::Failure;

/// The query of a route that takes none.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoParameters {}

/// The value of the parameter `name`, which is hex if `is_hex` says so. It may have any bytes,
/// whereas axum's `Query` replaces whatever is not UTF-8.
pub fn bytes_in(uri: &Uri, name: &str, is_hex: Option<bool>) -> Result<Option<Bytes>, Failure> {
    // Forms and most HTTP libraries write a space as `+`.
    let decode = |text: &str| Bytes::from_iter(percent_decode_str(&text.replace('+', " ")));
    for parameter in uri.query().unwrap_or_default().split('&') {
        let (found, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        if decode(found) == name {
            return from_hex_if(is_hex, decode(value)).map(Some);
        }
    }
    Ok(None)
}

pub fn from_hex_if(is_hex: Option<bool>, bytes: Bytes) -> Result<Bytes, Failure> {
    if is_hex != Some(true) {
        return Ok(bytes);
    }
    given(String::from_utf8_lossy(&bytes).into(), true).map_err(Failure::usage)
}
