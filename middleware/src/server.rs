//! Accepts clients, and gives each a task.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use tiergate_config::Config;
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::cluster::{self, Term};
use crate::http::Http;
use crate::lobby::{Guest, Lobby};
use crate::proxy::{Live, Proxy};
use crate::wire::{Client, socket};
use crate::{monitor, reload, session, shutdown};

/// The pause after a failed accept, which usually means that file descriptors ran out.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

/// A proxy that is listening.
pub struct Server {
    listeners: Listeners,
    address: SocketAddr,
    proxy: Arc<Proxy>,
    live: Live,
    term: Option<Arc<Term>>,
    /// Tasks that end with the server.
    tasks: JoinSet<()>,
}

struct Listeners {
    tcp: TcpListener,
    unix: Option<UnixListener>,
    lobby: Arc<Lobby>,
}

/// What a running server can be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Load the configuration's file again. The outcome goes to the log.
    Reload,
    /// Let open transactions finish, and return. A second one rolls them back at once.
    Stop,
}

impl Drop for Listeners {
    fn drop(&mut self) {
        let address = self.unix.as_ref().and_then(|listener| listener.local_addr().ok());
        if let Some(path) = address.as_ref().and_then(|address| address.as_pathname()) {
            let _ = std::fs::remove_file(path);
        }
    }
}

impl Listeners {
    /// Gives each client to `admit`, for ever.
    async fn run(&self, live: &Live, admit: impl Fn(Client, Arc<Proxy>, Guest)) {
        loop {
            let local = async {
                match &self.unix {
                    Some(listener) => listener.accept().await,
                    None => std::future::pending().await,
                }
            };
            let tls = || live.get().and_then(|proxy| proxy.tls.clone());
            let accepted = tokio::select! {
                accepted = self.tcp.accept() => accepted.map(|it| Client::from_tcp(it.0, tls())),
                accepted = local => accepted.map(|it| Client::from_unix(it.0)),
            };
            match (accepted, live.get()) {
                (Ok(client), Some(proxy)) => {
                    let guest = self.lobby.enter(proxy.config.limits.logins).await;
                    admit(client, proxy, guest);
                }
                (Ok(_), None) => {}
                (Err(error), _) => {
                    tracing::warn!("cannot accept a client: {error}");
                    tokio::time::sleep(ACCEPT_BACKOFF).await;
                }
            }
        }
    }
}

impl Server {
    /// Starts listening, and recovers each site that is up. Fails if another proxy serves one.
    /// A standby first waits for the lease.
    pub async fn bind(config: Config) -> anyhow::Result<Self> {
        let (_never, mut orders) = mpsc::channel(1);
        Self::stand_by(config, &mut orders).await?.context("it was told to stop")
    }

    /// As [`Server::bind`], but takes orders while it waits. Gives nothing if it is told to stop.
    pub async fn stand_by(
        mut config: Config,
        orders: &mut mpsc::Receiver<Order>,
    ) -> anyhow::Result<Option<Self>> {
        let (live, mut tasks) = (Live::default(), JoinSet::new());
        if let Some(http) = Http::bind(&config).await? {
            tracing::info!("status page on {}", http.address());
            tasks.spawn(http.run(live.clone()));
        }
        let Some(term) = cluster::join(&mut config, orders).await? else { return Ok(None) };
        let start = Self::start(config, term.clone(), live, tasks);
        cluster::during(term.as_deref(), start).await.map(Some)
    }

    async fn start(
        config: Config,
        term: Option<Arc<Term>>,
        live: Live,
        tasks: JoinSet<()>,
    ) -> anyhow::Result<Self> {
        let proxy = Proxy::new(config, term.clone())?;
        let listen = &proxy.config.server.listen;
        let listener = TcpListener::bind(listen)
            .await
            .with_context(|| format!("server.listen: cannot listen on {listen}"))?;
        let address = listener.local_addr()?;

        let unix = match &proxy.config.server.socket_dir {
            Some(folder) => Some(socket::listen(folder, address.port()).await?),
            None => None,
        };
        proxy.sites.start().await?;
        live.set(Some(proxy.clone()));
        proxy.feeds.start(&live).await?;
        let listeners = Listeners { tcp: listener, unix, lobby: Arc::default() };
        Ok(Self { listeners, address, proxy, live, term, tasks })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until this future is dropped, which ends every session, or another proxy takes over.
    pub async fn run(self) {
        let (_never, orders) = mpsc::channel(1);
        let _ = self.obey(orders).await;
    }

    /// As [`Server::run`], but takes orders. Fails if it stops with a commit in doubt, or is replaced.
    pub async fn obey(self, orders: mpsc::Receiver<Order>) -> anyhow::Result<()> {
        let (term, recovery) = (self.term.clone(), self.proxy.recovery.clone());
        cluster::during(term.as_deref(), self.serve(orders)).await?;
        cluster::leave(term.as_deref(), &recovery).await;
        Ok(())
    }

    async fn serve(self, mut orders: mpsc::Receiver<Order>) -> anyhow::Result<()> {
        let Self { listeners, proxy, live, mut tasks, .. } = self;
        let (feeds, for_feeds) = (proxy.feeds.clone(), live.clone());
        tasks.spawn(async move { feeds.run(&for_feeds).await });
        for site in proxy.config.site_ids() {
            tasks.spawn(monitor::watch(proxy.clone(), site));
            let proxy = proxy.clone();
            tasks.spawn(async move { proxy.sites.watch(site).await });
        }
        let recovering = proxy.clone();
        tasks.spawn(async move { recovering.recovery.run(&recovering.sites).await });
        let arbiter = proxy.arbiter.clone();
        tasks.spawn(async move { arbiter.keep_time().await });
        let sessions = Mutex::new(JoinSet::new());
        let admit = |client, proxy, guest| {
            let mut sessions = sessions.lock();
            while sessions.try_join_next().is_some() {}
            sessions.spawn(session::serve(client, proxy, guest));
        };
        let follow = async {
            loop {
                match orders.recv().await {
                    Some(Order::Reload) => reload::reload(live.clone()).await,
                    Some(Order::Stop) => return,
                    None => std::future::pending().await,
                }
            }
        };
        tokio::select! {
            () = listeners.run(&live, admit) => {}
            () = follow => {}
        }
        let (proxy, lobby) = (live.get().unwrap_or(proxy), listeners.lobby.clone());
        live.set(None);
        drop(listeners);
        let hurry = async {
            lobby.dismiss_all();
            while orders.recv().await != Some(Order::Stop) {
                if orders.is_closed() {
                    std::future::pending().await
                }
            }
        };
        shutdown::drain(&proxy, sessions.into_inner(), hurry).await
    }
}
