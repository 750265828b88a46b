//! Throwaway Postgres servers.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, Mutex};

use tempfile::TempDir;

use crate::scratch::{id, is_root};
use crate::wait::poll;
use crate::{Database, Login, PASSWORD, Process, Signal, free_port, scratch, verifier};

const SUPERUSER: &str = "postgres";

const DEFAULT_SETTINGS: [&str; 8] = [
    "fsync=off",
    "autovacuum=off",
    "max_prepared_transactions=200",
    "max_connections=400",
    "shared_buffers=32MB",
    "listen_addresses=127.0.0.1",
    "unix_socket_permissions=0700",
    "timezone=UTC",
];

/// Members of the roles `by_trust`, `by_password` and `by_md5` log in by those methods.
const LOGIN_RULES: &str = "\
local all all trust
host all +by_trust 127.0.0.1/32 trust
host all +by_password 127.0.0.1/32 password
host all +by_md5 127.0.0.1/32 md5
host all all 127.0.0.1/32 scram-sha-256
";

static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let on_path = std::env::split_paths(&path)
        .filter_map(|folder| Some(folder.join("initdb").canonicalize().ok()?.parent()?.to_owned()));
    let configured = Command::new("pg_config").arg("--bindir").output().ok();
    let configured = configured.map(|it| String::from_utf8_lossy(&it.stdout).trim().into());
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let mut packaged: Vec<PathBuf> = versions.map(|entry| entry.path().join("bin")).collect();
    packaged.sort();
    on_path
        .chain(configured)
        .chain(packaged.into_iter().rev())
        .find(|folder| ["initdb", "postgres"].iter().all(|name| folder.join(name).is_file()))
        .expect("no Postgres server is installed: run `make test`, or put initdb on PATH")
});

/// The user and group that servers run as, since Postgres refuses to run as root.
static ACCOUNT: LazyLock<Option<(u32, u32)>> = LazyLock::new(|| {
    let account = |name| Some((id(&["-u", name])?, id(&["-g", name])?));
    is_root().then(|| account("postgres").or_else(|| account("nobody")).expect("a plain user"))
});

/// The one result of initdb, which every cluster copies.
static TEMPLATE: LazyLock<TempDir> = LazyLock::new(|| {
    let folder = server_folder();
    let mut initdb = as_server(postgres_program("initdb"), folder.path());
    initdb.args(["-D", "data", "-U", SUPERUSER, "-E", "UTF8", "-A", "trust"]);
    initdb.args(["--locale=C", "--no-sync", "--wal-segsize=1"]);
    Process::start(&mut initdb, "").wait().success();
    let mut single = as_server(postgres_program("postgres"), folder.path());
    single.args(["--single", "-F", "-D", "data", "-c", "exit_on_error=on", "postgres"]);
    let setup = format!(
        "ALTER ROLE {SUPERUSER} PASSWORD '{}'; \
         CREATE ROLE by_trust; CREATE ROLE by_password; CREATE ROLE by_md5\n",
        verifier(PASSWORD)
    );
    Process::start(&mut single, &setup).wait().success();
    fs::write(folder.path().join("data/pg_hba.conf"), LOGIN_RULES).unwrap();
    folder
});

/// A command for one of Postgres's programs, deaf to the caller's `PG*` variables.
pub fn postgres_program(name: &str) -> Command {
    let beside_server = PROGRAMS.join(name);
    let mut command =
        Command::new(if beside_server.is_file() { beside_server } else { name.into() });
    for (key, _) in std::env::vars_os().filter(|(key, _)| key.as_encoded_bytes().starts_with(b"PG"))
    {
        command.env_remove(key);
    }
    command.env("LC_ALL", "C");
    command
}

fn as_server(mut command: Command, folder: &Path) -> Command {
    if let Some((user, group)) = *ACCOUNT {
        command.uid(user).gid(group);
    }
    command.current_dir(folder);
    command
}

fn server_folder() -> TempDir {
    let folder = scratch();
    if let Some((user, group)) = *ACCOUNT {
        std::os::unix::fs::chown(folder.path(), Some(user), Some(group)).unwrap();
    }
    folder
}

/// A Postgres server on a loopback port. It stops when it and its databases have been dropped.
#[derive(Clone)]
pub struct Cluster(Arc<Server>);

struct Server {
    process: Mutex<Option<Process>>,
    folder: TempDir,
    port: u16,
    settings: Vec<String>,
    shared: bool,
}

impl Cluster {
    /// The cluster that all tests share, each in its own databases. It cannot be stopped.
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Cluster> = LazyLock::new(|| Cluster::create(&[], &[], true));
        &SHARED
    }

    /// A cluster for one test to stop and start. `settings`, such as `"fsync=on"` or
    /// `"max_prepared_transactions=0"`, override the defaults.
    pub fn private(settings: &[&str]) -> Self {
        Self::create(settings, &[], false)
    }

    /// A private cluster with these files, each a name and its text, in its data folder.
    pub fn with_files(settings: &[&str], files: &[(&str, &str)]) -> Self {
        Self::create(settings, files, false)
    }

    fn create(settings: &[&str], files: &[(&str, &str)], shared: bool) -> Self {
        let folder = server_folder();
        let mut copy = as_server(Command::new("cp"), folder.path());
        copy.arg("-Rp").arg(TEMPLATE.path().join("data")).arg("data");
        Process::start(&mut copy, "").wait().success();
        for (name, text) in files {
            let file = folder.path().join("data").join(name);
            fs::write(&file, text).unwrap();
            // Postgres refuses a key that others can read.
            fs::set_permissions(&file, fs::Permissions::from_mode(0o600)).unwrap();
            std::os::unix::fs::chown(&file, ACCOUNT.map(|(user, _)| user), None).unwrap();
        }
        let settings = DEFAULT_SETTINGS.iter().chain(settings).map(|it| it.to_string()).collect();
        let mut server = Server { process: Mutex::new(None), folder, port: 0, settings, shared };
        let mut log = String::new();
        // Another test process may take the port first.
        for _ in 0..3 {
            server.port = free_port();
            match server.start() {
                Ok(()) => return Self(Arc::new(server)),
                Err(output) => log = output,
            }
        }
        panic!("Postgres did not start:\n{log}");
    }

    pub fn port(&self) -> u16 {
        self.0.port
    }

    /// The folder of the server's Unix socket, where any role may log in with no password.
    pub fn socket_folder(&self) -> &Path {
        self.0.folder.path()
    }

    /// What the server has logged since it last started.
    pub fn log(&self) -> String {
        self.0.process.lock().unwrap().as_ref().map(Process::stderr).unwrap_or_default()
    }

    pub fn superuser(&self) -> Login {
        Login::new(self.port(), SUPERUSER, "postgres")
    }

    /// A fresh database after `setup`. Its owner is a new role that is not a superuser.
    pub async fn database(&self, setup: &str) -> Database {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("test{}", COUNT.fetch_add(1, Ordering::Relaxed));
        let admin = self.superuser().connect().await;
        admin.run(&format!("CREATE ROLE {name} LOGIN PASSWORD '{}'", verifier(PASSWORD))).await;
        admin.run(&format!("CREATE DATABASE {name} OWNER {name} TEMPLATE template0")).await;
        let database = Database::postgres(self.clone(), name);
        if !setup.is_empty() {
            database.run(setup).await;
        }
        database
    }

    /// Drops a database of the shared cluster, which would otherwise fill the disk. A prepared
    /// transaction can prevent this, and then it stays until the tests end.
    pub(crate) fn discard(&self, database: &str) {
        if self.0.shared {
            let drop = format!("DROP DATABASE {database} WITH (FORCE)");
            let mut psql = self.superuser().command("psql");
            psql.args(["-X", "-c", &drop]);
            std::thread::spawn(move || Process::start(&mut psql, "").wait());
        }
    }

    /// Shuts down cleanly, ending every session.
    pub fn stop(&self) {
        self.end(Signal::Interrupt);
    }

    /// Crashes: no checkpoint and no goodbye, so the next start runs recovery.
    pub fn kill(&self) {
        self.end(Signal::Quit);
    }

    /// `kill -9`, of the server and of each of its backends.
    pub fn kill_outright(&self) {
        self.take_process().kill_with_children();
    }

    fn end(&self, signal: Signal) {
        let mut process = self.take_process();
        process.signal(signal);
        process.wait();
    }

    fn take_process(&self) -> Process {
        assert!(!self.0.shared, "only a private cluster may be stopped");
        self.0.process.lock().unwrap().take().expect("the cluster is running")
    }

    /// Starts again, on the same port, after [`Cluster::stop`] or [`Cluster::kill`].
    pub fn start(&self) {
        // A killed backend holds the old shared memory until it has exited.
        let lingers = |log: &String| log.contains("is still in use");
        let outcome = poll(|| Some(self.0.start()).filter(|it| !it.as_ref().is_err_and(lingers)));
        let outcome = outcome.expect("the old backends exit");
        outcome.unwrap_or_else(|log| panic!("Postgres did not start:\n{log}"));
    }

    pub fn restart(&self) {
        self.stop();
        self.start();
    }
}

impl Server {
    /// Fails with the server's log.
    fn start(&self) -> Result<(), String> {
        let folder = self.folder.path();
        let mut postgres = as_server(postgres_program("postgres"), folder);
        postgres.args(["-D", "data", "-p", &self.port.to_string(), "-k"]).arg(folder);
        postgres.args(self.settings.iter().flat_map(|setting| ["-c", setting]));
        // In its own group, a kill aimed at the tests leaves it to end its backends in good order.
        let mut process = Process::start_ended_by(Signal::Quit, postgres.process_group(0), "");
        let ready = process.wait_for(|process| {
            let status = fs::read_to_string(folder.join("data/postmaster.pid")).ok()?;
            let ours = status.lines().next()? == process.id().to_string();
            (ours && status.lines().last()?.trim() == "ready").then_some(())
        });
        ready.ok_or_else(|| process.stderr())?;
        *self.process.lock().unwrap() = Some(process);
        Ok(())
    }
}
