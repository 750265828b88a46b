//! Sends the same messages to a SQLite site and to Postgres. The replies must be the same.

use bytes::{BufMut, BytesMut};
use tiergate_adapters::frame::frontend::{self, Target};
use tiergate_adapters::frame::{self, backend};
use tiergate_tests::{Cluster, Database, Wire};

use crate::peer::{File, Peer, gist};

struct Pair {
    _places: (File, Database),
    sqlite: Peer,
    postgres: Wire,
    differences: Vec<String>,
}

impl Pair {
    async fn new() -> Self {
        let (file, database) = (File::new(""), Cluster::shared().database("").await);
        let mut postgres = Wire::open(Cluster::shared().port()).await;
        postgres.log_in(&database.owner(), &[("TimeZone", "UTC")]).await;
        Self {
            sqlite: file.connect().await,
            postgres,
            _places: (file, database),
            differences: Vec::new(),
        }
    }

    /// Sends one request to both, and gives Postgres's replies.
    async fn compare(&mut self, what: &str, fill: impl Fn(&mut BytesMut)) -> Vec<(u8, Vec<u8>)> {
        self.sqlite.send(&fill).await;
        fill(&mut self.postgres.out);
        self.postgres.send().await;
        let theirs: Vec<_> = self
            .postgres
            .ready()
            .await
            .0
            .into_iter()
            .map(|reply| (reply.tag as u8, reply.body))
            .collect();
        let ours = self.sqlite.replies().await;
        // Postgres finds some errors while planning, and so before it acknowledges or describes.
        let gists = |replies: &[(u8, Vec<u8>)]| {
            let failed = replies.iter().any(|(tag, _)| *tag == b'E');
            let compared = replies.iter().filter(|(tag, _)| !(failed && b"12Tnt".contains(tag)));
            compared.map(|(tag, body)| gist(*tag, body)).collect::<Vec<_>>()
        };
        let (left, right) = (gists(&ours), gists(&theirs));
        if let Some((left, right)) = left.iter().zip(&right).find(|(left, right)| left != right) {
            let error = ours
                .iter()
                .find(|(tag, _)| *tag == b'E')
                .map(|(_, body)| backend::read_report(body).1);
            let error = error
                .map(|error| format!("{} {:?}", error.message, error.detail))
                .unwrap_or_default();
            self.differences
                .push(format!("{what}\n  sqlite:   {left} {error}\n  postgres: {right}"));
        }
        theirs
    }

    /// A line is a simple query; or, with ` <- ` and arguments, an extended one. A SELECT runs
    /// again with its results in binary.
    async fn line(&mut self, line: &str) {
        let (sql, arguments) = match line.split_once(" <- ") {
            Some((sql, arguments)) => {
                (sql, arguments.split(" | ").map(|value| (value != "∅").then_some(value)).collect())
            }
            None => (line, Vec::new()),
        };
        self.compare(line, |out| {
            if arguments.is_empty() {
                return frontend::query(out, sql);
            }
            frontend::parse(out, "", sql, &[]);
            frontend::describe(out, Target::Statement, "");
            frontend::bind_text(out, "", "", &arguments);
            frontend::execute(out, "", 0);
            frontend::sync(out);
        })
        .await;
        if arguments.is_empty() && sql.starts_with("SELECT") {
            self.compare(&format!("binary: {line}"), |out| binary(out, sql, &[], &[0, 0])).await;
        }
    }

    async fn script(mut self, script: &str) {
        for line in script.lines().filter(|line| !line.is_empty()) {
            self.line(line).await;
        }
        self.finish();
    }

    fn finish(self) {
        assert!(self.differences.is_empty(), "{}", self.differences.join("\n"));
    }
}

/// Runs a statement with binary results. `values` is a count and binary values, as in a DataRow.
fn binary(out: &mut BytesMut, sql: &str, types: &[u32], values: &[u8]) {
    frontend::parse(out, "", sql, types);
    frontend::bind(out, "", "", &[&[0, 1, 0, 1], values, &[0, 1, 0, 1]].concat());
    frontend::describe(out, Target::Portal, "");
    frontend::execute(out, "", 0);
    frontend::sync(out);
}

#[tokio::test]
async fn expressions() {
    Pair::new().await.script(include_str!("scripts/expressions.sql")).await;
}

#[tokio::test]
async fn queries() {
    Pair::new().await.script(include_str!("scripts/queries.sql")).await;
}

#[tokio::test]
async fn changes() {
    Pair::new().await.script(include_str!("scripts/changes.sql")).await;
}

#[tokio::test]
async fn corners() {
    Pair::new().await.script(include_str!("scripts/corners.sql")).await;
}

#[tokio::test]
async fn definitions() {
    Pair::new().await.script(include_str!("scripts/definitions.sql")).await;
}

#[tokio::test]
async fn transactions() {
    Pair::new().await.script(include_str!("scripts/transactions.sql")).await;
}

#[tokio::test]
async fn a_difference_is_noticed() {
    let mut pair = Pair::new().await;
    pair.line("select version()").await;
    assert_eq!(pair.differences.len(), 1);
}

#[tokio::test]
async fn binary_parameters() {
    let mut pair = Pair::new().await;
    let sql = "SELECT true, 1::int2, -2, 3::int8, 1.5::real, 2.5::float8, -12345.06700, 0.00001, 'é', '\\x00ff'::bytea, \
               date '1999-02-03', timestamp '2024-01-02 03:04:05.6', timestamptz 'infinity', time '01:02', \
               interval '1 mon -2 days 3 s', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid, '{\"a\": 1}'::jsonb, array[1, null], '{}'::text[]";
    let types = [
        16, 21, 23, 20, 700, 701, 1700, 1700, 25, 17, 1082, 1114, 1184, 1083, 1186, 2950, 3802,
        1007, 1009,
    ];
    let replies = pair.compare(sql, |out| binary(out, sql, &[], &[0, 0])).await;
    let row = &replies.iter().find(|(tag, _)| *tag == b'D').unwrap().1;
    let echo: Vec<_> =
        (1..=types.len()).map(|number| format!("${number}, ${number}::text")).collect();
    pair.compare("echo", |out| binary(out, &format!("SELECT {}", echo.join(", ")), &types, row))
        .await;
    pair.finish();
}

#[tokio::test]
async fn portals() {
    let mut pair = Pair::new().await;
    pair.line("CREATE TABLE t (n int PRIMARY KEY); INSERT INTO t SELECT * FROM generate_series(1, 6); BEGIN").await;
    pair.compare("several portals, with a write between", |out| {
        frontend::parse(out, "all", "SELECT n FROM t ORDER BY n", &[]);
        frontend::parse(
            out,
            "add",
            "INSERT INTO t SELECT n + 10 FROM t ORDER BY n RETURNING n",
            &[],
        );
        for (portal, statement) in [("a", "all"), ("b", "all"), ("c", "all"), ("w", "add")] {
            frontend::bind_text(out, portal, statement, &[]);
        }
        for (portal, rows) in
            [("a", 2), ("b", 3), ("w", 4), ("a", 4), ("a", 1), ("a", 1), ("b", 0), ("c", 0)]
        {
            frontend::execute(out, portal, rows);
        }
        frontend::close(out, Target::Portal, "a");
        frontend::sync(out);
    })
    .await;
    pair.line("COMMIT").await;
    pair.compare("an error skips to Sync and undoes what came before", |out| {
        frontend::bind_text(out, "", "add", &[]);
        frontend::execute(out, "b", 0);
        frontend::query(out, "SELECT 1");
        frontend::sync(out);
    })
    .await;
    pair.compare("a Query joins the open implicit transaction", |out| {
        frontend::parse(out, "", "DELETE FROM t", &[]);
        frontend::bind_text(out, "", "", &[]);
        frontend::execute(out, "", 0);
        frontend::query(out, "SELECT 1 / 0");
    })
    .await;
    pair.line("SELECT count(*) FROM t").await;
    pair.line("PREPARE p AS SELECT * FROM t; ALTER TABLE t ADD m int").await;
    pair.line("EXECUTE p").await;
    pair.compare("Close drops a PREPARE", |out| {
        frontend::close(out, Target::Statement, "p");
        frontend::query(out, "EXECUTE p");
    })
    .await;
    pair.finish();
}

#[tokio::test]
async fn copy() {
    let mut pair = Pair::new().await;
    pair.line("CREATE TABLE t (n int PRIMARY KEY, s varchar(9), d numeric(4,1) DEFAULT 1)").await;
    for (options, data) in [
        ("", "1\ta\\tb\\\\\\x41\\101\t1.25\n2\t\\N\t\\N\n3\t\t0\n\\.\n"),
        ("(n, s) WITH (FORMAT csv, HEADER)", "n,s\r\n4,\"a,\"\"b\nc\"\r\n5,\r\n6,\"\""),
        ("(n, s) WITH (FORMAT csv, DELIMITER ';', NULL 'x', ESCAPE '\\')", "7;x\n8;\"x\\\"\"\n"),
        ("", "9\ta\t1\n1\ta\t1\n10\ta\t1\n"),
        ("", "9\ta\n"),
        ("", "x\ta\t1\n"),
        ("", "9\tmuch too long\t1\n"),
    ] {
        let (columns, options) = options.split_once("WITH").unwrap_or_default();
        pair.compare(data, |out| {
            frontend::query(out, &format!("COPY t {columns} FROM STDIN {options}"));
            data.as_bytes()
                .chunks(3)
                .for_each(|piece| frame::write(out, b'd', |out| out.put_slice(piece)));
            frame::write(out, b'c', |_| {});
        })
        .await;
    }
    pair.compare("through Execute, and given up", |out| {
        binary(out, "COPY t FROM STDIN", &[], &[0, 0]);
        frontend::copy_fail(out, "no");
        frontend::sync(out);
    })
    .await;
    pair.script(
        "COPY t TO STDOUT\nCOPY (SELECT s, n FROM t ORDER BY n) TO STDOUT (FORMAT csv, HEADER)",
    )
    .await;
}
