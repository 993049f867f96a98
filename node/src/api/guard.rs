//! Who may use the client port: TLS, bearer tokens, and a limit on connections.

use std::{
    convert::identity,
    io,
    path::Path,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
};

use futures::Stream;
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use subtle::{Choice, ConstantTimeEq};
use suprabft_crypto::{Hash, sha256};
use suprabft_files::{FileError, read_text};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tonic::{Request, Status, service::Interceptor};

use crate::{
    Error,
    config::Config,
    home::Home,
    listener::{Counted, Place, Places, handshaken},
};

#[derive(Clone)]
pub struct Guard {
    tls: Option<TlsAcceptor>,
    /// Only digests are kept, so that no log or dump can show a token.
    tokens: Option<Arc<[Hash]>>,
}

impl Guard {
    pub fn load(home: &Home, config: &Config) -> Result<Self, Error> {
        let files = config.client_tls_cert.as_ref().zip(config.client_tls_key.as_ref());
        let tls = files.map(|(chain, key)| acceptor(&home.0.join(chain), &home.0.join(key)));
        let tokens = config.client_tokens.as_ref().map(|path| read_tokens(&home.0.join(path)));
        Ok(Self { tls: tls.transpose()?, tokens: tokens.transpose()? })
    }

    pub fn connections(
        &self,
        listener: TcpListener,
        limit: u16,
    ) -> impl Stream<Item = io::Result<Counted<Weak<Place>>>> + use<> {
        let (tls, places) = (self.tls.clone(), Arc::new(Places::new(limit.into())));
        handshaken(listener, move |tcp, _| {
            let (tls, places) = (tls.clone(), places.clone());
            async move {
                match tls {
                    Some(tls) => places.admit(tls.accept(tcp).await.ok()?, identity),
                    None => places.admit(tcp, identity),
                }
            }
        })
    }

    fn lets_in(&self, request: &Request<()>) -> bool {
        let Some(tokens) = &self.tokens else { return true };
        let header = request.metadata().get("authorization").and_then(|value| value.to_str().ok());
        let bearer =
            header.and_then(|h| h.split_once(' ')).filter(|h| h.0.eq_ignore_ascii_case("bearer"));
        let offered = sha256(bearer.map_or("", |(_, token)| token.trim()).as_bytes());
        tokens.iter().fold(Choice::from(0), |any, token| any | token.ct_eq(&offered)).into()
    }
}

impl Interceptor for Guard {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        if !self.lets_in(&request) {
            return Err(Status::unauthenticated(
                "this replica needs a valid bearer token; ask its operator for one",
            ));
        }
        let place = request.extensions().get::<Weak<Place>>().and_then(Weak::upgrade);
        place.inspect(|place| place.earned.store(true, Relaxed));
        Ok(request)
    }
}

fn read_tokens(path: &Path) -> Result<Arc<[Hash]>, FileError> {
    let text = read_text(path)?;
    let tokens: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    let sound = |token: &&str| token.len() >= 16 && token.bytes().all(|b| b.is_ascii_graphic());
    if tokens.is_empty() || !tokens.iter().all(sound) {
        let rule = "each line must be one token of at least 16 ASCII characters, without spaces";
        return Err(FileError::new(path, rule));
    }
    Ok(tokens.iter().map(|token| sha256(token.as_bytes())).collect())
}

fn acceptor(chain_path: &Path, key_path: &Path) -> Result<TlsAcceptor, FileError> {
    let chain: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_text(chain_path)?.as_bytes()).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| FileError::new(chain_path, "it holds no PEM certificate"))?;
    let key = PrivateKeyDer::from_pem_slice(read_text(key_path)?.as_bytes())
        .map_err(|_| FileError::new(key_path, "it holds no PEM private key"))?;
    let mut config = ServerConfig::builder_with_provider(crate::net::provider().into())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| {
            FileError::new(key_path, format!("it does not fit the certificate: {error}"))
        })?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}
