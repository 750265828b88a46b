//! `/metrics`, `/health` and the status page.
//!
//! A connection carries one request, and has a time limit for all of it.

mod html;
mod login;
mod page;
mod tls;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::TokioIo;
use tiergate_adapters::Stream;
use tiergate_config::Config;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::metrics::{Survey, prometheus};
use crate::proxy::{Live, Proxy};

/// One more than this closes the oldest, so connections that say nothing cannot shut others out.
const CONNECTIONS: usize = 128;

/// For the whole of a connection.
const TIME_LIMIT: Duration = Duration::from_secs(15);

/// The bytes of a request's line and headers.
const LARGEST_HEAD: usize = 16 << 10;

/// How many requests may be checking a password or being answered at once.
const WORKERS: usize = 2;

const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

type Response = hyper::Response<Full<Bytes>>;

pub struct Http {
    listener: TcpListener,
    address: SocketAddr,
    tls: Option<tiergate_config::ServerTls>,
}

struct Service {
    live: Live,
    tls: Option<TlsAcceptor>,
    workers: Arc<Semaphore>,
}

impl Http {
    /// Listens on `server.http`, if that is set.
    pub async fn bind(config: &Config) -> anyhow::Result<Option<Self>> {
        let Some(wanted) = &config.server.http else { return Ok(None) };
        let listener = TcpListener::bind(wanted)
            .await
            .with_context(|| format!("server.http: cannot listen on {wanted}"))?;
        Ok(Some(Self { address: listener.local_addr()?, listener, tls: config.server.tls.clone() }))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves for ever. `live` holds no proxy while this is a standby, or is starting.
    pub async fn run(self, live: Live) {
        let tls = self.tls.map(|first| tls::acceptor(first, live.clone()));
        let service = Arc::new(Service { live, tls, workers: Arc::new(Semaphore::new(WORKERS)) });
        let (mut tasks, mut open) = (JoinSet::new(), VecDeque::<AbortHandle>::new());
        loop {
            let Ok((socket, peer)) = self.listener.accept().await else {
                tokio::time::sleep(ACCEPT_BACKOFF).await;
                continue;
            };
            while tasks.try_join_next().is_some() {}
            open.retain(|task| !task.is_finished());
            if open.len() >= CONNECTIONS {
                open.pop_front().inspect(AbortHandle::abort);
            }
            open.push_back(tasks.spawn(timeout(TIME_LIMIT, service.clone().serve(socket, peer))));
        }
    }
}

impl Service {
    async fn serve(self: Arc<Self>, socket: TcpStream, peer: SocketAddr) {
        let stream: Box<dyn Stream> = match &self.tls {
            Some(tls) => match tls.accept(socket).await {
                Ok(stream) => Box::new(stream),
                Err(_) => return,
            },
            None => Box::new(socket),
        };
        let answer = |request| async { Ok::<_, Infallible>(self.answer(request, peer).await) };
        let mut http = http1::Builder::new();
        http.keep_alive(false).half_close(true).max_buf_size(LARGEST_HEAD);
        // An error here is the client's, and hyper has told it so.
        let _ = http.serve_connection(TokioIo::new(stream), service_fn(answer)).await;
    }

    async fn answer(&self, request: Request<Incoming>, peer: SocketAddr) -> Response {
        let render = match request.uri().path() {
            "/" => Some(status_page as fn(&Survey<'_>, &str) -> Response),
            "/metrics" => Some(metrics as _),
            "/health" => None,
            _ => return plain(StatusCode::NOT_FOUND, "Try /, /metrics or /health."),
        };
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            let response = plain(StatusCode::METHOD_NOT_ALLOWED, "Use GET.");
            return with(response, header::ALLOW, "GET, HEAD");
        }
        let unavailable = || plain(StatusCode::SERVICE_UNAVAILABLE, "not serving");
        let render = match (self.live.get(), render) {
            (None, _) => return unavailable(),
            (Some(_), None) => return plain(StatusCode::OK, "serving"),
            (Some(_), Some(render)) => render,
        };
        let Some(credentials) = login::Credentials::read(request.headers()) else {
            return challenge();
        };
        // The permit goes with the work, which outlives a connection that is closed meanwhile.
        let permit = self.workers.clone().acquire_owned().await;
        let Some(proxy) = self.live.get() else { return unavailable() };
        let work = move || {
            let _permit = permit;
            as_admin(&proxy, &credentials, peer, render)
        };
        tokio::task::spawn_blocking(work).await.unwrap_or_else(|_| unavailable())
    }
}

fn as_admin(
    proxy: &Proxy,
    credentials: &login::Credentials,
    peer: SocketAddr,
    render: fn(&Survey<'_>, &str) -> Response,
) -> Response {
    match credentials.admit(proxy, peer) {
        Some(admin) => render(&Survey::new(proxy, admin.clearance), &admin.name),
        None => challenge(),
    }
}

fn status_page(survey: &Survey<'_>, admin: &str) -> Response {
    let policy = format!("{POLICY}; style-src {}", page::style_source());
    let response = respond(StatusCode::OK, "text/html; charset=utf-8", page::render(survey, admin));
    with(response, header::CONTENT_SECURITY_POLICY, &policy)
}

fn metrics(survey: &Survey<'_>, _admin: &str) -> Response {
    respond(StatusCode::OK, prometheus::CONTENT_TYPE, prometheus::render(survey))
}

fn challenge() -> Response {
    let response = plain(StatusCode::UNAUTHORIZED, "Log in as a user who has admin = true.");
    with(response, header::WWW_AUTHENTICATE, r#"Basic realm="Tiergate", charset="UTF-8""#)
}

fn plain(status: StatusCode, text: &str) -> Response {
    respond(status, "text/plain; charset=utf-8", format!("{text}\n"))
}

const POLICY: &str =
    "default-src 'none'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

fn respond(status: StatusCode, content_type: &str, body: String) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
    ];
    headers.into_iter().fold(response, |response, (name, value)| with(response, name, value))
}

fn with(mut response: Response, name: header::HeaderName, value: &str) -> Response {
    let value = HeaderValue::from_str(value).expect("the proxy's own headers are ASCII");
    response.headers_mut().insert(name, value);
    response
}
