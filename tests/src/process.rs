//! Child processes that cannot outlive their test, with their output kept in files.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};

use tempfile::TempDir;

use crate::scratch::{root, scratch};
use crate::wait::poll;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Hangup,
    Interrupt,
    Quit,
    Terminate,
    Kill,
    Stop,
    Continue,
}

impl Signal {
    fn name(self) -> &'static str {
        match self {
            Self::Hangup => "HUP",
            Self::Interrupt => "INT",
            Self::Quit => "QUIT",
            Self::Terminate => "TERM",
            Self::Kill => "KILL",
            Self::Stop => "STOP",
            Self::Continue => "CONT",
        }
    }
}

/// A running command. Dropping it ends it.
pub struct Process {
    child: Child,
    name: String,
    folder: TempDir,
    last_signal: Signal,
}

/// What a finished command left.
#[derive(Clone, Debug)]
pub struct Output {
    /// None if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Standard output, given that the command succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "the command failed:\n{}", self.text());
        self.stdout
    }

    /// Standard output, then standard error.
    pub fn text(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }
}

/// Runs a command to its end, while the test's other tasks go on.
pub async fn run(command: &mut Command, input: &str) -> Output {
    let mut process = Process::start(command, input);
    tokio::task::spawn_blocking(move || process.wait()).await.expect("the command ends")
}

impl Process {
    pub fn start(command: &mut Command, input: &str) -> Self {
        Self::start_ended_by(Signal::Kill, command, input)
    }

    /// `last_signal` must end the process at once, along with its own children.
    pub(crate) fn start_ended_by(last_signal: Signal, command: &mut Command, input: &str) -> Self {
        let folder = scratch();
        let name = command.get_program().display().to_string();
        fs::write(folder.path().join("stdin"), input).unwrap();
        let child = command
            .stdin(File::open(folder.path().join("stdin")).unwrap())
            .stdout(File::create(folder.path().join("stdout")).unwrap())
            .stderr(File::create(folder.path().join("stderr")).unwrap())
            .spawn()
            .unwrap_or_else(|cause| panic!("cannot start {name}: {cause}"));
        let process = Self { child, name, folder, last_signal };
        fs::write(process.note(), last_signal.name()).unwrap();
        process
    }

    /// The file that tells the janitor of this process, for as long as its id is its own.
    fn note(&self) -> PathBuf {
        root().join("children").join(self.id().to_string())
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        self.read("stdout")
    }

    pub fn stderr(&self) -> String {
        self.read("stderr")
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join(name)).unwrap()).into_owned()
    }

    fn status(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().unwrap()?;
        fs::remove_file(self.note()).ok();
        Some(status)
    }

    pub fn is_running(&mut self) -> bool {
        self.status().is_none()
    }

    /// Does nothing if the process has ended.
    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            let kill = format!("kill -s {} {}", signal.name(), self.id());
            Command::new("sh").args(["-c", &kill]).status().expect("sh starts");
        }
    }

    /// Kills it along with its children, where /proc lists them.
    pub(crate) fn kill_with_children(&mut self) {
        // While it is stopped it starts no child and reaps none, so their ids stay theirs.
        self.signal(Signal::Stop);
        let parent = self.id().to_string();
        let children = fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|entry| {
            let status = fs::read_to_string(entry.path().join("stat")).ok()?;
            let is_child = status.rsplit_once(')')?.1.split_whitespace().nth(1)? == parent;
            is_child.then(|| entry.file_name().into_string().ok())?
        });
        let kill = format!("kill -s KILL {} {parent}", children.collect::<Vec<_>>().join(" "));
        if self.is_running() {
            Command::new("sh").args(["-c", &kill]).status().expect("sh starts");
        }
        self.wait();
    }

    pub fn wait(&mut self) -> Output {
        let Some(status) = poll(|| self.status()) else {
            panic!("{} did not end:\n{}{}", self.name, self.stdout(), self.stderr());
        };
        Output { code: status.code(), stdout: self.stdout(), stderr: self.stderr() }
    }

    /// Waits until `ready` gives a value. Gives none if the process ends first.
    pub fn wait_for<T>(&mut self, mut ready: impl FnMut(&Self) -> Option<T>) -> Option<T> {
        let outcome = poll(|| if self.is_running() { ready(self).map(Some) } else { Some(None) });
        outcome.unwrap_or_else(|| {
            panic!("{} did not become ready:\n{}{}", self.name, self.stdout(), self.stderr())
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(self.last_signal);
        if self.last_signal != Signal::Kill {
            self.signal(Signal::Continue);
        }
        poll(|| self.status());
    }
}
