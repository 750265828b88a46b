//! A SQLite site's values, in text and in binary. It may refuse what Postgres reads, but what it
//! accepts must mean the same.

use tiergate_adapters::frame::backend::read_row;
use tiergate_tests::Replies;

use super::{Fuzzer, Twins, bodies, failed, one_argument, run_with};

const SEEDS: [(&str, &[&str]); 20] = [
    ("bool", &["true", " off", "Y", "0"]),
    ("int2", &["12", " -32768 ", "+0x1F"]),
    ("int4", &["12", "-1_000", "0o17"]),
    ("int8", &["-9223372036854775808", "0b101"]),
    ("numeric", &["123456789.000120", "-1.5e-7", "0.00", "1e20"]),
    ("numeric(6,2)", &["1234.565", "-0.004"]),
    ("float4", &["1.5", "-3.4e38", "Infinity"]),
    ("float8", &["0.1", "-1e-308", " -inf"]),
    ("varchar(3)", &["aé  ", "abcd"]),
    ("bytea", &[r"\x00ff 1A", r"a\\b\001"]),
    ("date", &["2024-02-29", "0001-01-01", "-infinity", "2024-01-31 12:00"]),
    ("time", &["12:34:56.789", "23:59", "00:00:00+01"]),
    ("timestamp", &["2024-02-29 23:59:59.999999", "1999-12-31T00:00", "epoch"]),
    (
        "timestamptz",
        &["2024-03-31 01:30:00.5+05:30", "2000-01-01 00:00Z", "2024-10-27 01:30 Europe/London"],
    ),
    ("interval", &["1 year 2 mons -3 days 04:05:06.7", "1.5 weeks ago", "@ 36 h 2 ms", "-1:30"]),
    ("uuid", &["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "{A0EEBC999C0B4EF8BB6D6BB9BD380A11}"]),
    ("json", &[r#"{"a": [1, 2.50, null], "b": "\u00e9\n"}"#]),
    ("jsonb", &[r#"{"bb": [1e2, -0.50, true], "a": {"a": "\ud834\udd1e", "a": "\""}}"#, "12"]),
    ("int4[]", &["{1, -2,NULL}", "{}", r#"{"3"}"#]),
    ("text[]", &[r#"{a b, "c,\"d", NULL, "NULL", \{}"#, r#"{""}"#]),
];

impl Twins {
    async fn cast(&mut self, to: &str, value: &[u8], binary: [bool; 2]) -> [Replies; 2] {
        let (sql, arguments) =
            (format!("SELECT $1::{to}"), one_argument(value, binary[0], binary[1]));
        self.both(|wire| run_with(wire, &sql, &arguments)).await
    }
}

fn agree([ours, theirs]: &[Replies; 2]) -> bool {
    failed(ours) || bodies(ours, 'D') == bodies(theirs, 'D')
}

async fn fuzz(binary: bool) {
    let mut twins = Twins::new("").await;
    let mut fuzzer = Fuzzer::new(1500);
    while fuzzer.next_round() {
        let &(name, seeds) = fuzzer.pick(&SEEDS);
        let value = if binary {
            let [_, sent] = twins.cast(name, fuzzer.pick(seeds).as_bytes(), [false, true]).await;
            let Some(row) = bodies(&sent, 'D').pop() else { continue };
            fuzzer.bytes(read_row(row).unwrap()[0].unwrap())
        } else {
            fuzzer.text(seeds).into_bytes()
        };
        let input = format!("{name} {}", value.escape_ascii());
        let replies = twins.cast(name, &value, [binary, fuzzer.below(3) == 0]).await;
        fuzzer.answered(&twins.proxy, &input, &replies[0]);
        // Postgres has no room for a very long date or interval, however sound.
        if !failed(&replies[0]) && (value.len() < 120 || !failed(&replies[1])) {
            fuzzer.judge(agree(&replies), &input, &replies);
        }
    }
    fuzzer.finish();
}

#[tokio::test]
async fn text() {
    fuzz(false).await;
}

#[tokio::test]
async fn binary() {
    fuzz(true).await;
}

#[tokio::test]
async fn near_misses_are_refused_and_their_neighbours_are_read() {
    let mut twins = Twins::new("").await;
    let array = |words: [i32; 5]| words.map(i32::to_be_bytes).concat();
    let text = |name, bad: &str, good: &str| (name, false, bad.into(), good.into());
    for (name, binary, bad, good) in [
        text("interval", "1:30.5", "0:01:30.5"),
        text("interval", "2 ms-3", "2 ms -3"),
        text("interval", "1 week2 h", "1d2h30m"),
        text("interval", "1.weeks", "1.5weeks"),
        text("bytea", r"\xf f", r"\x ff 0A "),
        text("date", "2001-01-01-01", "2001-01-01 -01"),
        text("timestamp", "1999-12-31T", "1999-12-31T00:00"),
        text("timestamptz", "2000-01-01 00:00+01:00:00.5", "2000-01-01 00:00+01:00:30"),
        ("int4[]", true, array([1, 2, 23, 0, 1]), array([1, 1, 23, 0, 1])),
        ("int4[]", true, array([1, 0, 23, -1, 1]), array([1, 0, 23, 0, 1])),
    ] {
        let [refused, _] = twins.cast(name, &bad, [binary, false]).await;
        let read = twins.cast(name, &good, [binary, false]).await;
        assert!(failed(&refused) && !failed(&read[0]) && agree(&read), "{refused:?} {read:?}");
    }
}
