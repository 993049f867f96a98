//! The client port's certificate and key, in whichever form the usual tools have left them.

use std::{path::Path, sync::Arc};

use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SigningKey, SingleCertAndKey},
};
use suprabft_files::{FileError, read_bytes, read_pem};
use suprabft_net::tls::provider;
use tokio_rustls::TlsAcceptor;
use x509_parser::{parse_x509_certificate, time::ASN1Time};

/// The first byte of any certificate or key in DER.
const DER_SEQUENCE: u8 = 0x30;

#[derive(Clone)]
pub struct Certificate {
    /// For TLS 1.2 and 1.3.
    pub acceptor: TlsAcceptor,
    expires: ASN1Time,
}

impl Certificate {
    /// The two paths may be of one PEM file that holds both.
    pub fn read(chain_path: &Path, key_path: &Path) -> Result<Self, FileError> {
        let chain = read_chain(chain_path)?;
        let key = read_key(key_path)?;
        let public = key.public_key().map(|public| public.to_vec()).unwrap_or_default();
        // The leaf may stand anywhere, and a renewal may have been added to the one before it.
        let (leaves, issuers): (Vec<_>, Vec<_>) =
            chain.into_iter().partition(|link| link.public_key == public);
        let Some(leaf) = leaves.into_iter().max_by_key(|leaf| leaf.expires) else {
            let problem = format!("it does not fit the certificate in {}", chain_path.display());
            return Err(FileError::new(key_path, problem));
        };
        let expires = leaf.expires;
        let chain = [leaf].into_iter().chain(issuers).map(|link| link.der).collect();

        let identity = SingleCertAndKey::from(CertifiedKey::new(chain, key));
        let mut config = ServerConfig::builder_with_provider(provider().into())
            .with_safe_default_protocol_versions()
            .expect("the provider has suites for both versions")
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(identity));
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Self { acceptor: Arc::new(config).into(), expires })
    }

    pub fn has_expired(&self) -> bool {
        self.expires < ASN1Time::now()
    }
}

enum Encoded {
    Pem(String),
    Der(Vec<u8>),
}

fn read(path: &Path) -> Result<Encoded, FileError> {
    let not_text = match read_pem(path) {
        Ok(text) => return Ok(Encoded::Pem(text)),
        Err(error) => error,
    };
    match read_bytes(path)? {
        der if is_pkcs12(&der) => Err(FileError::new(
            path,
            "it is PKCS #12; unpack it with `openssl pkcs12 -nodes -in FILE -out PEM`",
        )),
        der if der.first() == Some(&DER_SEQUENCE) => Ok(Encoded::Der(der)),
        _ => Err(not_text),
    }
}

/// After the four bytes that open it, such a file gives its version as the integer 3.
fn is_pkcs12(der: &[u8]) -> bool {
    der.get(4..7) == Some(&[0x02, 0x01, 0x03])
}

/// One certificate of a chain.
struct Link {
    der: CertificateDer<'static>,
    public_key: Vec<u8>,
    expires: ASN1Time,
}

fn read_chain(path: &Path) -> Result<Vec<Link>, FileError> {
    let all = match read(path)? {
        Encoded::Der(der) => der,
        Encoded::Pem(text) => {
            let blocks = CertificateDer::pem_slice_iter(text.as_bytes());
            let blocks: Vec<_> = blocks.collect::<Result<_, _>>().unwrap_or_default();
            blocks.iter().flat_map(|der| der.iter().copied()).collect()
        }
    };
    if all.is_empty() {
        return Err(FileError::new(path, "it holds no PEM certificate"));
    }
    let mut chain = Vec::new();
    let mut unread = &all[..];
    while !unread.is_empty() {
        let Ok((rest, certificate)) = parse_x509_certificate(unread) else {
            let number = chain.len() + 1;
            let problem = format!("its entry {number} is cut short, or is no X.509 certificate");
            return Err(FileError::new(path, problem));
        };
        chain.push(Link {
            der: unread[..unread.len() - rest.len()].to_vec().into(),
            public_key: certificate.public_key().raw.to_vec(),
            expires: certificate.validity().not_after,
        });
        unread = rest;
    }
    Ok(chain)
}

fn read_key(path: &Path) -> Result<Arc<dyn SigningKey>, FileError> {
    let key = match read(path)? {
        Encoded::Der(der) => PrivateKeyDer::try_from(der).ok(),
        Encoded::Pem(text) if text.contains("ENCRYPTED") => {
            let problem = "it has a passphrase; remove that with `openssl pkey -in KEY -out PLAIN`";
            return Err(FileError::new(path, problem));
        }
        Encoded::Pem(text) => PrivateKeyDer::from_pem_slice(text.as_bytes()).ok(),
    };
    let key = key.ok_or_else(|| FileError::new(path, "it holds no PEM private key"))?;
    provider().key_provider.load_private_key(key).map_err(|_| {
        let kinds = "the key must be RSA of 2048 to 4096 bits, Ed25519, or P-256 or P-384 with \
                     the curve's name and the public key in it";
        FileError::new(path, kinds)
    })
}
