//! Keeps the log in a file in the state folder.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};

use super::format;
use super::store::{Contents, Record, Store};

pub const LOG: &str = "decisions.log";
const DRAFT: &str = "decisions.new";
const LOCK: &str = "lock";

/// The log is trimmed at this size plus twice what the last trim left.
pub const TRIM_AT: u64 = 1 << 20;
/// How long the lock of a proxy that has just died may take to go.
const LINGER: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(20);

pub struct FileStore {
    folder: PathBuf,
    /// Absent while it is uncertain what a restart would find.
    file: Option<File>,
    length: u64,
    trim_at: u64,
    _lock: File,
}

fn create(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)
}

impl FileStore {
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        let folder = std::path::absolute(folder)?;
        let missing = folder.ancestors().take_while(|folder| !folder.exists()).count();
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder)
            .context("cannot create it")?;
        for parent in folder.ancestors().skip(1).take(missing) {
            File::open(parent).and_then(|parent| parent.sync_all()).context("cannot create it")?;
        }
        let lock = create(&folder.join(LOCK)).context("cannot write there")?;
        let deadline = Instant::now() + LINGER;
        loop {
            match lock.try_lock() {
                Ok(()) => {
                    return Ok(Self { folder, file: None, length: 0, trim_at: 0, _lock: lock });
                }
                Err(TryLockError::Error(cause)) => return Err(cause).context("cannot lock it"),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    std::thread::sleep(RETRY)
                }
                Err(TryLockError::WouldBlock) => {
                    bail!(
                        "another proxy is using it, and holds the lease on its log. Stop that one first"
                    )
                }
            }
        }
    }

    /// Whether it holds no decision that a site has yet to apply.
    pub fn is_settled(&mut self) -> anyhow::Result<bool> {
        let records = self.load()?.map(|contents| contents.records).unwrap_or_default();
        Ok(super::State::after(records)?.unsettled.is_empty())
    }

    /// Lets a test make the disk fail, by creating a file. Never in a release build.
    fn injected(&self, fault: &str) -> io::Result<()> {
        match cfg!(debug_assertions) && self.folder.join(fault).exists() {
            true => Err(io::Error::other(format!("{fault} exists"))),
            false => Ok(()),
        }
    }

    fn write(&self, file: &File, bytes: &[u8], at: u64) -> io::Result<()> {
        let fault = self.injected("fail-log-write");
        file.write_all_at(if fault.is_ok() { bytes } else { &bytes[..bytes.len() / 2] }, at)?;
        fault.and_then(|()| self.sync(file))
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        self.injected("fail-log-sync")?;
        file.sync_data()
    }
}

impl Store for FileStore {
    fn load(&mut self) -> anyhow::Result<Option<Contents>> {
        let contents = match fs::read(self.folder.join(LOG)) {
            Ok(bytes) => format::read(&bytes),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(cause) => Err(cause.into()),
        };
        contents.map(Some).map_err(|cause| {
            anyhow::anyhow!(
                "cannot read the decision log {LOG}: {cause}. Do not delete it, since it may hold \
                 commits that some site has yet to apply: see docs/recovery.md"
            )
        })
    }

    fn append(&mut self, records: &[Record]) -> io::Result<()> {
        let file = self.file.take().ok_or_else(|| io::Error::other("the log needs repair"))?;
        let frame = format::frame(records);
        let outcome = self.write(&file, &frame, self.length);
        if outcome.is_ok() {
            self.length += frame.len() as u64;
        }
        if outcome.is_ok() || file.set_len(self.length).and_then(|()| self.sync(&file)).is_ok() {
            self.file = Some(file);
        }
        outcome
    }

    fn replace(&mut self, contents: &Contents) -> io::Result<()> {
        let (bytes, draft) = (format::file(contents), self.folder.join(DRAFT));
        // If this fails, the old file serves a while longer before the next attempt.
        self.trim_at = self.length + TRIM_AT;
        let file = create(&draft)?;
        self.write(&file, &bytes, 0).inspect_err(|_| drop(fs::remove_file(&draft)))?;
        let folder = File::open(&self.folder)?;
        // Until the folder is synced, a restart may find either file.
        self.file = None;
        fs::rename(&draft, self.folder.join(LOG))?;
        folder.sync_all()?;
        (self.file, self.length) = (Some(file), bytes.len() as u64);
        self.trim_at = 2 * self.length + TRIM_AT;
        Ok(())
    }

    fn is_certain(&self) -> bool {
        self.file.is_some()
    }

    fn wants_trimming(&self) -> bool {
        self.length >= self.trim_at
    }
}
