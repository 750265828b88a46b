//! One Postgres database, reached directly, through PgBouncer and through Tiergate.
//!
//! Every hop is TCP on loopback with SCRAM, and both proxies have the same pool size.

use std::fs::{self, Permissions};
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;
use tiergate_tests::{Cluster, Config, Database, Login, Process, Proxy, free_port, scratch};

use crate::TIERGATE;

pub const POOL_SIZE: usize = 16;
pub const SITE: &str = "main";

/// Room for the data, and no checkpoint or autovacuum to land on one contender's turn.
const SETTINGS: [&str; 4] =
    ["shared_buffers=256MB", "max_wal_size=4GB", "checkpoint_timeout=1h", "autovacuum=off"];

/// A server for one benchmark, so that it inherits no work from the last.
pub fn cluster(settings: &[&str]) -> Cluster {
    Cluster::private(&[&SETTINGS, settings].concat())
}

/// Adds a site whose tables are all `low`.
pub fn low_site(config: Config, name: &str, database: &Database) -> Config {
    config.site(name, database, &format!("pool_size = {POOL_SIZE}\ntables = {{ '*' = 'low' }}"))
}

/// A way to reach a database.
#[derive(Clone)]
pub struct Route {
    pub login: Login,
    /// The id of the proxy's process.
    pub proxy: Option<u32>,
}

impl Route {
    pub fn through(proxy: &Proxy, user: &str, site: &str) -> Self {
        Self { login: proxy.login(user, site), proxy: Some(proxy.id()) }
    }
}

pub struct Peers {
    pub direct: Route,
    pub pgbouncer: Route,
    /// At the tables' label.
    pub tiergate: Route,
    pub reading_down: Route,
    _running: (Proxy, Process, TempDir),
    pub database: Database,
}

impl Peers {
    /// Starts both proxies in front of `database`, which is in `cluster`.
    pub async fn new(cluster: &Cluster, database: Database) -> Self {
        let proxy = TIERGATE.serve(low_site(Config::three_levels(), SITE, &database));
        let (folder, port) = (scratch(), free_port());
        let owner = database.owner();
        let pgbouncer = start_pgbouncer(cluster, &owner, folder.path(), port).await;
        Self {
            direct: Route { login: owner.clone(), proxy: None },
            pgbouncer: Route {
                login: Login::new(port, &owner.user, SITE),
                proxy: Some(pgbouncer.id()),
            },
            tiergate: Route::through(&proxy, "low", SITE),
            reading_down: Route::through(&proxy, "high", SITE),
            _running: (proxy, pgbouncer, folder),
            database,
        }
    }
}

async fn start_pgbouncer(cluster: &Cluster, owner: &Login, folder: &Path, port: u16) -> Process {
    let Login { port: site_port, user, database, .. } = owner;
    let settings = format!(
        "[databases]
{SITE} = host=127.0.0.1 port={site_port} dbname={database}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
listen_backlog = 1024
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users.txt
pool_mode = transaction
default_pool_size = {POOL_SIZE}
max_client_conn = 20000
log_connections = 0
log_disconnections = 0
"
    );
    // It logs in to Postgres with the client's SCRAM keys, so it needs the very same verifier.
    let lookup = format!("SELECT rolpassword FROM pg_authid WHERE rolname = '{user}'");
    let verifier = cluster.superuser().connect().await.one(&lookup).await;
    let users = format!("\"{user}\" \"{verifier}\"\n");
    for (name, text) in [("pgbouncer.ini", settings), ("users.txt", users)] {
        fs::write(folder.join(name), text).unwrap();
        fs::set_permissions(folder.join(name), Permissions::from_mode(0o644)).unwrap();
    }
    // Debian puts it where a plain user's PATH does not look.
    let packaged = Some("/usr/sbin/pgbouncer").filter(|path| Path::new(path).is_file());
    let mut command = Command::new(packaged.unwrap_or("pgbouncer"));
    // Like Postgres, it refuses to run as root, so it runs as whoever Postgres does.
    let account = fs::metadata(cluster.socket_folder()).unwrap();
    command.uid(account.uid()).gid(account.gid()).current_dir(folder).arg("pgbouncer.ini");
    let mut process = Process::start(&mut command, "");
    let listening = process.wait_for(|_| TcpStream::connect((Ipv4Addr::LOCALHOST, port)).ok());
    assert!(listening.is_some(), "PgBouncer ended:\n{}", process.stderr());
    process
}
