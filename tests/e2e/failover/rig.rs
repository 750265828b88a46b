//! A bank whose decision log is in a database, and proxies that may or may not be serving it.

use std::cell::Cell;
use std::fs;
use std::net::TcpStream;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;
use tiergate_tests::{
    Client, Cluster, Config, Database, Kind, Login, Output, PASSWORD, Process, Signal, eventually,
    free_port, scratch,
};
use tokio::time::{sleep, timeout};
use tokio_postgres::config::LoadBalanceHosts;

use crate::TIERGATE;
use crate::crashes::audit::Told;
use crate::crashes::bank::{Bank, Door, EAST, EVERYWHERE, SITES, Style};

/// For tests that do not time the takeover.
pub const QUICK: &str = "lease_timeout = '2s'";
/// For tests in which no term is meant to lapse.
pub const PATIENT: &str = "lease_timeout = '1h'";

pub struct Rig {
    pub bank: Bank,
    pub log: Database,
}

impl Rig {
    pub async fn on_one_server() -> Self {
        let server = Cluster::shared();
        Self::on([server.clone(), server.clone()], server).await
    }

    pub async fn on_two_servers() -> Self {
        Self::on([Cluster::private(&[]), Cluster::private(&[])], Cluster::shared()).await
    }

    pub async fn on(servers: [Cluster; 2], log: &Cluster) -> Self {
        Self { bank: Bank::with(servers, Kind::Postgres).await, log: log.database("").await }
    }

    /// `keys` are more of `[cluster]`, and any further sections.
    pub fn config(&self, mode: &str, keys: &str) -> Config {
        let cluster = format!("log = '{}'\nmode = '{mode}'\n{keys}", self.log.url());
        self.bank.config().section("cluster", &cluster)
    }

    /// Keeps the terms begun so far from lapsing, so that a proxy which a busy machine stalls is not
    /// replaced too soon. They beat as before, and a shared one ends no other meanwhile.
    pub async fn hold_terms(&self) {
        self.log.run("UPDATE tiergate_log.terms SET timeout = timeout + interval '1h'").await;
    }

    /// Gives the held terms their configured timeout again.
    pub async fn release_terms(&self) {
        let release = "UPDATE tiergate_log.terms SET timeout = timeout - interval '1h' \
                       WHERE timeout > interval '1h'";
        self.log.run(release).await;
    }

    pub async fn until_trimmed(&self) {
        let count = "SELECT count(*) FROM tiergate_log.decisions";
        eventually("an empty log", async || self.log.one(count).await == "0").await;
    }

    /// Waits until so many more transfers have been acknowledged.
    pub async fn until_commits(&self, count: usize) {
        let goal = self.bank.count(Told::Committed) + count;
        eventually("commits", async || self.bank.count(Told::Committed) >= goal).await;
    }

    /// Makes transfers until `stop`, through whichever of these ports answers. Sites are taken in
    /// one order, since proxies that serve together do not find each other's deadlocks.
    pub async fn work(&self, ports: &[u16], stop: &Cell<bool>, seed: u64) {
        let mut random = StdRng::seed_from_u64(seed);
        while !stop.get() {
            let Some(client) = connect_to_any(ports).await else { continue };
            while !stop.get() && !client.is_closed() {
                let mut sites = EVERYWHERE.to_vec();
                sites.shuffle(&mut random);
                sites.truncate(random.random_range(2..=4));
                sites.sort_unstable();
                let style = if random.random() { Style::Whole } else { Style::Interactive };
                if self.bank.transfer(&client, &sites, style).await.1 != "ok" {
                    sleep(Duration::from_millis(20)).await;
                }
            }
        }
    }
}

/// One attempt with a multi-host string. The driver's own timeout ends with the TCP handshake,
/// which a frozen proxy's kernel completes.
async fn connect_to_any(ports: &[u16]) -> Option<Client> {
    let mut config = tokio_postgres::Config::new();
    for &port in ports {
        config.host("127.0.0.1").port(port);
    }
    config.user("teller").password(PASSWORD).dbname(SITES[EAST]);
    config.load_balance_hosts(LoadBalanceHosts::Random);
    let client = timeout(Duration::from_secs(1), Client::connect_with(&config)).await;
    if !matches!(client, Ok(Ok(_))) {
        sleep(Duration::from_millis(20)).await;
    }
    client.ok()?.ok()
}

/// One machine: a folder, a port, and the proxy that runs there.
pub struct Node {
    process: Process,
    pub port: u16,
    folder: TempDir,
}

impl Door for Node {
    fn login(&self, user: &str, site: &str) -> Login {
        Login::new(self.port, user, site)
    }
}

fn launch(folder: &TempDir, port: u16, environment: &[(&str, &str)]) -> Process {
    let mut command = TIERGATE.command(folder.path());
    command.args(["serve", "--config", "tiergate.toml"]).envs(environment.iter().copied());
    Process::start(command.env("TIERGATE__SERVER__LISTEN", format!("127.0.0.1:{port}")), "")
}

impl Node {
    pub fn start(config: &Config, environment: &[(&str, &str)]) -> Self {
        let (folder, port) = (scratch(), free_port());
        fs::write(folder.path().join("tiergate.toml"), config.to_string()).unwrap();
        Self { process: launch(&folder, port, environment), port, folder }
    }

    pub async fn serving(config: &Config, environment: &[(&str, &str)]) -> Self {
        let mut node = Self::start(config, environment);
        node.until_serving().await;
        node
    }

    pub async fn standing_by(config: &Config) -> Self {
        let mut node = Self::start(config, &[]);
        node.until_logged("holds the lease").await;
        assert!(!node.listens());
        node
    }

    pub fn rewrite(&self, config: impl ToString) {
        fs::write(self.folder.path().join("tiergate.toml"), config.to_string()).unwrap();
    }

    /// Kills it if it is running, and starts it on the same files and port.
    pub fn restart(&mut self, environment: &[(&str, &str)]) {
        self.signal(Signal::Kill);
        self.process.wait();
        assert!(!self.log().contains("panicked at"), "{}", self.log());
        self.process = launch(&self.folder, self.port, environment);
    }

    pub fn log(&self) -> String {
        self.process.stderr()
    }

    pub fn signal(&mut self, signal: Signal) {
        self.process.signal(signal);
    }

    pub fn listens(&self) -> bool {
        TcpStream::connect(("127.0.0.1", self.port)).is_ok()
    }

    pub fn serves(&mut self) -> bool {
        self.process.is_running() && self.process.stdout().contains("listening on")
    }

    async fn until(&mut self, what: &str, holds: impl Fn(&mut Self) -> bool) {
        eventually(what, async || {
            assert!(self.process.is_running(), "the proxy ended before {what}");
            holds(self)
        })
        .await;
    }

    pub async fn until_serving(&mut self) {
        self.until("it serves", Self::serves).await;
    }

    pub async fn until_logged(&mut self, words: &str) {
        self.until(words, |node| node.log().contains(words)).await;
    }

    pub async fn until_frozen(&mut self) {
        let status = format!("/proc/{}/status", self.process.id());
        self.until("it freezes", |_| fs::read_to_string(&status).unwrap().contains("T (stopped)"))
            .await;
    }

    pub async fn ended(&mut self) -> Output {
        eventually("the proxy to end", async || !self.process.is_running()).await;
        self.process.wait()
    }

    pub async fn stop(&mut self) {
        self.signal(Signal::Terminate);
        self.ended().await.success();
    }

    /// It must exit with 1, and say this.
    pub async fn assert_fails(&mut self, words: &str) {
        let ended = self.ended().await;
        assert!(ended.code == Some(1) && ended.stderr.contains(words), "{words}: {ended:?}");
        assert!(!ended.text().contains(PASSWORD), "{ended:?}");
    }

    /// Thaws it, and sees it find that it has been replaced.
    pub async fn thaw(&mut self) {
        self.signal(Signal::Continue);
        self.assert_fails("has taken this one's place").await;
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("The log of the proxy on port {}:\n{log}", self.port);
        } else {
            assert!(!log.contains("panicked at") && !log.contains(PASSWORD), "{log}");
        }
    }
}
