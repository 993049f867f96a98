//! Trusting the certificates that the user has named.

use std::sync::Arc;

use rustls::{
    CertificateError, DigitallySignedStruct, OtherError, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
};

use crate::Error;

/// The usual checks, but a server may also show one of the trusted certificates itself, which is
/// then pinned: only its dates and names must fit.
#[derive(Debug)]
pub(crate) struct Authority {
    trusted: Vec<CertificateDer<'static>>,
    webpki: Arc<WebPkiServerVerifier>,
}

impl Authority {
    pub fn new(pem: &[u8]) -> Result<Self, Error> {
        let trusted: Vec<_> = CertificateDer::pem_slice_iter(pem).flatten().collect();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().cloned());
        // `ring` has no post-quantum key exchange, which rustls flags. Only its signatures are used.
        #[allow(deprecated)]
        let provider = rustls::crypto::ring::default_provider();
        match WebPkiServerVerifier::builder_with_provider(roots.into(), provider.into()).build() {
            Ok(webpki) => Ok(Self { trusted, webpki }),
            Err(_) => Err(Error::Setup("the authority to trust holds no PEM certificate".into())),
        }
    }
}

/// Whether webpki objects only that the issuer is unknown, or that the certificate is marked as an
/// authority, as `openssl req -x509` marks it. webpki checks the dates before either.
fn is_about_the_issuer(objection: &CertificateError) -> bool {
    match objection {
        CertificateError::UnknownIssuer => true,
        CertificateError::Other(OtherError(cause)) => {
            matches!(cause.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
        }
        _ => false,
    }
}

impl ServerCertVerifier for Authority {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let verdict = self.webpki.verify_server_cert(shown, intermediates, name, ocsp, now);
        if let Err(rustls::Error::InvalidCertificate(objection)) = &verdict
            && is_about_the_issuer(objection)
            && self.trusted.contains(shown)
        {
            verify_server_name(&shown.try_into()?, name)?;
            return Ok(ServerCertVerified::assertion());
        }
        verdict
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.webpki.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.webpki.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.webpki.supported_verify_schemes()
    }
}
