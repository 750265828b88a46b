//! The real `tiergate` binary.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::{Client, Login, Output, PASSWORD, Process, Signal, run, scratch, within};

const CONFIG_FILE: &str = "tiergate.toml";

/// The path of the binary: `Binary(env!("CARGO_BIN_EXE_tiergate"))`.
#[derive(Clone, Copy, Debug)]
pub struct Binary(pub &'static str);

impl Binary {
    /// A command that runs in `folder`, deaf to the caller's `TIERGATE*` variables.
    pub fn command(self, folder: &Path) -> Command {
        let mut command = Command::new(self.0);
        for (key, _) in std::env::vars_os() {
            if key.as_encoded_bytes().starts_with(b"TIERGATE") {
                command.env_remove(key);
            }
        }
        command.current_dir(folder).env("TMPDIR", folder);
        command
    }

    /// Runs to the end, in an empty folder.
    pub async fn run(self, arguments: &[&str], input: &str) -> Output {
        let folder = scratch();
        run(self.command(folder.path()).args(arguments), input).await
    }

    /// Runs to the end, with `--config tiergate.toml` added and `config` in that file.
    pub async fn run_with(self, arguments: &[&str], config: impl AsRef<[u8]>) -> Output {
        let folder = scratch();
        fs::write(folder.path().join(CONFIG_FILE), config).unwrap();
        run(self.command(folder.path()).args(arguments).args(["--config", CONFIG_FILE]), "").await
    }

    /// Starts `tiergate serve`, and waits until it listens.
    pub fn serve(self, config: impl Display) -> Proxy {
        self.serve_with(config, &[])
    }

    pub fn serve_with(self, config: impl Display, environment: &[(&str, &str)]) -> Proxy {
        let folder = scratch();
        fs::write(folder.path().join(CONFIG_FILE), config.to_string()).unwrap();
        let (process, port) = self.listen(folder.path(), environment);
        Proxy { process, port, folder, binary: self }
    }

    fn launch(self, folder: &Path, environment: &[(&str, &str)]) -> Process {
        let mut command = self.command(folder);
        command.args(["serve", "--config", CONFIG_FILE]).envs(environment.iter().copied());
        Process::start(&mut command, "")
    }

    fn listen(self, folder: &Path, environment: &[(&str, &str)]) -> (Process, u16) {
        let mut process = self.launch(folder, environment);
        let port = process.wait_for(|process| {
            let stdout = process.stdout();
            let (port, _) = stdout.split_once("listening on 127.0.0.1:")?.1.split_once('\n')?;
            port.trim().parse().ok()
        });
        let port = port.unwrap_or_else(|| panic!("the proxy ended:\n{}", process.wait().text()));
        (process, port)
    }
}

/// A running proxy. Dropping it kills it, shows its log if the test is failing, and fails the test
/// if the proxy panicked.
pub struct Proxy {
    process: Process,
    port: u16,
    folder: TempDir,
    binary: Binary,
}

impl Proxy {
    /// The port changes with each restart.
    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// The folder that holds the configuration, and `state`.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn config_file(&self) -> PathBuf {
        self.folder().join(CONFIG_FILE)
    }

    /// What the proxy has logged since it last started.
    pub fn log(&self) -> String {
        self.process.stderr()
    }

    pub fn login(&self, user: &str, site: &str) -> Login {
        Login::new(self.port, user, site)
    }

    pub async fn connect(&self, user: &str, site: &str) -> Client {
        self.login(user, site).connect().await
    }

    pub fn http_port(&self) -> u16 {
        let log = self.log();
        let (_, rest) = log.split_once("status page on 127.0.0.1:").expect(&log);
        rest.split_whitespace().next().unwrap().parse().unwrap()
    }

    /// The value of a series, which is written without `tiergate_` and with `'` for `"`.
    pub async fn metric(&self, admin: &str, series: &str) -> f64 {
        let login = STANDARD.encode(format!("{admin}:{PASSWORD}"));
        let request = format!("GET /metrics HTTP/1.1\r\nAuthorization: Basic {login}\r\n\r\n");
        let mut socket = TcpStream::connect(("127.0.0.1", self.http_port())).await.unwrap();
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut text = String::new();
        within("the metrics", socket.read_to_string(&mut text)).await.unwrap();
        let start = format!("tiergate_{} ", series.replace('\'', "\""));
        let value = text.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("{series} is missing from\n{text}")).parse().unwrap()
    }

    pub fn is_running(&mut self) -> bool {
        self.process.is_running()
    }

    pub fn signal(&mut self, signal: Signal) {
        self.process.signal(signal);
    }

    /// Rewrites the configuration, and has it reloaded. The error is what the proxy logged.
    pub fn reload(&mut self, config: impl Display) -> Result<(), String> {
        let seen = self.log().len();
        fs::write(self.config_file(), config.to_string()).unwrap();
        self.signal(Signal::Hangup);
        let outcome = self.process.wait_for(|process| {
            let log = process.stderr().split_off(seen);
            match (log.contains("reloaded "), log.split_once("reload was refused")) {
                (true, _) => Some(Ok(())),
                (_, Some((_, why))) if why.ends_with('\n') => Some(Err(why.to_owned())),
                _ => None,
            }
        });
        outcome.expect("the proxy survives a reload")
    }

    /// Waits for the proxy to end.
    pub fn wait(&mut self) -> Output {
        self.process.wait()
    }

    pub fn kill(&mut self) {
        self.signal(Signal::Kill);
        self.wait();
    }

    /// Kills the proxy if it is running, and starts it on the same files, with a plain environment.
    pub fn restart(&mut self) {
        self.restart_with(&[]);
    }

    pub fn restart_with(&mut self, environment: &[(&str, &str)]) {
        self.kill();
        self.assert_no_panic();
        (self.process, self.port) = self.binary.listen(self.folder.path(), environment);
    }

    /// Restarts a proxy that must then end by itself, whether or not it gets as far as listening.
    pub fn restart_to_end(&mut self, environment: &[(&str, &str)]) -> Output {
        self.kill();
        self.assert_no_panic();
        self.process = self.binary.launch(self.folder.path(), environment);
        self.wait()
    }

    fn assert_no_panic(&self) {
        let log = self.log();
        assert!(!log.contains("panicked at"), "the proxy panicked:\n{log}");
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The proxy's log:\n{}", self.log());
        } else {
            self.assert_no_panic();
        }
    }
}
