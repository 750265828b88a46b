//! TLS to a site: the handshake, and the channel binding that ties a SCRAM login to it.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::io;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use ring::digest;
use tiergate_adapters::Stream;
use tiergate_config::{PostgresUrl, Roots, SslMode, read_certificates, read_identity};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::config::SslNegotiation;
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::client::Resumption;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::sign::SingleCertAndKey;
use x509_cert::Certificate;
use x509_cert::der::Decode;

use crate::trust::Trust;

const PROTOCOL: &[u8] = b"postgresql";

/// Where Debian, Red Hat, SUSE, and Alpine and macOS keep their authorities.
const SYSTEM_ROOTS: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

pub struct Tls {
    connector: TlsConnector,
    name: Option<ServerName<'static>>,
    /// Whether the handshake begins with no request for it.
    pub direct: bool,
}

/// A socket that is ready for a startup message.
pub struct Channel {
    pub stream: Box<dyn Stream>,
    /// The hash of the server's certificate, if there is one and its algorithm defines a hash.
    pub binding: Option<Vec<u8>>,
}

impl Tls {
    /// Reads the files that the URL names.
    pub fn new(url: &PostgresUrl, host: &str) -> Result<Self, String> {
        let roots = match &url.roots {
            None => None,
            Some(Roots::File(file)) => Some(read_certificates(file)?),
            Some(Roots::System) => Some(read_certificates(&system_roots()?)?),
        };
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, as docs/tls.md says")]
        let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
        let checked_host = (url.mode == SslMode::VerifyFull).then(|| host.to_owned());
        let trust = Trust::new(roots, checked_host, provider.signature_verification_algorithms);
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|cause| cause.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(trust));
        let mut config = match &url.identity {
            Some((certificate, key)) => {
                let identity = read_identity(read_certificates(certificate)?, key)?;
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![PROTOCOL.to_vec()];
        config.resumption = Resumption::disabled();
        Ok(Self {
            connector: Arc::new(config).into(),
            name: ServerName::try_from(host.to_owned()).ok(),
            direct: url.config.get_ssl_negotiation() == SslNegotiation::Direct,
        })
    }

    pub async fn handshake(&self, socket: Box<dyn Stream>) -> io::Result<Channel> {
        // The name is only announced, and an address never is. `Trust` does the checking.
        let unannounced = || std::net::IpAddr::from([0; 4]).into();
        let name = self.name.clone().unwrap_or_else(unannounced);
        let stream = self.connector.connect(name, socket).await;
        let stream = stream.map_err(|cause| io::Error::other(format!("TLS failed: {cause}")))?;
        let session = stream.get_ref().1;
        if self.direct && session.alpn_protocol() != Some(PROTOCOL) {
            return Err(io::Error::other("it does not take sslnegotiation=direct"));
        }
        let binding = session.peer_certificates().and_then(|chain| end_point(chain.first()?));
        Ok(Channel { stream: Box::new(stream), binding })
    }
}

fn system_roots() -> Result<PathBuf, &'static str> {
    let usual = || SYSTEM_ROOTS.iter().map(PathBuf::from).find(|file| file.is_file());
    let file = std::env::var_os("SSL_CERT_FILE").map(PathBuf::from).or_else(usual);
    file.ok_or("this system's authorities were not found; set SSL_CERT_FILE")
}

/// RFC 5929's `tls-server-end-point`, for certificates signed with RSA or ECDSA.
fn end_point(certificate: &[u8]) -> Option<Vec<u8>> {
    let signature = Certificate::from_der(certificate).ok()?.signature_algorithm().oid;
    let hash = match signature.to_string().strip_prefix("1.2.840.")? {
        "113549.1.1.5" | "113549.1.1.11" | "10045.4.1" | "10045.4.3.2" => &digest::SHA256,
        "113549.1.1.12" | "10045.4.3.3" => &digest::SHA384,
        "113549.1.1.13" | "10045.4.3.4" => &digest::SHA512,
        _ => return None,
    };
    Some(digest::digest(hash, certificate).as_ref().to_vec())
}

/// Stands in for tokio-postgres's handshake, which is the only way to give it a channel binding.
pub struct Negotiated;

impl TlsConnect<Channel> for Negotiated {
    type Stream = Channel;
    type Error = Infallible;
    type Future = Ready<Result<Channel, Infallible>>;

    fn connect(self, channel: Channel) -> Self::Future {
        ready(Ok(channel))
    }
}

impl TlsStream for Channel {
    fn channel_binding(&self) -> ChannelBinding {
        self.binding.clone().map_or_else(ChannelBinding::none, ChannelBinding::tls_server_end_point)
    }
}

impl AsyncRead for Channel {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Channel {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
