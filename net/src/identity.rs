//! TLS 1.3 with raw public keys (RFC 7250), so that a member's key is all its credentials.
//!
//! The application protocol names the network by a digest, such as that of its genesis, so a member
//! of another fails in the first flight. A network may also number its protocol. What TLS signs
//! starts with 64 spaces, and so cannot be taken for a vote.

use std::{fmt::Display, io, net::Ipv4Addr, sync::Arc};

use rustls::{
    CertificateError, ClientConfig, CommonState, DigitallySignedStruct, DistinguishedName,
    ServerConfig, SignatureScheme,
    client::{
        AlwaysResolvesClientRawPublicKeys, Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, ring, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime},
    server::{
        AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
    version::TLS13,
};
use suprabft_crypto::{PublicKey, SecretKey, Signer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use crate::tls::provider;

/// The DER that precedes an Ed25519 public key, and an Ed25519 seed (RFC 8410).
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const SECRET_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const OTHER_PROTOCOL: &str =
    "its release has another protocol number; run the same release on both";

pub struct Identity {
    key: Arc<CertifiedKey>,
    /// The names to offer, of which only the first will do.
    protocols: Vec<Vec<u8>>,
    provider: Arc<CryptoProvider>,
}

impl Identity {
    /// Only those who name the same `network` can connect.
    pub fn new(key: &SecretKey, network: impl Display) -> Self {
        let secret = [SECRET_PREFIX, &key.expose_seed()].concat();
        let signer = ring::sign::any_eddsa_type(&secret.into()).expect("any seed is a key");
        let public = [PUBLIC_PREFIX, &key.public().0].concat();
        let cipher_suites = vec![
            ring::cipher_suite::TLS13_AES_128_GCM_SHA256,
            ring::cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
        ];
        Self {
            key: Arc::new(CertifiedKey::new(vec![public.into()], signer)),
            protocols: vec![format!("suprabft/{network}").into_bytes()],
            provider: Arc::new(CryptoProvider { cipher_suites, ..provider() }),
        }
    }

    /// Only those with the same `number` can connect. Others of the network agree on its bare name,
    /// and so learn that the number is what differs.
    pub fn with_protocol_number(mut self, number: u32) -> Self {
        let numbered = [&self.protocols[0][..], format!("/{number}").as_bytes()].concat();
        self.protocols.insert(0, numbered);
        self
    }

    fn require_protocol(&self, session: &CommonState) -> io::Result<()> {
        match session.alpn_protocol() {
            Some(agreed) if agreed == self.protocols[0] => Ok(()),
            Some(_) => Err(io::Error::other(OTHER_PROTOCOL)),
            // An end that names no protocol at all gets through the handshake.
            None => Err(io::Error::other("it names no chain")),
        }
    }

    fn pinned(&self, admits: impl Fn(&PublicKey) -> bool + Send + Sync + 'static) -> Arc<Pinned> {
        Arc::new(Pinned { admits: Box::new(admits), provider: self.provider.clone() })
    }

    /// Succeeds only if the other end holds the key `peer`.
    pub async fn dial<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        peer: PublicKey,
        tcp: S,
    ) -> io::Result<client::TlsStream<S>> {
        let mut config = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect("the suites are TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(self.pinned(move |key| *key == peer))
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                self.key.clone(),
            )));
        config.alpn_protocols = self.protocols.clone();
        config.resumption = Resumption::disabled();
        // The key is all that is checked, and an address is not sent.
        let name = ServerName::from(Ipv4Addr::UNSPECIFIED);
        let stream = TlsConnector::from(Arc::new(config)).connect(name, tcp).await?;
        self.require_protocol(stream.get_ref().1)?;
        Ok(stream)
    }

    /// Succeeds only if the other end holds a key that `admits` takes, and returns that key.
    pub async fn answer<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        tcp: S,
        admits: impl Fn(&PublicKey) -> bool + Send + Sync + 'static,
    ) -> io::Result<(PublicKey, server::TlsStream<S>)> {
        let mut config = ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect("the suites are TLS 1.3")
            .with_client_cert_verifier(self.pinned(admits))
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(self.key.clone())));
        config.alpn_protocols = self.protocols.clone();
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        let stream = TlsAcceptor::from(Arc::new(config)).accept(tcp).await?;
        let session = stream.get_ref().1;
        self.require_protocol(session)?;
        let key = session.peer_certificates().and_then(|keys| key_in(keys.first()?));
        Ok((key.ok_or_else(|| io::Error::other("it shows no key"))?, stream))
    }
}

fn key_in(der: &[u8]) -> Option<PublicKey> {
    der.strip_prefix(PUBLIC_PREFIX)?.try_into().ok()
}

struct Pinned {
    admits: Box<dyn Fn(&PublicKey) -> bool + Send + Sync>,
    provider: Arc<CryptoProvider>,
}

impl std::fmt::Debug for Pinned {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Pinned")
    }
}

type Verdict<T> = Result<T, rustls::Error>;

impl Pinned {
    fn check(&self, der: &[u8]) -> Verdict<()> {
        match key_in(der) {
            Some(key) if (self.admits)(&key) => Ok(()),
            _ => Err(CertificateError::ApplicationVerificationFailure.into()),
        }
    }
}

/// The methods that the two verifier traits have in common.
macro_rules! raw_key_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Verdict<HandshakeSignatureValid> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Verdict<HandshakeSignatureValid> {
            let key = SubjectPublicKeyInfoDer::from(&key[..]);
            let algorithms = &self.provider.signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key, signature, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }

    raw_key_signatures!();
}

impl ClientCertVerifier for Pinned {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Verdict<ClientCertVerified> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }

    raw_key_signatures!();
}
