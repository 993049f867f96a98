//! The client port's certificate and key, in whichever form the usual tools have left them.

use std::{path::Path, sync::Arc};

use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SigningKey, SingleCertAndKey},
};
use suprabft_files::{FileError, read_bytes, read_text};
use tokio_rustls::TlsAcceptor;

use crate::net::provider;

/// The first byte of any certificate or key in DER.
const DER_SEQUENCE: u8 = 0x30;

/// For TLS 1.2 and 1.3. The two paths may be of one file that holds both.
pub fn acceptor(chain_path: &Path, key_path: &Path) -> Result<TlsAcceptor, FileError> {
    let (mut chain, key) = (read_chain(chain_path)?, read_key(key_path)?);
    // Looking for the key's bytes finds the leaf of a chain in any order, and of any version.
    let public = key.public_key().map(|public| public.to_vec()).unwrap_or_default();
    let is_leaf = |certificate: &CertificateDer| {
        !public.is_empty() && certificate.windows(public.len()).any(|bytes| bytes == public)
    };
    let Some(leaf) = chain.iter().position(is_leaf) else {
        let problem = format!("it does not fit the certificate in {}", chain_path.display());
        return Err(FileError::new(key_path, problem));
    };
    chain[..=leaf].rotate_right(1);

    let identity = SingleCertAndKey::from(CertifiedKey::new(chain, key));
    let mut config = ServerConfig::builder_with_provider(provider().into())
        .with_safe_default_protocol_versions()
        .expect("the provider has suites for both versions")
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(identity));
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}

enum Encoded {
    Pem(String),
    Der(Vec<u8>),
}

fn read(path: &Path) -> Result<Encoded, FileError> {
    let not_text = match read_text(path) {
        Ok(text) => return Ok(Encoded::Pem(text)),
        Err(error) => error,
    };
    match read_bytes(path)? {
        der if der.first() == Some(&DER_SEQUENCE) => Ok(Encoded::Der(der)),
        _ => Err(not_text),
    }
}

fn read_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let chain = match read(path)? {
        Encoded::Der(der) if is_pkcs12(&der) => return Err(needs_unpacking(path)),
        Encoded::Der(der) => Ok(vec![der.into()]),
        Encoded::Pem(text) => CertificateDer::pem_slice_iter(text.as_bytes()).collect(),
    };
    match chain {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => Err(FileError::new(path, "it holds no PEM certificate")),
    }
}

fn read_key(path: &Path) -> Result<Arc<dyn SigningKey>, FileError> {
    let key = match read(path)? {
        Encoded::Der(der) if is_pkcs12(&der) => return Err(needs_unpacking(path)),
        Encoded::Der(der) => PrivateKeyDer::try_from(der).ok(),
        Encoded::Pem(text) if text.contains("ENCRYPTED") => {
            let problem = "it has a passphrase; remove that with `openssl pkey -in KEY -out PLAIN`";
            return Err(FileError::new(path, problem));
        }
        Encoded::Pem(text) => PrivateKeyDer::from_pem_slice(text.as_bytes()).ok(),
    };
    let key = key.ok_or_else(|| FileError::new(path, "it holds no PEM private key"))?;
    provider().key_provider.load_private_key(key).map_err(|_| {
        FileError::new(path, "the key must be RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519")
    })
}

/// After the four bytes that open it, such a file gives its version as the integer 3.
fn is_pkcs12(der: &[u8]) -> bool {
    der.get(4..7) == Some(&[0x02, 0x01, 0x03])
}

fn needs_unpacking(path: &Path) -> FileError {
    FileError::new(path, "it is PKCS #12; unpack it with `openssl pkcs12 -nodes -in FILE -out PEM`")
}
