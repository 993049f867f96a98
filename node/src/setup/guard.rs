//! Who may use the client port: its certificate and bearer tokens, which can be renewed as it runs.

use std::{path::Path, sync::Arc};

use axum::http::{HeaderMap, header::AUTHORIZATION};
use parking_lot::RwLock;
use subtle::ConstantTimeEq;
use suprabft_crypto::{Hash, sha256};
use suprabft_files::{FileError, read_text};
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;
use tonic::Status;

use super::certificate::Certificate;
use crate::{
    Error,
    setup::{config::Config, home::Home},
};

const SHORTEST_TOKEN: usize = 16;
/// After a token, on its line.
const READ_ONLY: &str = "read-only";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Full,
    /// It can add nothing to the chain.
    ReadOnly,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Token {
    /// Only this is kept, so that no log or dump can show a token.
    digest: Hash,
    pub access: Access,
}

/// Whether it has TLS, and whether it has tokens, is settled at the start.
pub struct Guard {
    tls: Option<RwLock<Certificate>>,
    tokens: Option<watch::Sender<Arc<[Token]>>>,
}

impl Guard {
    pub fn load(home: &Home, config: &Config) -> Result<Self, Error> {
        Ok(Self {
            tls: load_certificate(home, config)?.map(RwLock::new),
            tokens: load_tokens(home, config)?.map(watch::Sender::new),
        })
    }

    /// Connections that are open keep the certificate that they began with.
    pub fn renew_certificate(&self, home: &Home, config: &Config) -> Result<(), Error> {
        if let Some(tls) = &self.tls
            && let Some(renewed) = load_certificate(home, config)?
        {
            if renewed.has_expired() && !self.certificate_has_expired() {
                return Err(Error::Setup("client_tls_cert: the new one has expired".into()));
            }
            *tls.write() = renewed;
        }
        Ok(())
    }

    pub fn certificate_has_expired(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.read().has_expired())
    }

    pub fn renew_tokens(&self, home: &Home, config: &Config) -> Result<(), Error> {
        if let Some(tokens) = &self.tokens
            && let Some(renewed) = load_tokens(home, config)?
        {
            tokens.send_replace(renewed);
        }
        Ok(())
    }

    pub fn tls(&self) -> Option<TlsAcceptor> {
        self.tls.as_ref().map(|tls| tls.read().acceptor.clone())
    }

    pub fn has_tokens(&self) -> bool {
        self.tokens.is_some()
    }

    /// Lets a call in, and returns its token if it needed one.
    pub fn authorise(&self, headers: &HeaderMap) -> Result<Option<Token>, Status> {
        let Some(tokens) = &self.tokens else { return Ok(None) };
        let offered = sha256(bearer_token(headers).unwrap_or_default().as_bytes());
        let mut found = None;
        for token in tokens.borrow().iter() {
            if token.digest.ct_eq(&offered).into() {
                found = Some(*token);
            }
        }
        if found.is_some() {
            return Ok(found);
        }
        Err(Status::unauthenticated(
            "this replica needs a valid bearer token; ask its operator for one",
        ))
    }

    /// Waits until the valid tokens are such that `is_revoked` holds.
    pub async fn revocation(&self, is_revoked: impl Fn(&[Token]) -> bool) {
        match &self.tokens {
            Some(tokens) => _ = tokens.subscribe().wait_for(|valid| is_revoked(valid)).await,
            None => std::future::pending().await,
        }
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

fn load_certificate(home: &Home, config: &Config) -> Result<Option<Certificate>, FileError> {
    let (Some(chain), Some(key)) = (&config.client_tls_cert, &config.client_tls_key) else {
        return Ok(None);
    };
    Certificate::read(&home.0.join(chain), &home.0.join(key)).map(Some)
}

fn load_tokens(home: &Home, config: &Config) -> Result<Option<Arc<[Token]>>, FileError> {
    config.client_tokens.as_ref().map(|path| read_tokens(&home.0.join(path))).transpose()
}

fn read_tokens(path: &Path) -> Result<Arc<[Token]>, FileError> {
    let text = read_text(path)?;
    let lines: Vec<_> = text.lines().map(str::trim).filter(|line| !is_comment(line)).collect();
    if lines.iter().any(|line| line.starts_with('#')) {
        let path = path.display();
        tracing::warn!("{path} has a token that begins with #; a comment needs a space after that");
    }
    let tokens: Option<Arc<[Token]>> = lines.into_iter().map(parse_token).collect();
    let Some(tokens) = tokens.filter(|tokens| !tokens.is_empty()) else {
        let rule = "each line must be one token of at least 16 ASCII characters, without spaces, \
            and then perhaps the word read-only";
        return Err(FileError::new(path, rule));
    };
    let is_rival = |a: &Token, b: &Token| a.digest == b.digest && a.access != b.access;
    if tokens.iter().any(|a| tokens.iter().any(|b| is_rival(a, b))) {
        return Err(FileError::new(path, "it has one token both with and without read-only"));
    }
    Ok(tokens)
}

fn parse_token(line: &str) -> Option<Token> {
    let (token, access) = match line.split_once(char::is_whitespace) {
        None => (line, Access::Full),
        Some((token, rest)) if rest.trim().eq_ignore_ascii_case(READ_ONLY) => {
            (token, Access::ReadOnly)
        }
        Some(_) => return None,
    };
    let is_sound =
        token.len() >= SHORTEST_TOKEN && token.bytes().all(|byte| byte.is_ascii_graphic());
    is_sound.then(|| Token { digest: sha256(token.as_bytes()), access })
}

/// Also for a blank line. A token may begin with `#` too, so a comment has a space after that.
fn is_comment(line: &str) -> bool {
    let text = line.trim_start_matches('#');
    text.is_empty() || line.starts_with('#') && text.starts_with(char::is_whitespace)
}
