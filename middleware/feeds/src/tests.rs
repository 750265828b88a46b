//! The files, as writers leave them and as copiers and accidents deliver them.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::{TempDir, tempdir};
use tiergate_adapters::catalog::Name;
use tiergate_adapters::feed::{Change, Field, Row, Shape, Value};

use crate::*;

const FEED: FeedId = FeedId(7);
const ROOMY: Retention =
    Retention { segment_size: 600, size: 1 << 30, age: Duration::from_secs(3600) };

fn changes(sequence: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    let row = vec![Value::Text(sequence.to_string()), Value::Null];
    Change::Insert { table: 0, row }.encode(&mut bytes);
    bytes
}

/// Writes entries up to `last`, every third in two pieces.
fn write(writer: &mut Writer, last: u64) {
    for sequence in writer.mark().own + 1..=last {
        let mut bytes = changes(sequence);
        if sequence % 3 == 0 {
            writer.own(std::mem::take(&mut bytes), None).unwrap();
        }
        writer.own(bytes, Some(sequence as i64)).unwrap();
        writer.commit(sequence * 10).unwrap();
    }
    writer.sync().unwrap();
}

fn feed(last: u64, retention: Retention) -> (TempDir, Writer) {
    let dir = tempdir().unwrap();
    let mut writer = Writer::create(dir.path(), "low", FEED, 0, retention).unwrap();
    write(&mut writer, last);
    (dir, writer)
}

fn snapshot(dir: &Path, position: u64) {
    let manifest = Manifest { label: "low".into(), position, origins: Vec::new() };
    let mut file = SnapshotWriter::create(dir, FEED, &manifest).unwrap();
    (1..=position).for_each(|it| file.add(&Rows { origin: FEED, changes: changes(it) }).unwrap());
    file.finish().unwrap();
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let mut all: Vec<_> = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect();
    all.sort();
    all
}

/// Reads on from `count` as far as it can, checking that each entry is the right one.
fn drain(reader: &mut Reader, count: &mut u64) -> Result<(), Fault> {
    while let Some(entry) = reader.read(true)? {
        *count += 1;
        assert_eq!((entry.origin, entry.sequence, entry.committed), (FEED, *count, *count as i64));
        let pieces = entry.into_pieces().ok().unwrap();
        assert_eq!(
            pieces.into_iter().flat_map(|it| it.changes).collect::<Vec<_>>(),
            changes(*count)
        );
    }
    Ok(())
}

fn read_all(dir: &Path, mut count: u64) -> (u64, Result<(), Fault>) {
    let outcome = drain(&mut Reader::new(dir, FEED, count), &mut count);
    (count, outcome)
}

#[test]
fn a_reader_starts_at_any_position() {
    let (dir, _) = feed(30, ROOMY);
    assert!(files(dir.path()).len() > 3);
    (0..=30).for_each(|start| assert!(matches!(read_all(dir.path(), start), (30, Ok(())))));
    let listing = Listing::of(dir.path()).unwrap();
    assert_eq!(Tail::default().position(dir.path(), &listing, FEED), 30);
}

#[test]
fn files_that_arrive_a_few_bytes_at_a_time_are_waited_for() {
    let (dir, _) = feed(30, ROOMY);
    for seed in 0..10 {
        let (copy, mut random) = (tempdir().unwrap(), StdRng::seed_from_u64(seed));
        let start = |path: PathBuf| {
            let target = copy.path().join(path.file_name().unwrap());
            fs::write(&target, []).unwrap();
            (target, fs::read(path).unwrap(), 0)
        };
        let mut left: Vec<_> = files(dir.path()).into_iter().map(start).collect();
        let (mut reader, mut count) = (Reader::new(copy.path(), FEED, 0), 0);
        while !left.is_empty() {
            let at = random.random_range(0..left.len());
            let (target, bytes, done) = &mut left[at];
            *done = (*done + random.random_range(1..60)).min(bytes.len());
            fs::write(target, &bytes[..*done]).unwrap();
            left.retain(|(_, bytes, done)| *done < bytes.len());
            drain(&mut reader, &mut count).unwrap();
        }
        assert_eq!(count, 30);
    }
}

#[test]
fn a_writer_cut_short_at_any_byte_goes_on_with_nothing_lost_or_repeated() {
    let one_file = Retention { segment_size: 1 << 20, ..ROOMY };
    let empty = fs::metadata(&files(feed(0, one_file).0.path())[0]).unwrap().len() as usize;
    let (whole, _) = feed(4, one_file);
    let original = &files(whole.path())[0];
    let bytes = fs::read(original).unwrap();
    for cut in (empty..bytes.len()).step_by(5) {
        let dir = tempdir().unwrap();
        let path = dir.path().join(original.file_name().unwrap());
        // One reader has seen more than outlived the power cut.
        fs::write(&path, &bytes).unwrap();
        let (mut early, mut count) = (Reader::new(dir.path(), FEED, 0), 0);
        drain(&mut early, &mut count).unwrap();
        fs::write(&path, [&bytes[..cut], &[0xAB; 20][..cut % 21 % 20]].concat()).unwrap();
        let mut writer = Paused::find(dir.path(), FEED).unwrap().unwrap().resume(one_file).unwrap();
        assert_eq!(writer.mark().cursor, writer.mark().own * 10);
        write(&mut writer, 6);
        assert!(matches!(read_all(dir.path(), 0), (6, Ok(()))), "cut at {cut}");
        drain(&mut early, &mut count).unwrap();
        assert_eq!(count, 6);
    }
}

#[test]
fn a_gap_a_flipped_bit_an_unknown_version_and_an_end_are_told_apart() {
    let (dir, mut writer) = feed(30, ROOMY);
    let second = &files(dir.path())[1];
    let good = fs::read(second).unwrap();
    let (mut reader, mut count) = (Reader::new(dir.path(), FEED, 0), 0);
    fs::remove_file(second).unwrap();
    assert!(matches!(drain(&mut reader, &mut count), Err(Fault::Gap { .. })));
    for (at, words) in [(11, "format version 0"), (good.len() / 2, "damaged")] {
        let mut bad = good.clone();
        bad[at] ^= 1;
        fs::write(second, bad).unwrap();
        assert!(drain(&mut reader, &mut count).unwrap_err().to_string().contains(words));
    }
    fs::write(second, good).unwrap();
    writer.end("why").unwrap();
    assert!(matches!(drain(&mut reader, &mut count), Err(Fault::Ended(why)) if why == "why"));
    assert_eq!(count, 30);
    assert!(matches!(Paused::find(dir.path(), FEED), Err(Fault::Ended(_))));
}

#[test]
fn no_mutation_gives_a_wrong_entry_or_a_wrong_snapshot() {
    let (dir, _) = feed(20, ROOMY);
    snapshot(dir.path(), 5);
    let paths = files(dir.path());
    let originals: Vec<_> = paths.iter().map(|path| fs::read(path).unwrap()).collect();
    let (mut random, mut noticed) = (StdRng::seed_from_u64(3), 0);
    for _ in 0..1500 {
        let (file, other) =
            (random.random_range(0..paths.len()), random.random_range(0..paths.len()));
        let mut bytes = originals[file].clone();
        let at = random.random_range(0..bytes.len());
        let span = at..(at + random.random_range(1..80)).min(bytes.len());
        match random.random_range(0..7) {
            0 => bytes[at] ^= 1 << random.random_range(0..8),
            1 => bytes.truncate(at),
            2 => drop(bytes.drain(span)),
            3 => bytes[span].fill(0),
            4 => drop(bytes.splice(at..at, originals[file][span].to_vec())),
            5 => bytes[span].fill_with(|| random.random()),
            _ => drop(bytes.splice(at.., originals[other].iter().skip(at).copied())),
        }
        // What a checksum would let through must not panic either.
        let _ = (Change::decode_all(&bytes[at.min(bytes.len())..]), Piece::decode(&bytes));
        fs::write(&paths[file], bytes).unwrap();
        let whole_log = read_all(dir.path(), 0).0 == 20;
        let load = || {
            let listing = Listing::of(dir.path()).unwrap();
            let mut file = SnapshotReader::newest(dir.path(), &listing, FEED).ok()??;
            let rows =
                std::iter::from_fn(|| file.read().transpose()).map(|it| Some(it.ok()?.changes));
            rows.collect::<Option<Vec<_>>>()
        };
        let loaded = load();
        assert!(loaded.as_ref().is_none_or(|rows| rows.iter().cloned().eq((1..=5).map(changes))));
        noticed += usize::from(!whole_log || loaded.is_none());
        fs::write(&paths[file], &originals[file]).unwrap();
    }
    assert!(noticed > 1000, "only {noticed} mutations were noticed");
}

#[test]
fn a_large_entry_is_read_again_rather_than_held() {
    let (dir, mut writer) = feed(0, ROOMY);
    (0..5).for_each(|at| writer.own(vec![at; 300_000], (at == 4).then_some(1)).unwrap());
    writer.commit(1).unwrap();
    let entry = Reader::new(dir.path(), FEED, 0).read(true).unwrap().unwrap();
    let mut pieces = entry.into_pieces().unwrap_err();
    let firsts = std::iter::from_fn(|| pieces.read().unwrap()).map(|piece| piece.changes[0]);
    assert!(firsts.eq(0..5));
}

#[test]
fn retention_keeps_what_the_newest_snapshot_needs() {
    let day = Duration::from_secs(86_400);
    for (retention, later) in [(Retention { size: 1500, ..ROOMY }, Duration::ZERO), (ROOMY, day)] {
        let (dir, mut writer) = feed(40, retention);
        let (now, before) = (SystemTime::now() + later, files(dir.path()).len());
        assert!(writer.prune(now).unwrap(), "there is no snapshot");
        snapshot(dir.path(), 12);
        assert!(writer.prune(now).unwrap(), "the snapshot is too old");
        assert!(matches!(read_all(dir.path(), 12), (40, Ok(()))));
        assert!(matches!(read_all(dir.path(), 0), (0, Err(Fault::Gap { after: 0, .. }))));
        snapshot(dir.path(), 40);
        assert!(!writer.prune(now).unwrap());
        assert!(files(dir.path()).len() <= 4 && before > 6);
        write(&mut writer, 41);
        assert!(matches!(read_all(dir.path(), 40), (41, Ok(()))));
    }
}

#[test]
fn the_net_effect_of_changes_is_that_of_applying_each() {
    let field = |name: &str| Field { name: name.into(), type_oid: 25, modifier: -1 };
    let columns = vec![field("id"), field("large"), field("small")];
    let table = Shape { name: Name::default(), columns, key: vec![0] };
    let put = |rows: &mut BTreeMap<String, Row>, row: Row| {
        assert!(rows.insert(row[0].text().unwrap().into(), row).is_none());
    };
    let take = |rows: &mut BTreeMap<String, Row>, old: &Row| rows.remove(old[0].text().unwrap());
    let update = |rows: &mut BTreeMap<String, Row>, old: &Row, new: Row| {
        let pairs = take(rows, old).unwrap().into_iter().zip(new);
        put(
            rows,
            pairs.map(|(old, new)| if new == Value::Unchanged { old } else { new }).collect(),
        );
    };
    let mut random = StdRng::seed_from_u64(5);
    let (mut origin, mut copy) = (BTreeMap::new(), BTreeMap::new());
    for _ in 0..500 {
        let mut net = Net::default();
        for _ in 0..random.random_range(1..30) {
            let mut value = |most| Value::Text(random.random_range(0..most).to_string());
            let (old, mut row) = (vec![value(6)], vec![value(6), value(1000), value(1000)]);
            let has = |row: &Row| origin.contains_key(row[0].text().unwrap());
            let change = match random.random_range(0..40) {
                0 => Change::Truncate { table: 0 },
                _ if !has(&old) && has(&row) => continue,
                _ if !has(&old) => Change::Insert { table: 0, row },
                1..10 => Change::Delete { table: 0, old },
                choice => {
                    row[0] = if has(&row) { old[0].clone() } else { row[0].clone() };
                    row[1] = if choice % 2 == 0 { Value::Unchanged } else { row[1].clone() };
                    Change::Update { table: 0, old, row }
                }
            };
            match change.clone() {
                Change::Truncate { .. } => origin.clear(),
                Change::Insert { row, .. } => put(&mut origin, row),
                Change::Delete { old, .. } => drop(take(&mut origin, &old)),
                Change::Update { old, row, .. } => update(&mut origin, &old, row),
            }
            net.add(&table, change).unwrap();
        }
        for edit in net.finish() {
            copy.retain(|_, _| !edit.clear);
            edit.deletes.iter().for_each(|old| drop(take(&mut copy, old).unwrap()));
            edit.updates.into_iter().for_each(|(old, row)| update(&mut copy, &old, row));
            edit.inserts.into_iter().for_each(|row| put(&mut copy, row));
        }
        assert_eq!(copy, origin);
    }
    let narrow = Change::Insert { table: 0, row: vec![Value::Null] };
    assert!(Net::default().add(&table, narrow).is_err());
}

#[test]
fn a_replaced_writer_removes_earlier_feeds_but_not_its_successor() {
    let (dir, mut writer) = feed(3, ROOMY);
    snapshot(dir.path(), 3);
    for other in [FeedId(6), FeedId(8)] {
        Writer::create(dir.path(), "low", other, 0, ROOMY).unwrap();
    }
    writer.prune(SystemTime::now()).unwrap();
    let listing = Listing::of(dir.path()).unwrap();
    assert_eq!([6, 8].map(|id| listing.segments(FeedId(id)).count()), [0, 1]);
}

#[test]
fn a_feed_is_closed_to_other_accounts() {
    let parent = tempdir().unwrap();
    let dir = parent.path().join("out");
    write(&mut Writer::create(&dir, "low", FEED, 0, ROOMY).unwrap(), 3);
    let mut paths: Vec<_> = fs::read_dir(&dir).unwrap().map(|it| it.unwrap().path()).collect();
    assert!(!paths.is_empty());
    paths.push(dir);
    for path in paths {
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o027, 0, "{path:?}");
    }
}
