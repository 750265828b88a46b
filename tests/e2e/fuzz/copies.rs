//! COPY into a SQLite site: what it accepts, it loads and writes out as Postgres does.

use tiergate_tests::Replies;

use super::{Fuzzer, Twins, bodies, failed};

const TABLE: &str = r#"
    CREATE TABLE t (n int, a text, b text);
    CREATE TABLE seed (n int, a text, b text);
    INSERT INTO seed VALUES (1, E'a\tb\\c\n', NULL), (2, '', 'é "d", e'), (NULL, '\.', '\N')"#;

const FORMATS: [&str; 5] = [
    "FORMAT text",
    "FORMAT text, DELIMITER ',', NULL 'a'",
    "FORMAT csv",
    r"FORMAT csv, HEADER, QUOTE '''', ESCAPE '\'",
    "FORMAT binary",
];

impl Twins {
    /// Sends the data in two pieces. Gives what COPY then writes out, or the error.
    async fn load(&mut self, format: &str, data: &[u8], cut: usize) -> [Replies; 2] {
        // Postgres may put a row in any free space, so its own order cannot be compared.
        let sorted = "(SELECT * FROM t ORDER BY n, a, b)";
        let sql =
            format!("BEGIN; COPY t FROM STDIN ({format}); COPY {sorted} TO STDOUT ({format})");
        let (head, tail) = data.split_at(cut);
        let replies = self
            .both(|wire| wire.query(&sql).message(b'd', head).message(b'd', tail).copy_done())
            .await;
        self.both(|wire| wire.query("ROLLBACK")).await;
        replies
    }
}

fn agree([ours, theirs]: &[Replies; 2]) -> bool {
    failed(ours) || (!failed(theirs) && bodies(ours, 'd').concat() == bodies(theirs, 'd').concat())
}

#[tokio::test]
async fn copied_data() {
    let mut twins = Twins::new(TABLE).await;
    let mut seeds = vec![(FORMATS[0], br"3	\x41\101\b	\N".to_vec())];
    for format in FORMATS {
        let replies =
            twins.postgres.query(&format!("COPY seed TO STDOUT ({format})")).ready().await;
        seeds.push((format, bodies(&replies, 'd').concat()));
    }
    let mut fuzzer = Fuzzer::new(600);
    while fuzzer.next_round() {
        let (format, seed) = fuzzer.pick(&seeds);
        let data = fuzzer.either(seed);
        let input = format!("{format}: {}", data.escape_ascii());
        let replies = twins.load(format, &data, fuzzer.below(data.len())).await;
        fuzzer.answered(&twins.proxy, &input, &replies[0]);
        if !failed(&replies[0]) {
            fuzzer.judge(agree(&replies), &input, &replies);
        }
    }
    fuzzer.finish();
}

#[tokio::test]
async fn lines_end_where_they_do_in_postgres() {
    let mut twins = Twins::new(TABLE).await;
    for (data, loads) in [
        ("1,a,b\r2,c,d\r", true),
        ("1,a,b\r\n2,c,d\r\n\\.\r\n", true),
        ("1,a,b\\\r\n2,c,d\\\r\n", true),
        ("1,a,b\\", true),
        ("1,a,b\n2,c\r,d\n", false),
        ("1,a,b\r\n2,c,d\n", false),
        ("1,a,b\n\\.c,d,e\n", false),
    ] {
        for format in ["DELIMITER ','", "FORMAT csv"] {
            for cut in 0..data.len() {
                let replies = twins.load(format, data.as_bytes(), cut).await;
                assert!(agree(&replies) && failed(&replies[0]) != loads, "{data:?}: {replies:?}");
            }
        }
    }
}
