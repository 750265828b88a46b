//! HTTPS, with the certificate of `server.tls`.

use std::fmt;
use std::sync::Arc;

use tiergate_config::ServerTls;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::server::{ClientHello, ResolvesServerCert};
use tokio_rustls::rustls::sign::CertifiedKey;

use crate::proxy::Live;

/// Gives the certificate in force, so that a reload renews it.
struct Certificate {
    first: ServerTls,
    live: Live,
}

pub fn acceptor(first: ServerTls, live: Live) -> TlsAcceptor {
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, as docs/tls.md says")]
    let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .expect("ring has cipher suites for the default versions")
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(Certificate { first, live }));
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Arc::new(config).into()
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let proxy = self.live.get();
        let current = proxy.as_ref().and_then(|proxy| proxy.config.server.tls.as_ref());
        Some(current.unwrap_or(&self.first).identity.clone())
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Certificate")
    }
}
