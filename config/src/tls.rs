//! `server.tls`, and the reading of certificates and keys. No error shows what a file holds.

use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::crypto::ring::sign::any_supported_type;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::CertifiedKey;
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

use crate::reader::Section;
use crate::settings::path;

/// What the proxy shows to clients that ask for TLS.
#[derive(Clone, Debug)]
pub struct ServerTls {
    pub identity: Arc<CertifiedKey>,
    /// Whether logins over plain TCP are refused.
    pub require: bool,
}

impl ServerTls {
    pub(crate) fn read(mut section: Section, folder: &Path) -> Option<Self> {
        let chain = section
            .require("cert", "\"server.crt\"")
            .and_then(|item| item.parse(|text| read_certificates(&path(text, folder)?)));
        let key = section.require("key", "\"server.key\"");
        let require = section.get_or("require", false, |item| item.flag());
        section.finish();
        let (chain, key) = (chain?, key?);
        let identity = key.parse(|text| read_identity(chain, &path(text, folder)?))?;
        Some(Self { identity, require })
    }
}

fn read_file(file: &Path) -> Result<Vec<u8>, String> {
    std::fs::read(file).map_err(|cause| format!("cannot read {}: {cause}", file.display()))
}

/// The certificates of a PEM file, of which there is at least one.
pub fn read_certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let all = CertificateDer::pem_slice_iter(&read_file(file)?).collect::<Result<Vec<_>, _>>();
    all.ok()
        .filter(|all| !all.is_empty())
        .ok_or_else(|| format!("{} holds no certificate in PEM form", file.display()))
}

/// Joins a chain to the private key of its first certificate.
pub fn read_identity(
    chain: Vec<CertificateDer<'static>>,
    key_file: &Path,
) -> Result<Arc<CertifiedKey>, String> {
    let name = key_file.display();
    let key = PrivateKeyDer::from_pem_slice(&read_file(key_file)?)
        .map_err(|_| format!("{name} holds no unencrypted private key in PEM form"))?;
    let key = any_supported_type(&key).map_err(|_| {
        format!("{name} is not an RSA (2048 to 4096 bits), P-256, P-384 or Ed25519 key")
    })?;
    // Compared here because rustls cannot read the version 1 certificates that openssl often makes.
    let certified = chain.first().and_then(|first| {
        Certificate::from_der(first).ok()?.tbs_certificate().subject_public_key_info().to_der().ok()
    });
    let certified = certified.ok_or_else(|| format!("the certificate for {name} is malformed"))?;
    if key.public_key().is_none_or(|public| *public != *certified) {
        return Err(format!("{name} is not the key of the first certificate in the chain"));
    }
    Ok(Arc::new(CertifiedKey::new(chain, key)))
}
