//! Keeps a change of `cluster.log` from abandoning decisions that no Postgres site would show.
//!
//! A SQLite site's share of a commit exists only in the log. So the file is not left for a database
//! while it holds a decision, and while a database may hold one for SQLite, a note says so.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::log::FileStore;

const NOTE: &str = "decisions.elsewhere";
const DRAFT: &str = "decisions.elsewhere.new";
/// The note's text, which the log's identity follows.
const VERSION_1: &str = "tiergate log in a database 1 ";

/// The state folder, locked, of a proxy whose log is in a database.
pub struct Folder {
    path: PathBuf,
    _lock: FileStore,
}

fn note(identity: u64) -> String {
    format!("{VERSION_1}{identity:016x}\n")
}

/// Fails if a database other than the one with this identity may hold decisions.
pub fn check_note(folder: &Path, identity: Option<u64>) -> anyhow::Result<()> {
    match fs::read(folder.join(NOTE)) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(cause) => Err(cause).context(NOTE),
        Ok(text) if identity.is_some_and(|identity| text == note(identity).as_bytes()) => Ok(()),
        Ok(text) if !text.starts_with(VERSION_1.as_bytes()) => {
            bail!("{NOTE} is damaged, or has a format version that this Tiergate does not read")
        }
        Ok(_) => bail!(
            "{NOTE} says that another decision log may hold unsettled commits. Put cluster.log back \
             as it was, start, and stop with SIGTERM before you change it"
        ),
    }
}

impl Folder {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let open = || {
            let mut file = FileStore::open(path)?;
            ensure!(
                file.is_settled()?,
                "decisions.log holds unsettled commits. Start without cluster.log, and stop with \
                 SIGTERM before you set it"
            );
            Ok(Self { path: path.to_owned(), _lock: file })
        };
        open().with_context(|| format!("server.state_dir: {}", path.display()))
    }

    /// Readies it for the log with this identity.
    pub fn entrust(&self, identity: u64, has_files: bool) -> anyhow::Result<()> {
        let entrust = || {
            check_note(&self.path, Some(identity))?;
            if has_files {
                let mut draft = File::create(self.path.join(DRAFT))?;
                draft.write_all(note(identity).as_bytes())?;
                draft.sync_all()?;
                fs::rename(self.path.join(DRAFT), self.path.join(NOTE))?;
                File::open(&self.path)?.sync_all()?;
            }
            anyhow::Ok(())
        };
        entrust().with_context(|| format!("server.state_dir: {}", self.path.display()))
    }

    /// Notes that the log is empty, and will stay so.
    pub fn take_back(&self) {
        let _ = fs::remove_file(self.path.join(NOTE));
    }
}
