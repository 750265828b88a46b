//! Seeded statements. `SAMENESS_SEED` and `SAMENESS_COUNT` give other or longer runs.

use tiergate_tests::{Target, frontend};

use super::Twins;
use super::generator::{Generator, Statement, literal};

const SCHEMA: &str = "
    CREATE TABLE t (id serial PRIMARY KEY, s int2, i int4, b int8, n numeric, m numeric(8,2), r float4, f float8, x text, v varchar(12), c char(4), o bool, d date, h time, p timestamp, z timestamptz, l interval, y bytea, j jsonb)
    CREATE TABLE u (k int4 PRIMARY KEY, g int2 CHECK (g <> 2), w text NOT NULL DEFAULT 'none', q numeric(6,1), ref int4 REFERENCES t)
    CREATE INDEX ON t (i)
    CREATE INDEX ON t (x)
    CREATE INDEX ON t (m)
    CREATE INDEX ON t (p)";

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

impl Twins {
    async fn filled(generator: &mut Generator) -> Self {
        let mut twins = Self::new().await;
        twins.script(SCHEMA).await;
        for rule in ["@fillt", "@fillu"] {
            for _ in 0..12 {
                let replies = twins.query(&generator.statement(rule).literal).await;
                assert_eq!(replies.gists('E'), [""; 0]);
            }
        }
        twins.assert_same();
        twins
    }

    /// Runs it with literals, or with parameters in text or in binary, as `turn` decides.
    async fn generated(&mut self, statement: &Statement, turn: u64) {
        let Statement { literal: plain, parameterised, values } = statement;
        let what = format!("({}) {plain}", ["literal", "text", "binary"][turn as usize % 3]);
        match turn % 3 {
            0 => drop(self.compare(&what, |wire| wire.query(plain)).await),
            1 => {
                let values: Vec<_> = values.iter().map(|(_, value)| value.as_deref()).collect();
                self.compare(&what, |wire| {
                    wire.parse("", parameterised, &[]).describe(Target::Statement, "");
                    wire.bind("", "", &values).execute("", 0).sync()
                })
                .await;
            }
            _ => {
                let list = values.iter().map(|(of, value)| literal(of, value.as_deref()));
                let encode = format!("SELECT {}", list.collect::<Vec<_>>().join(", "));
                self.postgres.parse("", &encode, &[]);
                frontend::bind(&mut self.postgres.out, "", "", &[0, 0, 0, 0, 0, 1, 0, 1]);
                let encoded = self.postgres.execute("", 0).sync().ready().await;
                let row = encoded.0.iter().find(|reply| reply.tag == 'D').expect(&encode);
                self.binary(&what, parameterised, &row.body).await;
            }
        }
    }
}

/// Compares statements made from `rule`. With `undone`, each runs in a transaction that ends with
/// that query and a rollback.
async fn run(rule: &str, count: u64, undone: Option<&str>) {
    let (seed, count) = (setting("SAMENESS_SEED", 1), setting("SAMENESS_COUNT", count));
    let mut generator = Generator::new(seed);
    let mut twins = Twins::filled(&mut generator).await;
    for turn in 0..count {
        let statement = generator.statement(rule);
        if undone.is_some() {
            twins.query("BEGIN").await;
        }
        let refused = twins.refused.len();
        twins.generated(&statement, turn).await;
        if let Some(check) = undone {
            if twins.refused.len() == refused {
                twins
                    .compare(&format!("after {}", statement.literal), |wire| wire.query(check))
                    .await;
            }
            twins.query("ROLLBACK").await;
        }
    }
    let refused = twins.refused.len() as u64;
    println!("{}\n{rule}: {refused} of {count} refused", twins.refused.join("\n"));
    assert!(twins.differences.is_empty(), "seed {seed}:\n{}", twins.differences.join("\n"));
    assert!(refused * 10 <= count, "{refused} of {count} were refused");
}

#[tokio::test]
async fn expressions_at_their_edges() {
    run("@probe", 600, None).await;
}

#[tokio::test]
async fn queries() {
    run("@query", 300, None).await;
}

#[tokio::test]
async fn changes() {
    run("@change", 90, Some("SELECT * FROM t ORDER BY id; SELECT * FROM u ORDER BY k")).await;
}

#[tokio::test]
async fn a_difference_is_caught() {
    let mut generator = Generator::new(1);
    let mut twins = Twins::filled(&mut generator).await;
    twins.file.run("UPDATE t SET i = 12345 WHERE id = 3").await;
    for turn in 0..60 {
        twins.generated(&generator.statement("@query"), turn).await;
    }
    assert!(!twins.differences.is_empty());

    // A value, a type, a tag and a SQLSTATE, each on its own.
    for (ours, theirs) in [
        ("SELECT 1.0 AS a", "SELECT 1.00 AS a"),
        ("SELECT 1::int8 AS a", "SELECT 1::int4 AS a"),
        ("UPDATE t SET s = 1 WHERE id < 2", "UPDATE t SET s = 1 WHERE id < 3"),
        ("SELECT 1 / 0", "SELECT 2147483647 + 1"),
    ] {
        let ours = super::essence(&twins.sqlite.query(ours).ready().await);
        assert_ne!(ours, super::essence(&twins.postgres.query(theirs).ready().await));
    }
}
