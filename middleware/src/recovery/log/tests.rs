use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, io};

use std::os::unix::fs::PermissionsExt;
use tiergate_tests::eventually;

use super::file::{LOG, TRIM_AT};
use super::*;

/// Written by format version 1, and never to be regenerated.
const VERSION_1: &[u8] = include_bytes!("version-1.log");

fn id(log: &Log, serial: u64) -> GlobalId {
    GlobalId { identity: log.identity, epoch: log.epoch, serial }
}

fn share(id: GlobalId, site: &str, redo: Option<&[u8]>) -> Share {
    Share { site: site.into(), name: id.name_at(7), redo: redo.map(<[u8]>::to_vec) }
}

fn open(folder: &Path) -> Log {
    Log::open(Box::new(FileStore::open(folder).unwrap()), Box::new(|_, _| ())).unwrap()
}

async fn commit(log: &Log, serial: u64, redo: &[u8]) -> Result<(), LogFailure> {
    let id = id(log, serial);
    log.record(id, vec![share(id, "main", None), share(id, "edge", Some(redo))]).await
}

fn inherited(log: &Log) -> Vec<String> {
    log.inherited().iter().map(|(id, share)| format!("{} {}", id.serial, share.site)).collect()
}

/// A file of three frames, with where each ends and what the file holds up to there.
fn sample() -> (Vec<u8>, Vec<(usize, Contents)>) {
    let id = |serial| GlobalId { identity: 0xfeed, epoch: 3, serial };
    let commit = |serial, site, redo| Record::Commit(Arc::new(share(id(serial), site, redo)));
    let mut contents =
        Contents { identity: 0xfeed, epoch: 3, records: vec![commit(1, "main", None)] };
    let mut file = format::file(&contents);
    let mut ends = vec![(file.len(), contents.clone())];
    let settled = Record::Settled { site: "main".into(), name: id(1).name_at(7) };
    for records in [
        vec![commit(2, "main", None), commit(2, "edge", Some(b"redo"))],
        vec![settled, commit(3, "edge", Some(&[b'r'; 800]))],
    ] {
        file.extend(format::frame(&records));
        contents.records.extend(records);
        ends.push((file.len(), contents.clone()));
    }
    (file, ends)
}

#[test]
fn version_1_is_still_read() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join(LOG), VERSION_1).unwrap();
    let log = open(folder.path());
    assert_eq!((log.identity, log.epoch), (0xfeed, 4));
    assert_eq!(inherited(&log), ["2 main", "2 edge", "3 edge"]);
    assert_eq!(log.inherited()[1].1.redo.as_deref(), Some(&b"redo"[..]));
    assert_eq!(sample().0, VERSION_1, "a new format needs a new version");
}

#[test]
fn a_cut_at_any_byte_drops_only_the_torn_frame() {
    let (file, ends) = sample();
    for cut in 0..=file.len() {
        let whole = ends.iter().rfind(|(end, _)| *end <= cut).map(|(_, contents)| contents);
        assert_eq!(format::read(&file[..cut]).ok().as_ref(), whole, "cut at {cut}");
    }
}

#[test]
fn unwritten_sectors_are_torn_only_in_the_last_frame() {
    let (file, ends) = sample();
    let (start, before) = &ends[1];
    let blanked = |range: std::ops::Range<usize>| {
        let mut file = file.clone();
        file[range].fill(0);
        file
    };
    for range in [*start..file.len(), 512..1024, 1024..file.len()] {
        assert_eq!(&format::read(&blanked(range)).unwrap(), before);
    }
    assert!(format::read(&[blanked(512..1024), format::frame(&before.records)].concat()).is_err());
    assert!(format::read(&blanked(ends[0].0..*start)).is_err());
}

#[test]
fn any_flipped_byte_is_refused() {
    let (file, _) = sample();
    for (at, mask) in (0..file.len()).flat_map(|at| [(at, 1), (at, 0x80), (at, 0xff)]) {
        let mut file = file.clone();
        file[at] ^= mask;
        let error = format::read(&file).expect_err("damage went unseen").to_string();
        let expected = if (12..16).contains(&at) { "format version" } else { "damaged" };
        assert!(error.contains(expected), "byte {at}: {error}");
    }
}

#[tokio::test]
async fn a_restart_keeps_the_identity_and_what_is_unsettled() {
    let parent = tempfile::tempdir().unwrap();
    let folder = parent.path().join("new/state");
    let log = open(&folder);
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&folder), mode(&folder.join(LOG))), (0o700, 0o600));
    assert!(FileStore::open(&folder).err().unwrap().to_string().contains("another proxy"));
    for serial in [2, 1] {
        assert!(commit(&log, serial, b"redo").await.is_ok());
    }
    assert_eq!(log.ruling(id(&log, 1), "edge"), Ruling::CommitLater);
    assert!(matches!(log.ruling(id(&log, 1), "main"), Ruling::Commit(_)));
    assert_eq!(log.ruling(id(&log, 3), "main"), Ruling::Abort);
    assert!(log.inherited().is_empty());
    log.settled(id(&log, 2), "main");
    let identity = log.identity;
    drop(log);
    for epoch in [2, 3] {
        let log = open(&folder);
        assert_eq!((log.identity, log.epoch), (identity, epoch));
        assert_eq!(inherited(&log), ["2 edge", "1 main", "1 edge"]);
    }
}

#[tokio::test]
async fn trimming_bounds_the_file_and_keeps_what_is_unsettled() {
    let folder = tempfile::tempdir().unwrap();
    let log = open(folder.path());
    assert!(commit(&log, 0, b"kept").await.is_ok());
    for serial in 1..60 {
        assert!(commit(&log, serial, &[1; 100_000]).await.is_ok());
        ["main", "edge"].iter().for_each(|site| log.settled(id(&log, serial), site));
        assert!(fs::metadata(folder.path().join(LOG)).unwrap().len() < TRIM_AT + 400_000);
    }
    drop(log);
    assert_eq!(inherited(&open(folder.path())), ["0 main", "0 edge"]);
}

#[tokio::test]
async fn a_failed_write_is_undone() {
    let folder = tempfile::tempdir().unwrap();
    let (log, fault) = (open(folder.path()), folder.path().join("fail-log-write"));
    fs::write(&fault, "").unwrap();
    assert!(matches!(commit(&log, 1, &[1; 1000]).await, Err(LogFailure::NotWritten(_))));
    fs::remove_file(&fault).unwrap();
    assert!(commit(&log, 2, b"").await.is_ok());
    drop(log);
    assert_eq!(inherited(&open(folder.path())), ["2 main", "2 edge"]);
}

#[tokio::test]
async fn a_failed_sync_decides_and_forgets_nothing_until_the_disk_is_back() {
    let folder = tempfile::tempdir().unwrap();
    let (sender, forgotten) = mpsc::channel();
    let forget = Box::new(move |site: &str, names: &[String]| {
        drop(sender.send((site.to_owned(), names.to_vec())))
    });
    let log = Log::open(Box::new(FileStore::open(folder.path()).unwrap()), forget).unwrap();
    assert!(commit(&log, 1, b"").await.is_ok());
    let fault = folder.path().join("fail-log-sync");
    fs::write(&fault, "").unwrap();
    assert!(matches!(commit(&log, 2, b"").await, Err(LogFailure::Unknown(_))));
    log.settled(id(&log, 1), "edge");
    assert!(matches!(commit(&log, 3, b"").await, Err(LogFailure::NotWritten(_))));
    assert_eq!(log.ruling(id(&log, 2), "main"), Ruling::Undecided);
    assert!(forgotten.try_recv().is_err());

    fs::remove_file(&fault).unwrap();
    eventually("the repair", async || log.ruling(id(&log, 2), "main") == Ruling::Abort).await;
    let names = vec![id(&log, 1).name_at(7)];
    assert_eq!(forgotten.recv_timeout(Duration::from_secs(60)).unwrap(), ("edge".into(), names));
    drop(log);
    assert_eq!(inherited(&open(folder.path())), ["1 main"]);
}

/// Reports the size of each append, and then waits for leave to finish it.
struct Gated(mpsc::Sender<usize>, mpsc::Receiver<()>);

impl Store for Gated {
    fn load(&mut self) -> anyhow::Result<Option<Contents>> {
        Ok(None)
    }

    fn append(&mut self, records: &[Record]) -> io::Result<()> {
        self.0.send(records.len()).unwrap();
        let _ = self.1.recv();
        Ok(())
    }

    fn replace(&mut self, _: &Contents) -> io::Result<()> {
        Ok(())
    }

    fn is_certain(&self) -> bool {
        true
    }

    fn wants_trimming(&self) -> bool {
        false
    }
}

#[tokio::test]
async fn decisions_that_arrive_during_a_sync_share_the_next() {
    let ((report, sizes), (leave, gate)) = (mpsc::channel(), mpsc::channel());
    let log = Log::open(Box::new(Gated(report, gate)), Box::new(|_, _| ())).unwrap();
    let record = |serial| log.record(id(&log, serial), vec![share(id(&log, serial), "main", None)]);
    let first = record(0);
    assert_eq!(sizes.recv().unwrap(), 1);
    let rest: Vec<_> = (1..=50).map(record).collect();
    drop(leave);
    for answer in [first].into_iter().chain(rest) {
        assert!(answer.await.is_ok());
    }
    assert_eq!(sizes.try_iter().collect::<Vec<_>>(), [50]);
}
