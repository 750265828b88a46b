//! Logs a data connection in, cancels its statements, and ends it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::BytesMut;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{
    ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256,
};
use postgres_protocol::message::frontend;
use tiergate_adapters::frame::{self, Reader, backend};
use tiergate_adapters::{Backend, Connection, SqlError, Stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_postgres::config::ChannelBinding as Binding;

use crate::control::Control;
use crate::endpoint::{Endpoint, Failure, PINNED, Route};
use crate::marks::{Holder, Mark, end_backend};
use crate::roles::{Defaults, LabelRole, POLICIES_FIRST};
use crate::tls::Channel;

const LARGEST_MESSAGE: usize = 64 * 1024;
const CANCEL_TIMEOUT: Duration = Duration::from_secs(5);

const AUTHENTICATED: i32 = 0;
const CLEARTEXT_PASSWORD: i32 = 3;
const MD5_PASSWORD: i32 = 5;
const SASL: i32 = 10;
const SASL_CONTINUE: i32 = 11;
const SASL_FINAL: i32 = 12;

/// Logs in as `role`, or else as the site's login. Fails if `holder` is given and no longer has the
/// lease.
pub async fn connect(
    endpoint: &Endpoint,
    control: Arc<Control>,
    holder: Option<Holder>,
    role: Option<(&LabelRole, &Defaults)>,
) -> Result<Connection, SqlError> {
    let work = async {
        let log_in = |Channel { stream, binding }| async move {
            let mut login = Login { endpoint, role, stream, out: BytesMut::new() };
            login.start().await?;
            login.authenticate(binding).await?;
            Ok(login)
        };
        let (mut login, route) = endpoint.connect(log_in).await?;
        let (process, secret) = login.wait_until_ready().await?;
        let mark = Mark::new(holder);
        let seen = login.mark(mark).await?;
        let backend = Arc::new(Process { route, process, secret, mark, seen, control });
        Ok(Connection { stream: login.stream, backend })
    };
    endpoint.bounded(endpoint.connect_timeout(), work).await
}

struct Login<'a> {
    endpoint: &'a Endpoint,
    role: Option<(&'a LabelRole, &'a Defaults)>,
    stream: Box<dyn Stream>,
    out: BytesMut,
}

impl<'a> Login<'a> {
    async fn start(&mut self) -> io::Result<()> {
        let config = &self.endpoint.config;
        let defaults = self.role.map(|(_, defaults)| defaults);
        let inherited = defaults.map_or("", |defaults| &defaults.options);
        let options = format!("{inherited} {}", config.get_options().unwrap_or_default());
        // The server applies plain parameters after `options`, so the pinned ones win.
        let parameters = [("user", self.user())]
            .into_iter()
            .chain([("database", config.get_dbname().unwrap_or(&self.endpoint.user))])
            .chain((options != " ").then_some(("options", options.as_str())))
            .chain(defaults.map(|defaults| ("search_path", defaults.search_path.as_str())))
            .chain(defaults.filter(|it| it.policies_first).map(|_| POLICIES_FIRST))
            .chain(self.endpoint.replication.then_some(("replication", "database")))
            .chain(PINNED);
        frontend::startup_message(parameters, &mut self.out)?;
        self.send().await
    }

    async fn authenticate(&mut self, binding: Option<Vec<u8>>) -> Result<(), Failure> {
        let (request, data) = self.receive_request().await?;
        let offers = |mechanism: &str| {
            request == SASL
                && data.split(|&byte| byte == 0).any(|name| name == mechanism.as_bytes())
        };
        let wanted = self.endpoint.config.get_channel_binding();
        let binding = binding.filter(|_| wanted != Binding::Disable);
        match request {
            SASL if let Some(hash) = &binding
                && offers(SCRAM_SHA_256_PLUS) =>
            {
                let binding = ChannelBinding::tls_server_end_point(hash.clone());
                self.scram(SCRAM_SHA_256_PLUS, binding).await?;
            }
            _ if wanted == Binding::Require => return Err("it did not use channel binding".into()),
            AUTHENTICATED => return Ok(()),
            CLEARTEXT_PASSWORD => {
                frontend::password_message(self.password()?, &mut self.out)?;
                self.send().await?;
            }
            MD5_PASSWORD => {
                let user = self.user().as_bytes();
                let hash = md5_hash(user, self.password()?, data.as_slice().try_into()?);
                frontend::password_message(hash.as_bytes(), &mut self.out)?;
                self.send().await?;
            }
            // Saying that binding was possible lets the server notice that its offer was removed.
            SASL if offers(SCRAM_SHA_256) && binding.is_some() => {
                self.scram(SCRAM_SHA_256, ChannelBinding::unrequested()).await?;
            }
            SASL if offers(SCRAM_SHA_256) => {
                self.scram(SCRAM_SHA_256, ChannelBinding::unsupported()).await?;
            }
            _ => return Err("it asks for a login method other than a password".into()),
        }
        self.expect(AUTHENTICATED).await.map(drop)
    }

    async fn scram(&mut self, mechanism: &str, binding: ChannelBinding) -> Result<(), Failure> {
        let mut scram = ScramSha256::new(self.password()?, binding);
        frontend::sasl_initial_response(mechanism, scram.message(), &mut self.out)?;
        self.send().await?;
        let challenge = self.expect(SASL_CONTINUE).await?;
        // Stretching the password takes milliseconds, which other sessions should not wait for.
        let stretch = move || scram.update(&challenge).map(|()| scram);
        let mut scram = tokio::task::spawn_blocking(stretch).await??;
        frontend::sasl_response(scram.message(), &mut self.out)?;
        self.send().await?;
        Ok(scram.finish(&self.expect(SASL_FINAL).await?)?)
    }

    /// Returns the backend's process id and cancel key.
    async fn wait_until_ready(&mut self) -> Result<(i32, i32), Failure> {
        let mut key = None;
        loop {
            let (tag, body) = self.receive().await?;
            let mut body = Reader(&body);
            match tag {
                b'K' => key = Some((body.i32()?, body.i32()?)),
                b'S' => {
                    let (name, value) = (body.raw_text()?, body.raw_text()?);
                    // A pooler in between may drop startup parameters.
                    if (name == b"standard_conforming_strings" && value != b"on")
                        || (name == b"client_encoding" && value != b"UTF8")
                    {
                        return Err("it ignored the settings that Tiergate asked for".into());
                    }
                }
                b'Z' => return key.ok_or_else(|| "it sent no cancel key".into()),
                _ => return Err(not_postgres()),
            }
        }
    }

    /// Returns the server's time.
    async fn mark(&mut self, mark: Mark) -> Result<f64, Failure> {
        frontend::query(&mark.first_query(), &mut self.out)?;
        self.send().await?;
        let mut time = None;
        loop {
            match self.receive().await? {
                (b'D', row) => {
                    let text = backend::read_row(&row)?.first().copied().flatten();
                    time = Some(str::from_utf8(text.ok_or_else(not_postgres)?)?.parse()?);
                }
                (b'Z', _) => {
                    return time.ok_or_else(|| "this proxy has lost its lease there".into());
                }
                _ => {}
            }
        }
    }

    fn user(&self) -> &'a str {
        self.role.map_or(&self.endpoint.user, |(role, _)| &role.name)
    }

    fn password(&self) -> Result<&'a [u8], Failure> {
        let password = match self.role {
            Some((role, _)) => role.password.as_deref().map(str::as_bytes),
            None => self.endpoint.config.get_password(),
        };
        password.ok_or_else(|| "it asks for a password, and the URL has none".into())
    }

    async fn send(&mut self) -> io::Result<()> {
        self.stream.write_all_buf(&mut self.out).await?;
        self.stream.flush().await
    }

    async fn expect(&mut self, wanted: i32) -> Result<Vec<u8>, Failure> {
        let (request, data) = self.receive_request().await?;
        if request == wanted { Ok(data) } else { Err(not_postgres()) }
    }

    async fn receive_request(&mut self) -> Result<(i32, Vec<u8>), Failure> {
        let (b'R', body) = self.receive().await? else { return Err(not_postgres()) };
        let mut body = Reader(&body);
        Ok((body.i32()?, body.0.to_vec()))
    }

    /// Reads no further than the message's end, since the socket is handed over with no buffer.
    async fn receive(&mut self) -> Result<(u8, Vec<u8>), Failure> {
        loop {
            let mut header = [0; frame::HEADER];
            self.stream.read_exact(&mut header).await?;
            let Ok(Some((tag, size @ ..=LARGEST_MESSAGE))) = frame::header(&header) else {
                return Err(not_postgres());
            };
            let mut body = vec![0; size - frame::HEADER];
            self.stream.read_exact(&mut body).await?;
            match tag {
                b'E' => return Err(backend::read_report(&body).1.into()),
                b'N' => {}
                _ => return Ok((tag, body)),
            }
        }
    }
}

fn not_postgres() -> Failure {
    "it does not answer as Postgres does".into()
}

/// A server process.
struct Process {
    route: Route,
    process: i32,
    secret: i32,
    mark: Mark,
    /// When it logged in, in seconds by the server's clock.
    seen: f64,
    control: Arc<Control>,
}

#[async_trait]
impl Backend for Process {
    fn id(&self) -> i32 {
        self.process
    }

    async fn cancel(&self) -> io::Result<()> {
        let work = async {
            let mut request = BytesMut::new();
            frontend::cancel_request(self.process, self.secret, &mut request);
            let mut stream = self.route.open().await?.stream;
            stream.write_all(&request).await?;
            stream.flush().await?;
            // The server closes this socket only after it has signalled the backend.
            match stream.read(&mut [0]).await {
                Ok(0) => Ok(()),
                Ok(_) => Err(io::Error::other("the site refused the cancel request")),
                // It closed without ending TLS first.
                Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
                Err(cause) => Err(cause),
            }
        };
        tokio::time::timeout(CANCEL_TIMEOUT, work).await?
    }

    fn state_query(&self, discard: bool) -> Option<String> {
        Some(self.mark.state_query(discard))
    }

    fn guard_query(&self) -> Option<String> {
        Some(self.mark.guard_query())
    }

    async fn end(&self) -> Result<(), SqlError> {
        self.control.end(&end_backend(self.process, self.seen)).await
    }
}
