//! Stored records. Many of the damaged ones get a new checksum, to reach the decoder behind it.

use std::fs;

use bytes::BytesMut;
use ring::digest::{SHA256, digest};
use tiergate_adapters::frame::{self, backend, frontend};
use tiergate_adapters::{Grant, Reach, Site, Verdict};
use tiergate_sqlite::SqliteSite;
use tiergate_tests::{Config, Kind, Process, scratch, within};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Fuzzer;
use crate::TIERGATE;

/// A frame of the decision log, as docs/recovery.md lays it out.
fn log_frame(body: &[u8]) -> Vec<u8> {
    let sum = |bytes: &[u8]| digest(&SHA256, bytes).as_ref()[..8].to_vec();
    let head = [&[0xff][..], &(body.len() as u64).to_be_bytes()].concat();
    [&head[..], &sum(&head), body, &sum(body), &[0xff]].concat()
}

#[tokio::test]
async fn a_decision_log_is_read_or_refused_and_kept() {
    let record = |kind: u8, fields: &[&str]| {
        let field = |it: &&str| [&(it.len() as u64).to_be_bytes(), it.as_bytes()].concat();
        std::iter::once(kind).chain(fields.iter().flat_map(field)).collect::<Vec<_>>()
    };
    let [one, two] = ["tiergate_0000000000000007_1_1_5", "tiergate_0000000000000007_1_2_5"];
    let numbers = [7_u64.to_be_bytes(), 1_u64.to_be_bytes()].concat();
    let first = [numbers, record(1, &["main", one]), record(2, &["main", two, "redo"])].concat();
    let second = [record(3, &["main", one]), record(3, &["main", two])].concat();
    let file = |first: &[u8], second: &[u8]| {
        [&b"tiergate log\0\0\0\x01"[..], &log_frame(first), &log_frame(second)].concat()
    };
    let database = Kind::Sqlite.database("").await;
    let config = Config::three_levels().site("main", &database, "").to_string();
    let (mut fuzzer, whole) = (Fuzzer::new(40), file(&first, &second));
    let mut log = whole.clone();
    while fuzzer.next_round() {
        let folder = scratch();
        let path = folder.path().join("state/decisions.log");
        fs::create_dir(path.parent().unwrap()).unwrap();
        fs::write(&path, &log).unwrap();
        fs::write(folder.path().join("tiergate.toml"), &config).unwrap();
        let mut command = TIERGATE.command(folder.path());
        let mut proxy = Process::start(command.args(["serve", "--config", "tiergate.toml"]), "");
        let serves = proxy.wait_for(|it| it.stdout().contains("listening").then_some(())).is_some();
        let input = log.escape_ascii().to_string();
        fuzzer.watch_log(&proxy.stderr(), &input);
        let holds = serves || (log != whole && fs::read(&path).unwrap() == log);
        fuzzer.judge(holds, &input, proxy.stderr());
        log = match fuzzer.below(4) {
            0 => file(&fuzzer.bytes(&first), &second),
            1 => file(&first, &fuzzer.bytes(&second)),
            _ => fuzzer.bytes(&whole),
        };
    }
    fuzzer.finish();
}

fn unhex(hex: &[u8]) -> Vec<u8> {
    hex.chunks(2)
        .map(|pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap())
        .collect()
}

/// The redo record of a transaction that is prepared as `t`, and then lost.
async fn redo_record(site: &SqliteSite, work: &str) -> Vec<u8> {
    let mut connection = site.connect(Grant::plain("low", |_, _| Reach::Write)).await.unwrap();
    let (mut out, mut input) = (BytesMut::new(), BytesMut::new());
    for sql in ["BEGIN"].into_iter().chain(work.split(';')).chain(["PREPARE TRANSACTION 't'"]) {
        frontend::query(&mut out, sql);
    }
    connection.stream.write_all(&out).await.unwrap();
    loop {
        within("a reply", connection.stream.read_buf(&mut input)).await.unwrap();
        if let Some((tag, body)) = frame::split(&input).find(|(tag, _)| b"DE".contains(tag)) {
            assert_eq!(tag, b'D', "{:?}", backend::read_report(body));
            return unhex(backend::read_row(body).unwrap()[0].unwrap());
        }
    }
}

#[tokio::test]
async fn a_redo_record_is_applied_or_changes_nothing() {
    let setup = "CREATE TABLE a (k INTEGER PRIMARY KEY AUTOINCREMENT, r REAL, s TEXT, b BLOB);
        CREATE TABLE b (s TEXT, n INT, PRIMARY KEY (s, n)) WITHOUT ROWID;
        INSERT INTO a VALUES (1, 0.5, 'x', NULL); INSERT INTO b VALUES ('y', 2);";
    let work = "UPDATE a SET s = 'é'; INSERT INTO a (r, b) VALUES (1.5, 'ab'); UPDATE b SET n = 3";
    let database = Kind::Sqlite.database(setup).await;
    let site = SqliteSite::new("main", &database.path());
    let whole = redo_record(&site, work).await;
    site.settle("t", Verdict::Abort).await.unwrap();
    let rows = async || {
        database.rows("SELECT k || quote(r) || hex(s) || hex(b) FROM a UNION ALL SELECT hex(s) || quote(n) FROM b").await
    };
    let reset = "DELETE FROM a; DELETE FROM b; DELETE FROM sqlite_sequence; DROP TABLE IF EXISTS tiergate_commits_v1;
        INSERT INTO a VALUES (1, 0.5, 'x', NULL); INSERT INTO b VALUES ('y', 2);";
    let before = rows().await;
    let hasher = Kind::Postgres.database("").await;
    let hasher = hasher.owner().connect().await;
    let (mut fuzzer, mut record, mut sealed) = (Fuzzer::new(300), whole.clone(), true);
    while fuzzer.next_round() {
        let input = record.escape_ascii().to_string();
        match site.settle("t", Verdict::Commit { redo: Some(&record) }).await {
            Ok(()) => {
                fuzzer.judge(sealed || record == whole, &input, "applied");
                database.run(reset).await;
            }
            Err(error) => {
                // A panic on the site's thread reads as an unreachable site.
                let refused = record != whole && error.state.as_str() != "08006";
                fuzzer.judge(refused && rows().await == before, &input, error);
            }
        }
        sealed = fuzzer.below(4) > 0;
        record = fuzzer.bytes(&whole[..whole.len() - if sealed { 16 } else { 0 }]);
        if sealed {
            let sum = hasher.query_one("SELECT md5($1::bytea)", &[&record]).await.unwrap();
            record.extend(unhex(sum.get::<_, &str>(0).as_bytes()));
        }
    }
    fuzzer.finish();
}
