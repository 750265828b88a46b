//! The Unix socket that clients may use in place of TCP.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, ensure};
use tokio::net::{UnixListener, UnixStream};

/// Listens where libpq looks, in place of a socket that nothing answers on.
pub async fn listen(folder: &Path, port: u16) -> anyhow::Result<UnixListener> {
    let path = folder.join(format!(".s.PGSQL.{port}"));
    let work = async {
        if let Ok(found) = fs::symlink_metadata(&path) {
            ensure!(found.file_type().is_socket(), "a file that is not a socket is in the way");
            let answer = UnixStream::connect(&path).await;
            let stale = answer.is_err_and(|cause| cause.kind() == io::ErrorKind::ConnectionRefused);
            ensure!(stale, "another server is using it");
            fs::remove_file(&path)?;
        }
        let listener = UnixListener::bind(&path)?;
        // As with Postgres, the folder's permissions say who may try to log in.
        fs::set_permissions(&path, Permissions::from_mode(0o777))?;
        Ok(listener)
    };
    work.await.with_context(|| format!("server.socket_dir: cannot listen on {}", path.display()))
}
