//! Folders and ports for one test process, and the janitor that cleans up after it.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, Mutex};

use tempfile::TempDir;

/// A static is never dropped, so the janitor's input stays open until this process ends.
static ROOT: LazyLock<(PathBuf, Child)> = LazyLock::new(|| {
    // A server may run as another user, who must be able to get here.
    let open = |folder: &Path| fs::metadata(folder).is_ok_and(|it| it.permissions().mode() & 1 > 0);
    let parent = Some(std::env::temp_dir()).filter(|it| !is_root() || it.ancestors().all(open));
    let root = folder_in(&parent.unwrap_or_else(|| "/tmp".into()), "tiergate-test-").keep();
    fs::create_dir(root.join("children")).unwrap();
    let janitor = Command::new("sh")
        .args(["-c", include_str!("janitor.sh"), "janitor"])
        .arg(&root)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .process_group(0)
        .spawn()
        .expect("sh starts");
    (root, janitor)
});

pub(crate) fn root() -> &'static Path {
    &ROOT.0
}

/// An empty folder outside the checkout.
pub fn scratch() -> TempDir {
    folder_in(root(), "")
}

fn folder_in(parent: &Path, prefix: &str) -> TempDir {
    let folder = tempfile::Builder::new().prefix(prefix).tempdir_in(parent).unwrap();
    fs::set_permissions(folder.path(), Permissions::from_mode(0o711)).unwrap();
    folder
}

pub(crate) fn is_root() -> bool {
    static IS_ROOT: LazyLock<bool> = LazyLock::new(|| id(&["-u"]) == Some(0));
    *IS_ROOT
}

/// The number that `id` prints.
pub(crate) fn id(arguments: &[&str]) -> Option<u32> {
    let output = Command::new("id").args(arguments).output().ok()?;
    String::from_utf8(output.stdout).ok()?.trim().parse().ok()
}

/// A loopback port that is free, and that this process has not given out before. It lies below the
/// range that the system gives to outgoing connections, so it stays free while its server is down.
pub fn free_port() -> u16 {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    (0..1000)
        .map(|_| rand::random_range(20_000..32_000))
        .filter(|&port| GIVEN.lock().unwrap().insert(port))
        .find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        .expect("a free port")
}
