//! Accepts clients, and gives each a task.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tiergate_config::Config;
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::http::Http;
use crate::proxy::{Live, Proxy};
use crate::wire::{Client, Tls, socket};
use crate::{monitor, session};

/// Connections let in beyond `limits.clients`, so that a full proxy can still say that it is
/// full, and still hears cancel requests.
const OVERFLOW: usize = 1024;

/// The pause after a failed accept, which usually means that file descriptors ran out.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

/// A proxy that is listening.
pub struct Server {
    listeners: Listeners,
    address: SocketAddr,
    proxy: Arc<Proxy>,
    live: Live,
    /// Tasks that end with the server.
    tasks: JoinSet<()>,
}

struct Listeners {
    tcp: TcpListener,
    tls: Option<Arc<Tls>>,
    unix: Option<UnixListener>,
}

impl Listeners {
    /// Safe to drop while it waits.
    async fn accept(&self) -> io::Result<Client> {
        let local = async {
            match &self.unix {
                Some(listener) => listener.accept().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            accepted = self.tcp.accept() => Ok(Client::from_tcp(accepted?.0, self.tls.clone())),
            accepted = local => Ok(Client::from_unix(accepted?.0)),
        }
    }
}

impl Server {
    /// Starts listening, and recovers each site that is up. Fails if another proxy serves one.
    pub async fn bind(config: Config) -> anyhow::Result<Self> {
        let (live, mut tasks) = (Live::default(), JoinSet::new());
        if let Some(http) = Http::bind(&config).await? {
            tracing::info!("status page on {}", http.address());
            tasks.spawn(http.run(live.clone()));
        }
        let proxy = Arc::new(Proxy::new(config)?);
        let listen = &proxy.config.server.listen;
        let listener = TcpListener::bind(listen)
            .await
            .with_context(|| format!("server.listen: cannot listen on {listen}"))?;
        let address = listener.local_addr()?;
        let tls =
            proxy.config.server.tls.as_ref().map(Tls::new).transpose().context("server.tls")?;
        let unix = match &proxy.config.server.socket_dir {
            Some(folder) => Some(socket::listen(folder, address.port()).await?),
            None => None,
        };
        proxy.sites.start().await?;
        live.set(Some(proxy.clone()));
        proxy.feeds.start(&live).await?;
        let listeners = Listeners { tcp: listener, tls, unix };
        Ok(Self { listeners, address, proxy, live, tasks })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until this future is dropped, which ends every session.
    pub async fn run(self) {
        let Self { listeners, proxy, live, mut tasks, .. } = self;
        let feeds = proxy.feeds.clone();
        tasks.spawn(async move { feeds.run(&live).await });
        for site in proxy.config.site_ids() {
            tasks.spawn(monitor::watch(proxy.clone(), site));
            let proxy = proxy.clone();
            tasks.spawn(async move { proxy.sites.watch(site).await });
        }
        let recovering = proxy.clone();
        tasks.spawn(async move { recovering.recovery.run(&recovering.sites).await });
        let arbiter = proxy.arbiter.clone();
        tasks.spawn(async move { arbiter.keep_time().await });
        let sockets = Arc::new(Semaphore::new(proxy.config.limits.clients + OVERFLOW));
        loop {
            tokio::select! {
                Some(_) = tasks.join_next() => {}
                accepted = listeners.accept() => match accepted {
                    Ok(client) => {
                        let Ok(permit) = sockets.clone().try_acquire_owned() else { continue };
                        let proxy = proxy.clone();
                        tasks.spawn(async move {
                            session::serve(client, proxy).await;
                            drop(permit);
                        });
                    }
                    Err(error) => {
                        tracing::warn!("cannot accept a client: {error}");
                        tokio::time::sleep(ACCEPT_BACKOFF).await;
                    }
                },
            }
        }
    }
}
