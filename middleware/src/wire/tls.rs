//! TLS to clients. They are not asked for certificates: SCRAM says who they are.

use std::sync::Arc;

use anyhow::Context;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pgwire::api::auth::sasl::scram::ScramServerAuth;
use tiergate_config::{Config, ServerTls};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::server::NoServerSessionStorage;
use tokio_rustls::rustls::sign::SingleCertAndKey;

/// The ALPN name, which a handshake that begins unannounced must give.
pub const PROTOCOL: &[u8] = b"postgresql";

pub struct Tls {
    pub(super) acceptor: TlsAcceptor,
    /// Binds a login to the certificate.
    pub(super) scram: ScramServerAuth,
    pub(super) required: bool,
}

/// Where a client's connection stands with TLS.
pub enum Encryption {
    /// None is set up, or this is a Unix socket.
    Unavailable,
    Offered(Arc<Tls>),
    Active(Arc<Tls>),
}

impl Tls {
    pub fn of(config: &Config) -> anyhow::Result<Option<Arc<Self>>> {
        config.server.tls.as_ref().map(Self::new).transpose().context("server.tls")
    }

    pub fn new(settings: &ServerTls) -> anyhow::Result<Arc<Self>> {
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, as docs/tls.md says")]
        let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(settings.identity.clone())));
        config.alpn_protocols = vec![PROTOCOL.to_vec()];
        // Postgres resumes no sessions, and a driver may take a late ticket for a waiting message.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        let certificate = STANDARD.encode(settings.identity.end_entity_cert()?);
        let pem =
            format!("-----BEGIN CERTIFICATE-----\n{certificate}\n-----END CERTIFICATE-----\n");
        let mut scram = ScramServerAuth::new();
        scram.configure_certificate(pem.as_bytes())?;
        Ok(Arc::new(Self { acceptor: Arc::new(config).into(), scram, required: settings.require }))
    }
}
