//! Reaching a peer through an HTTP proxy.
//!
//! `hyper-util` has a tunnel, but it writes header names in lower case. The relay of a release 1
//! cluster, which may carry this replica's links, knows the caller only by `From`.

use futures::TryFutureExt;
use http_body_util::Empty;
use hyper::{
    Request, StatusCode,
    client::conn::http1,
    header::{FROM, HOST},
};
use hyper_util::rt::TokioIo;
use suprabft_crypto::PublicKey;
use tokio::net::TcpStream;

pub type Trouble = Box<dyn std::error::Error + Send + Sync>;

/// Turns a connection to a proxy into one to `address`.
pub async fn tunnel(proxy: TcpStream, address: &str, me: PublicKey) -> Result<TcpStream, Trouble> {
    let (mut sender, connection) =
        http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(proxy)).await?;
    let request = Request::connect(address)
        .header(HOST, address)
        .header(FROM, me.to_string())
        .body(Empty::<bytes::Bytes>::new())?;
    let ask = async move {
        let response = sender.send_request(request).await?;
        match response.status() {
            status if status.is_success() => Ok::<_, Trouble>(hyper::upgrade::on(response).await?),
            // The proxy is well, and could not connect.
            StatusCode::BAD_GATEWAY => Err("the connection is refused".into()),
            status => Err(format!("the proxy answers {status}").into()),
        }
    };
    let drive = connection.with_upgrades().err_into();
    let (tunnel, ()) = tokio::try_join!(ask, drive)?;
    // Nothing can have been read beyond the answer, since in TLS the caller speaks first.
    let parts = tunnel.downcast::<TokioIo<TcpStream>>().map_err(|_| "the tunnel is not TCP")?;
    Ok(parts.io.into_inner())
}
