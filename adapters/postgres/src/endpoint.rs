//! Where a site is, and how to open a socket to it.
//!
//! No error quotes the URL or its host: a mistyped URL can put a password in any part.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use socket2::{SockRef, TcpKeepalive};
use tiergate_adapters::{SqlError, SqlState, Stream};
use tiergate_config::{PostgresUrl, SslMode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio::time::timeout;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, TargetSessionAttrs};

use crate::tls::{Channel, Tls};

/// The settings that the proxy relies on, whatever the URL and the database say.
pub const PINNED: [(&str, &str); 4] = [
    ("client_encoding", "UTF8"),
    ("standard_conforming_strings", "on"),
    ("default_transaction_isolation", "read committed"),
    ("application_name", "tiergate"),
];

const NO_TLS: &str = "it does not offer TLS";
const DEFAULT_PORT: u16 = 5432;
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A peer that has vanished is noticed after about a minute.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(30);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_RETRIES: u32 = 3;

/// A site's checked URL.
#[derive(Clone)]
pub struct Endpoint {
    pub site: String,
    pub user: String,
    pub config: Config,
    /// Whether its data connections are for logical replication.
    pub replication: bool,
    host: Host,
    port: u16,
    mode: SslMode,
    /// Absent under `sslmode=disable`, and for a Unix socket.
    tls: Option<Arc<Tls>>,
}

/// How a connection was made, so that its cancel requests can go the same way.
pub struct Route {
    address: Address,
    tls: Option<Arc<Tls>>,
}

/// The very server that a connection reached, since a host name can stand for several.
#[derive(Clone)]
enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Endpoint {
    pub fn parse(site: &str, url: &str) -> Result<Self, SqlError> {
        let invalid = |why: &str| {
            let message = format!("the URL of site \"{site}\" {why}");
            SqlError::new(SqlState::INVALID_PARAMETER_VALUE, message).with_hint(
                "Write postgres://user:password@host:port/database, and percent-encode \
                 any of @ : / ? % in the password.",
            )
        };
        let url =
            PostgresUrl::parse(url).map_err(|_| invalid("is malformed, or has a bad option"))?;
        let config = url.config.clone();
        if config.get_target_session_attrs() != TargetSessionAttrs::Any {
            return Err(invalid("sets target_session_attrs, but a site is one server"));
        }
        let host = match (config.get_hosts(), config.get_hostaddrs()) {
            ([] | [_], [address]) => Host::Tcp(address.to_string()),
            ([Host::Tcp(name)], []) if name.is_empty() => return Err(invalid("names no host")),
            ([host], []) => host.clone(),
            ([], []) => return Err(invalid("names no host")),
            _ => return Err(invalid("names several hosts, but a site is one server")),
        };
        // A `port` option follows the one implied by the host part, and wins.
        let port = config.get_ports().last().copied().unwrap_or(DEFAULT_PORT);
        let user = config.get_user().filter(|user| !user.is_empty());
        let user = user.ok_or_else(|| invalid("names no user"))?.to_owned();
        let tls = match (&host, config.get_hosts()) {
            _ if url.mode == SslMode::Disable => None,
            (Host::Unix(_), _) => None,
            // With `hostaddr`, the certificate still names `host`.
            (_, [Host::Tcp(name)]) | (Host::Tcp(name), _) => Some(Tls::new(&url, name)),
        };
        let tls = tls.transpose().map_err(|cause| {
            let message = format!("TLS to site \"{site}\" cannot be set up: {cause}");
            SqlError::new(SqlState::INVALID_PARAMETER_VALUE, message)
                .with_hint("Check sslrootcert, sslcert and sslkey in its URL.")
        })?;
        let (mode, tls) = (url.mode, tls.map(Arc::new));
        Ok(Self { site: site.to_owned(), user, config, replication: false, host, port, mode, tls })
    }

    /// How long connecting and logging in may take, together.
    pub fn connect_timeout(&self) -> Duration {
        self.config.get_connect_timeout().copied().unwrap_or(DEFAULT_CONNECT_TIMEOUT)
    }

    /// Opens a channel and has `log_in` use it. If that fails under `allow` or `prefer`, it tries
    /// once more with the other choice of TLS, as libpq does. The caller bounds the wait.
    pub async fn connect<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        log_in: impl Fn(Channel) -> F,
    ) -> Result<(T, Route), Failure> {
        let (mut socket, address) = self.open().await?;
        let (mut first, mut second) = match (&self.tls, self.mode) {
            (None, _) => (None, None),
            (tls, SslMode::Allow) => (None, Some(tls.clone())),
            (tls, SslMode::Prefer) => (tls.clone(), Some(None)),
            (tls, _) => (tls.clone(), None),
        };
        if let Some(tls) = &first
            && !agrees(&mut socket, tls).await?
        {
            first = second.take().ok_or(NO_TLS)?;
        }
        let route = Route { address: address.clone(), tls: first };
        let failure = match async { log_in(route.secure(socket).await?).await }.await {
            Ok(value) => return Ok((value, route)),
            Err(failure) => failure,
        };
        let Some(tls) = second else { return Err(failure) };
        let route = Route { address, tls };
        match async { log_in(route.open().await?).await }.await {
            Ok(value) => Ok((value, route)),
            Err(again) => {
                let way = if route.tls.is_some() { "with" } else { "without" };
                Err(format!("{}; then, {way} TLS: {}", words(&failure), words(&again)).into())
            }
        }
    }

    async fn open(&self) -> io::Result<(Box<dyn Stream>, Address)> {
        let addresses: Vec<Address> = match &self.host {
            Host::Tcp(name) => {
                lookup_host((name.as_str(), self.port)).await?.map(Address::Tcp).collect()
            }
            Host::Unix(folder) => {
                vec![Address::Unix(folder.join(format!(".s.PGSQL.{}", self.port)))]
            }
        };
        // One silent address must not use up the time of the others.
        let share = self.connect_timeout() / addresses.len().clamp(1, 4) as u32;
        let mut failure = io::Error::other("its host has no address");
        for address in addresses {
            match timeout(share, address.open()).await {
                Ok(Ok(stream)) => return Ok((stream, address)),
                Ok(Err(cause)) => failure = cause,
                Err(_) => failure = io::ErrorKind::TimedOut.into(),
            }
        }
        Err(failure)
    }

    /// Runs `work`, turning its failure or its lateness into 08006.
    pub async fn bounded<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, SqlError> {
        let cause = match timeout(limit, work).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(cause)) => words(&cause),
            Err(_) => format!("no answer within {} s", limit.as_secs()),
        };
        Err(SqlError::unreachable(&self.site, cause))
    }
}

/// Why a site could not be used.
pub type Failure = Box<dyn Error + Send + Sync>;

/// A driver's error says only "db error"; its source has the server's words.
fn words(failure: &Failure) -> String {
    failure.source().map_or_else(|| failure.to_string(), ToString::to_string)
}

/// In any other encoding the server would shorten and fold names otherwise than the proxy does,
/// and so could run a statement on another table than the one that was checked.
pub fn check_encoding(name: &str) -> Result<(), Failure> {
    match name {
        "UTF8" | "SQL_ASCII" => Ok(()),
        _ => {
            Err(format!("its encoding {name} is not supported; restore it into a UTF8 database")
                .into())
        }
    }
}

/// Asks for TLS. It reads one byte and no more, so anything sent after it fails the handshake.
async fn agrees(socket: &mut Box<dyn Stream>, tls: &Tls) -> io::Result<bool> {
    if tls.direct {
        return Ok(true);
    }
    let mut request = BytesMut::new();
    frontend::ssl_request(&mut request);
    socket.write_all(&request).await?;
    match socket.read_u8().await? {
        b'S' => Ok(true),
        b'N' => Ok(false),
        _ => Err(io::Error::other("it does not answer as Postgres does")),
    }
}

impl Route {
    pub async fn open(&self) -> io::Result<Channel> {
        let mut socket = self.address.open().await?;
        if let Some(tls) = &self.tls
            && !agrees(&mut socket, tls).await?
        {
            return Err(io::Error::other(NO_TLS));
        }
        self.secure(socket).await
    }

    async fn secure(&self, socket: Box<dyn Stream>) -> io::Result<Channel> {
        match &self.tls {
            Some(tls) => tls.handshake(socket).await,
            None => Ok(Channel { stream: socket, binding: None }),
        }
    }
}

impl Address {
    async fn open(&self) -> io::Result<Box<dyn Stream>> {
        match self {
            Self::Tcp(address) => {
                let socket = TcpStream::connect(address).await?;
                socket.set_nodelay(true)?;
                let keepalive = TcpKeepalive::new()
                    .with_time(KEEPALIVE_IDLE)
                    .with_interval(KEEPALIVE_INTERVAL)
                    .with_retries(KEEPALIVE_RETRIES);
                SockRef::from(&socket).set_tcp_keepalive(&keepalive)?;
                Ok(Box::new(socket))
            }
            Self::Unix(path) => Ok(Box::new(UnixStream::connect(path).await?)),
        }
    }
}
