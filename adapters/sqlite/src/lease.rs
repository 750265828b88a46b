//! The lease on a file: a lock on an empty sidecar beside it.
//!
//! The database itself is never opened here, since closing it would drop SQLite's own locks. The
//! sidecar is never removed, since two proxies could then each lock a file of that name.

use std::fs::{File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use async_trait::async_trait;
use tiergate_adapters::Lease;

use crate::database::{Identity, identify};
use crate::error::{Result, SqlError, error};

const SUFFIX: &str = "-tiergate";
const CHECK_EVERY: Duration = Duration::from_millis(100);

pub struct FileLease {
    sidecar: File,
    /// Each path that must go on naming the same file.
    watched: [(PathBuf, Identity); 3],
}

impl FileLease {
    pub fn take(site: &str, path: &Path) -> Result<Self> {
        let unreachable = |cause: String| SqlError::unreachable(site, cause);
        let failed = |cause| unreachable(format!("its {SUFFIX} file cannot be locked: {cause}"));
        let database = identify(path).map_err(unreachable)?;
        let real = path.canonicalize().map_err(failed)?;
        let mut beside = real.clone().into_os_string();
        beside.push(SUFFIX);
        // Reading is enough to lock it, and works where the folder or the sidecar is not ours.
        let sidecar = File::options()
            .append(true)
            .create(true)
            .open(&beside)
            .or_else(|cause| File::open(&beside).map_err(|_| cause))
            .map_err(failed)?;
        sidecar.try_lock().map_err(|cause| match cause {
            TryLockError::Error(cause) => failed(cause),
            TryLockError::WouldBlock => {
                error!("55006", "site \"{site}\" is served by another proxy")
                    .with_hint("Stop the other proxy, and name each file in one site only.")
            }
        })?;
        let locked = sidecar.metadata().map_err(failed)?;
        let locked = (beside.into(), (locked.dev(), locked.ino()));
        let lease = Self { sidecar, watched: [(path.into(), database), (real, database), locked] };
        if lease.holds() {
            Ok(lease)
        } else {
            Err(unreachable("its file is being replaced".into()))
        }
    }

    fn holds(&self) -> bool {
        self.watched.iter().all(|(path, identity)| identify(path) == Ok(*identity))
    }
}

impl Drop for FileLease {
    fn drop(&mut self) {
        // Closing is not enough while a child process that is starting shares the descriptor.
        let _ = self.sidecar.unlock();
    }
}

#[async_trait]
impl Lease for FileLease {
    async fn lost(&self) {
        while self.holds() {
            tokio::time::sleep(CHECK_EVERY).await;
        }
    }
}
