//! Why a connection between two keys has failed, in an operator's words.

use std::{
    error::Error,
    io,
    pin::Pin,
    task::{Context, Poll},
};

use rustls::{AlertDescription, CertificateError};
use suprabft_files::printable;
use tokio::{
    io::{AsyncRead, ReadBuf},
    time::error::Elapsed,
};

const MAX_CHARACTERS: usize = 200;
const SILENT: &str = "it does not answer";

/// `foreign` is what to say of a member of another network.
pub fn explain(mut error: &(dyn Error + 'static), foreign: &str) -> String {
    while let Some(deeper) = error.source() {
        error = deeper;
    }
    if error.is::<Elapsed>() {
        return SILENT.into();
    }
    if let Some(error) = error.downcast_ref::<io::Error>() {
        let other_network = rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol);
        if tls_error(error) == Some(&other_network) {
            return foreign.into();
        }
        if let Some(meaning) = meaning(error) {
            return meaning.into();
        }
    }
    printable(error.to_string().as_bytes()).chars().take(MAX_CHARACTERS).collect()
}

fn tls_error(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

fn meaning(error: &io::Error) -> Option<&'static str> {
    if error.kind() == io::ErrorKind::UnexpectedEof {
        return Some("it has closed the connection");
    }
    if error.get_ref()?.is::<Elapsed>() {
        return Some(SILENT);
    }
    match tls_error(error)? {
        rustls::Error::AlertReceived(AlertDescription::AccessDenied) => {
            Some("it does not admit this key")
        }
        rustls::Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure) => {
            Some("another key answers at its address")
        }
        _ => None,
    }
}

/// The reading half of a connection, whose errors are explained.
///
/// In TLS 1.3, a caller learns that its key is refused only after the handshake. By then HTTP/2 is
/// reading the connection, and it keeps only the text of an error.
pub(crate) struct Explained<S>(pub S);

impl<S: AsyncRead + Unpin> AsyncRead for Explained<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer).map_err(|error| match meaning(&error) {
            Some(meaning) => io::Error::new(error.kind(), meaning),
            None => error,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::{io, time::Duration};

    use suprabft_crypto::{SecretKey, Signer};

    use super::{SILENT, explain};
    use crate::{Identity, grpc};

    const FOREIGN: &str = "it is of another network";

    #[test]
    fn an_error_is_not_recognised_by_its_words() {
        let unknown_host = io::Error::other("cannot resolve AccessDenied.example");
        assert_eq!(explain(&unknown_host, FOREIGN), "cannot resolve AccessDenied.example");
    }

    #[tokio::test]
    async fn a_timeout_is_recognised_alone_and_as_a_connector_wraps_it() {
        let never = std::future::pending::<()>();
        let elapsed = tokio::time::timeout(Duration::ZERO, never).await.unwrap_err();
        assert_eq!(explain(&elapsed, FOREIGN), SILENT);
        assert_eq!(explain(&io::Error::new(io::ErrorKind::TimedOut, elapsed), FOREIGN), SILENT);
    }

    /// Calls a member of the network `ours` that admits no key.
    async fn trouble(network: &str, expects_its_key: bool) -> String {
        let [caller, callee] = [SecretKey::generate(), SecretKey::generate()];
        let expected = if expects_its_key { callee.public() } else { caller.public() };
        let (near, mut far) = tokio::io::duplex(1 << 16);
        let [caller, callee] = [Identity::new(&caller, network), Identity::new(&callee, "ours")];
        let call = async {
            let tls = caller.dial(expected, near).await?;
            let channel = grpc::channel(tls, Duration::from_secs(60)).await?;
            tower::ServiceExt::oneshot(channel, Default::default()).await?;
            Ok::<(), Box<dyn std::error::Error>>(())
        };
        let (called, _) = tokio::join!(call, callee.answer(&mut far, |_| false));
        explain(&*called.unwrap_err(), FOREIGN)
    }

    #[tokio::test]
    async fn each_refusal_of_tls_is_recognised() {
        assert_eq!(trouble("theirs", true).await, FOREIGN);
        assert_eq!(trouble("ours", false).await, "another key answers at its address");
        assert_eq!(trouble("ours", true).await, "it does not admit this key");
    }
}
