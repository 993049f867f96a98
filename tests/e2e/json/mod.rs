//! JSON over HTTP. `tests/test_json.py` adds TLS, `schemathesis` and a real browser, and
//! `tests/test_nginx.py` a proxy.

mod hosts;
pub mod http;
mod preconditions;
mod protocol;
mod routes;
