//! A simple query that the proxy has turned into a prepared statement gives the same bytes.

use tiergate_tests::{Config, Database, Kind, Proxy, Replies, Wire, eventually};

use crate::TIERGATE;

const TABLE: &str = "
    CREATE TABLE items (id bigint PRIMARY KEY, small smallint CHECK (small <> 13), price numeric(4, 1), code varchar(3));
    INSERT INTO items VALUES (1, 1, 1.5, 'one'), (-2, 32767, NULL, NULL), (2147483647, 0, 999.9, '')";

/// More than it takes for a shape to be prepared.
const WARM: usize = 8;

struct Twins {
    databases: [Database; 2],
    wires: [Wire; 2],
    _proxy: Proxy,
}

impl Twins {
    async fn new() -> Self {
        let databases =
            [Kind::Postgres.database(TABLE).await, Kind::Postgres.database(TABLE).await];
        let keys = "pool_size = 1\ntables = { '*' = 'low' }";
        let proxy = TIERGATE.serve(Config::three_levels().site("main", &databases[1], keys));
        let wires = [databases[0].owner().wire().await, proxy.login("low", "main").wire().await];
        Self { databases, wires, _proxy: proxy }
    }

    async fn agree(&mut self, sql: &str) {
        let mut answers = Vec::new();
        for wire in &mut self.wires {
            answers.push(comparable(wire.query(sql).ready().await));
        }
        assert_eq!(answers[1], answers[0], "{sql}");
    }

    /// The text that the site last ran for the proxy.
    async fn last_at_site(&self) -> Vec<String> {
        let sql = "SELECT query FROM pg_stat_activity WHERE datname = current_database()
                   AND query LIKE '%items%' AND pid <> pg_backend_pid()";
        self.databases[1].rows(sql).await
    }
}

/// Every byte, but for the table's oid in a description and the order of an error's fields.
fn comparable(replies: Replies) -> Vec<(char, Vec<String>)> {
    let fields = |tag, body: &[u8]| match tag {
        'T' => {
            let (mut rest, mut columns) = (&body[2..], Vec::new());
            while let Some(end) = rest.iter().position(|&byte| byte == 0) {
                columns.push(format!("{:?}", (&rest[..end], &rest[end + 5..end + 19])));
                rest = &rest[end + 19..];
            }
            columns
        }
        'E' | 'N' => {
            let mut fields: Vec<_> =
                String::from_utf8_lossy(body).split('\0').map(str::to_owned).collect();
            fields.sort();
            fields
        }
        _ => vec![format!("{body:?}")],
    };
    replies.0.iter().map(|reply| (reply.tag, fields(reply.tag, &reply.body))).collect()
}

#[tokio::test]
async fn results_and_errors_are_those_of_postgres() {
    let mut twins = Twins::new().await;
    let values = [
        "1",
        "-2",
        "0",
        "12",
        "13",
        "007",
        "1000",
        "32767",
        "32768",
        "2147483647",
        "2147483648",
        "-2147483648",
    ];
    for shape in [
        "SELECT * FROM items WHERE id = #",
        "SELECT code AS \"Code\", price FROM public.items WHERE id = # AND small = #",
        "UPDATE items SET small = small + # WHERE id = 1",
        "UPDATE items SET price = price - # WHERE id = 1",
        "INSERT INTO items VALUES (#, #, #, #)",
        "BEGIN; UPDATE items SET small = small + # WHERE id = #; SELECT small FROM items WHERE id = #; COMMIT",
        "DELETE FROM items WHERE id = #",
    ] {
        for warming in (0..WARM).flat_map(|at| [format!("{}", 20 + at), format!("-{}", 20 + at)]) {
            twins.agree(&shape.replace('#', &warming)).await;
        }
        for value in values {
            // Twice, since Postgres turns to a generic plan after a few runs.
            for _ in 0..2 {
                twins.agree(&shape.replace('#', value)).await;
                if shape.starts_with("BEGIN") {
                    for wire in &mut twins.wires {
                        wire.query("ROLLBACK").ready().await;
                    }
                }
            }
        }
        twins.agree("SELECT * FROM items ORDER BY id").await;
    }
}

#[tokio::test]
async fn a_repeated_lookup_is_prepared_and_follows_a_change_of_columns() {
    const READ: &str = "SELECT * FROM items WHERE id = 1";
    let mut twins = Twins::new().await;
    for (change, behind_its_back) in [
        ("ADD extra integer", true),
        ("DROP price", false),
        ("ALTER small TYPE text USING 'x'", true),
    ] {
        for _ in 0..WARM {
            twins.agree(READ).await;
        }
        let mut prepared = false;
        // A new catalog starts the count again, and may arrive at any time.
        for _ in 0..4 * WARM {
            twins.agree(READ).await;
            prepared |= twins.last_at_site().await == ["SELECT * FROM items WHERE id = $1"];
            if prepared {
                break;
            }
        }
        assert!(prepared);
        let sql =
            format!("ALTER TABLE items DROP CONSTRAINT IF EXISTS items_small_check, {change}");
        if behind_its_back {
            for database in &twins.databases {
                database.run(&sql).await;
            }
        } else {
            twins.agree(&sql).await;
        }
        twins.agree(READ).await;
    }
}

#[tokio::test]
async fn a_busy_lookup_is_prepared_among_more_shapes_than_are_remembered() {
    let mut twins = Twins::new().await;
    for shape in 0..600 {
        twins.agree(&format!("SELECT code AS name{shape} FROM items WHERE id = 1")).await;
    }
    eventually("the lookup to be prepared", async || {
        for _ in 0..WARM {
            twins.agree("SELECT code FROM items WHERE id = 1").await;
        }
        twins.last_at_site().await == ["SELECT code FROM items WHERE id = $1"]
    })
    .await;
}

#[tokio::test]
async fn what_depends_on_a_statement_s_text_stays_as_it_was() {
    let mut twins = Twins::new().await;
    twins.agree("CREATE TABLE trail (n integer, text text)").await;
    for turn in 0..4 * WARM {
        twins.agree(&format!("SELECT code AS {} FROM items WHERE id = 1", "x".repeat(64))).await;
        twins.agree(&format!("INSERT INTO trail VALUES ({turn}, current_query())")).await;
        twins.agree("SELECT code FROM items WHERE id = 1").await;
        let tagged = format!("SELECT code /* request {turn} */ FROM items WHERE id = 1");
        twins.agree(&tagged).await;
        assert_eq!(twins.last_at_site().await, [tagged]);
    }
    twins.agree("SELECT * FROM trail ORDER BY n").await;
}
