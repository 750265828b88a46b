//! A one-way copier that is late and delivers files in parts, to a directory that is read-only.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::files;

type Survey = BTreeMap<OsString, (u64, SystemTime)>;

pub struct Copier {
    from: PathBuf,
    to: PathBuf,
    random: StdRng,
    /// The directory as the copier left it. Permissions do not bind root, so this is the proof.
    left: Survey,
}

fn allow(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn survey(dir: &Path) -> Survey {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let describe = |path: PathBuf| {
        let facts = fs::metadata(&path).unwrap();
        (path.into_os_string(), (facts.len(), facts.modified().unwrap()))
    };
    paths.chain([dir.to_owned()]).map(describe).collect()
}

impl Copier {
    pub fn new(from: &Path, to: &Path, seed: u64) -> Self {
        fs::create_dir_all(to).unwrap();
        allow(to, 0o555);
        let (random, left) = (StdRng::seed_from_u64(seed), survey(to));
        Self { from: from.into(), to: to.into(), random, left }
    }

    /// Carries some of what is new, of some of the files.
    pub fn dribble(&mut self) {
        self.carry(|random, new| random.random_bool(0.5).then(|| random.random_range(0..=2 * new)));
    }

    pub fn catch_up(&mut self) {
        self.carry(|_, new| Some(new));
    }

    /// `amount` says how many of a file's new bytes to carry, if any.
    pub fn carry(&mut self, mut amount: impl FnMut(&mut StdRng, usize) -> Option<usize>) {
        assert_eq!(survey(&self.to), self.left, "a subscriber has written in its directory");
        allow(&self.to, 0o755);
        for source in ["snapshot", "segment"].into_iter().flat_map(|it| files(&self.from, it)) {
            let target = self.to.join(source.file_name().unwrap());
            let size = |path: &Path| fs::metadata(path).map_or(0, |facts| facts.len() as usize);
            let (done, new) = (size(&target), size(&source).saturating_sub(size(&target)));
            let Some(count) = amount(&mut self.random, new).filter(|_| new > 0) else { continue };
            let Ok(bytes) = fs::read(&source) else { continue };
            if target.exists() {
                allow(&target, 0o644);
            }
            let mut file = fs::File::options().create(true).append(true).open(&target).unwrap();
            file.write_all(&bytes[done..done + count.min(new)]).unwrap();
            allow(&target, 0o444);
        }
        allow(&self.to, 0o555);
        self.left = survey(&self.to);
    }
}

impl Drop for Copier {
    fn drop(&mut self) {
        let _ = fs::set_permissions(&self.to, Permissions::from_mode(0o755));
    }
}

#[test]
#[should_panic(expected = "a subscriber has written")]
fn the_copier_notices_a_write() {
    let folder = tiergate_tests::scratch();
    let to = folder.path().join("to");
    let mut copier = Copier::new(&folder.path().join("from"), &to, 0);
    allow(&to, 0o755);
    fs::write(to.join("acknowledgement"), "").unwrap();
    copier.catch_up();
}
