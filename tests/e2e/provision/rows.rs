//! Row labels on Postgres.

use tiergate_tests::{Client, Config, Database, eventually, state, within};
use tokio_postgres::types::Type;

use super::{database, direct, provision};
use crate::TIERGATE;

const NOTES: &str = "
    CREATE TABLE notes (id serial PRIMARY KEY, body text, marking text DEFAULT 'low');
    INSERT INTO notes (body, marking) VALUES
        ('1', 'low'), ('2', ' L ow'), ('canary', 'high'), ('canary', 'HIGH: b, a'),
        ('canary', 'high:a'), ('canary', NULL), ('canary', 'lower'), ('canary', 'low:');";

const IDS: &str = "SELECT string_agg(id::text, '' ORDER BY id) FROM";

fn config(database: &Database, tables: &str) -> Config {
    let config = Config::new("levels = ['low', 'high']\ncategories = ['a', 'b']");
    let config = config.user("low", "low").user("high", "high").user("top", "high:a,b");
    config.site("main", database, &format!("[sites.main.tables]\n{tables}"))
}

const LABELLED: &str = "notes = { label = 'low', row_label = 'marking' }";

#[tokio::test]
async fn a_role_sees_rows_below_it_and_changes_its_own() {
    let database = database(&format!(
        "{NOTES} CREATE VIEW shown AS TABLE notes;
         CREATE FUNCTION listed() RETURNS SETOF notes SECURITY DEFINER LANGUAGE sql AS 'TABLE notes';"
    ))
    .await;
    let rest = "shown = { label = 'low', declassifies = true }
                [sites.main.functions]\nlisted = { reads = ['notes'] }";
    provision(&config(&database, &format!("{LABELLED}\n{rest}"))).await;
    for (label, seen, own) in [("low", "12", "12"), ("high", "123", "3"), ("high:a,b", "1234", "4")]
    {
        let client = direct(&database, label).await;
        for source in ["notes", "shown", "listed()"] {
            assert_eq!(client.one(&format!("{IDS} {source}")).await, seen, "{label}: {source}");
        }
        client.run("BEGIN").await;
        for change in ["UPDATE notes SET body = ''", "DELETE FROM notes"] {
            let sql = format!("WITH changed AS ({change} RETURNING id) {IDS} changed");
            assert_eq!(client.one(&sql).await, own, "{label}: {change}");
        }
        let stamped = "INSERT INTO notes (marking) VALUES (DEFAULT), (NULL) RETURNING marking";
        assert_eq!(client.rows(stamped).await, [label, label]);
        client.run("ROLLBACK").await;
        let other = if label == "low" { "high" } else { "low" };
        client.fails("42501", &format!("UPDATE notes SET marking = '{other}'")).await;
        client.fails("42501", &format!("INSERT INTO notes (marking) VALUES ('{other}')")).await;
        client.fails("42501", "TRUNCATE notes").await;
        client.fails("42501", "ALTER TABLE notes DISABLE ROW LEVEL SECURITY").await;
    }
    let low = direct(&database, "low").await;
    assert_eq!(low.one(&format!("{IDS} notes WHERE body::int > 0")).await, "12");
    low.run("SET enable_seqscan = off").await;
    let plan = low.rows("EXPLAIN SELECT * FROM notes WHERE id = 1").await.join("\n");
    assert!(plan.contains("Index Cond: (id = 1)"), "{plan}");
    assert_eq!(database.one(&format!("{IDS} notes")).await, "12345678");
    assert_eq!(database.one("INSERT INTO notes DEFAULT VALUES RETURNING marking").await, "low");

    provision(&config(&database, "notes = 'high'")).await;
    let high = direct(&database, "high").await;
    assert_eq!(high.one("SELECT count(*) FROM notes").await, "9");
    assert_eq!(high.one("INSERT INTO notes DEFAULT VALUES RETURNING marking").await, "low");
}

#[tokio::test]
async fn partitions_are_filtered_and_the_applications_policies_apply() {
    let database = database(
        "CREATE TABLE notes (id int, marking text) PARTITION BY RANGE (id);
         CREATE TABLE early PARTITION OF notes FOR VALUES FROM (0) TO (9);
         INSERT INTO notes VALUES (1, 'low'), (2, 'low'), (3, 'high');
         ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
         CREATE POLICY odd ON notes USING (id % 2 = 1);",
    )
    .await;
    provision(&config(&database, &format!("{LABELLED}\n'*' = 'low'"))).await;
    let low = direct(&database, "low").await;
    low.run("INSERT INTO notes VALUES (5)").await;
    assert_eq!(low.one(&format!("{IDS} notes")).await, "15");
    assert_eq!(low.one(&format!("{IDS} early")).await, "125");
    assert_eq!(database.one(&format!("{IDS} notes")).await, "1235");
}

#[tokio::test]
async fn the_proxy_serves_row_labels_only_once_provisioned() {
    let database = database(&format!("{NOTES} CREATE TABLE plain (id int)")).await;
    let config = config(&database, &format!("{LABELLED}\nplain = 'low'"));
    let proxy = TIERGATE.serve(&config);
    let (low, early) = (proxy.connect("low", "main").await, proxy.connect("low", "main").await);
    let error = low.try_rows("TABLE notes").await.unwrap_err();
    assert!(format!("{error:?}").contains("provision"), "{error:?}");
    early.run("BEGIN").await;
    early.run("SELECT pg_sleep(0)").await;
    provision(&config).await;
    eventually("row labels", async || low.outcome("TABLE notes").await == "ok").await;
    assert_eq!(low.one(&format!("{IDS} notes WHERE body::int > 0")).await, "12");
    // Its connection was the login's, which sees every row.
    assert_ne!(early.outcome("TABLE notes").await, "ok");

    let high = proxy.connect("high", "main").await;
    high.run("BEGIN; UPDATE notes SET body = 'mine'").await;
    assert_eq!(high.one(&format!("{IDS} notes")).await, "123");
    low.run("UPDATE notes SET body = 'changed'").await;
    assert_eq!(low.one("INSERT INTO notes (body) VALUES ('new') RETURNING marking").await, "low");
    high.fails("40001", "COMMIT").await;
}

#[tokio::test]
async fn no_condition_is_tested_on_a_hidden_row() {
    let database = database(&format!("{NOTES} CREATE SEQUENCE visits")).await;
    let without = config(&database, "notes = 'low'\nvisits = 'low'");
    provision(&without).await;
    let mut proxy = TIERGATE.serve(&without);
    let (low, early) = (proxy.connect("low", "main").await, proxy.connect("low", "main").await);
    early.run("BEGIN; SELECT pg_sleep(0)").await;
    let with = config(&database, &format!("{LABELLED}\nvisits = 'low'"));
    provision(&with).await;
    proxy.reload(&with).unwrap();
    eventually("row labels", async || low.outcome("TABLE notes").await == "ok").await;

    let (role, scan) =
        (direct(&database, "low").await, "SET enable_indexscan = off; SET enable_bitmapscan = off");
    role.run(scan).await;
    for condition in [
        "body <> 'canary' OR 1 / (0 * random()) > 0",
        "body <> 'canary' OR EXISTS (SELECT LIMIT -1)",
        "marking IS NOT NULL OR 1 / (0 * random()) > 0",
    ] {
        let sql = format!("SELECT FROM notes WHERE {condition}");
        assert_ne!(role.outcome(&sql).await, "ok", "no leak even without the proxy: {sql}");
        low.run(&format!("RESET ALL; {scan}; {sql}")).await;
    }
    // Its connection began before the site had row labels.
    assert_ne!(early.outcome("TABLE notes").await, "ok");
    low.fails("42501", "SET cpu_operator_cost = 1").await;
    low.fails("42501", "SELECT set_config('cpu_operator_cost', '1', false)").await;
    low.fails("42501", "EXPLAIN SELECT * FROM notes WHERE id = 1").await;

    let merge = |on| {
        format!(
            "MERGE INTO notes n USING (SELECT) AS s ON {on} WHEN MATCHED AND nextval('visits') < 0 THEN DELETE"
        )
    };
    for on in ["true", "EXISTS (SELECT FROM (SELECT 1 AS id) AS n WHERE n.id = 1)"] {
        low.fails("42501", &merge(on)).await.mentions(&["MERGE", "hidden rows"]);
    }
    low.run(&merge("n.id > 0 OR true")).await;
    assert_eq!(database.one("SELECT last_value FROM visits").await, "2");
}

#[tokio::test]
async fn no_index_scan_starts_because_of_a_hidden_row() {
    let database = database(
        "CREATE TABLE notes (id int PRIMARY KEY, body text, pay int, marking text);
         CREATE INDEX ON notes (body); CREATE INDEX ON notes (pay);
         INSERT INTO notes SELECT n, 'n' || n % 100, n % 97, 'low' FROM generate_series(1, 20000) n;
         INSERT INTO notes VALUES (0, 'canary', 500, 'high');
         ANALYZE notes",
    )
    .await;
    let config = config(&database, LABELLED);
    provision(&config).await;
    let proxy = TIERGATE.serve(&config);
    let (role, low) = (direct(&database, "low").await, proxy.connect("low", "main").await);
    let probe = "SELECT FROM notes WHERE pay BETWEEN $1 AND $2 AND body = $3::int::text";
    let coax = format!(
        "SET enable_indexscan = off; SET enable_seqscan = off; SET plan_cache_mode = force_generic_plan;
         PREPARE probe (int, int, text) AS {probe}"
    );
    // The last value is no integer, and only the first range has a row.
    let outcomes = async |client: &Client| {
        let mut all = Vec::new();
        for pay in [500, 501] {
            all.push(client.outcome(&format!("EXECUTE probe ({pay}, {pay}, 'x')")).await);
            let types = [Type::INT4, Type::INT4, Type::TEXT];
            let statement = within(probe, client.prepare_typed(probe, &types)).await.unwrap();
            all.push(state(within(probe, client.query(&statement, &[&pay, &pay, &"x"])).await));
        }
        all
    };
    role.run(&format!("SET cpu_operator_cost = 0; {coax}")).await;
    assert_eq!(outcomes(&role).await, ["22P02", "22P02", "ok", "ok"]);
    low.run(&coax).await;
    assert_eq!(outcomes(&low).await, ["22P02"; 4]);
    let ragged = "PREPARE ragged (int, text[], text[]) AS SELECT FROM notes
                  WHERE pay BETWEEN $1 AND $1 AND body = ANY (ARRAY[$2, $3])";
    low.run(&format!("SET cpu_tuple_cost = 1; {ragged}")).await;
    for pay in [500, 501] {
        low.fails("2202E", &format!("EXECUTE ragged ({pay}, '{{x}}', '{{x,y}}')")).await;
    }
    let inner = "SELECT FROM notes WHERE pay = 500 AND body = (SELECT 1 / (0 * random()))::text";
    let as_field = "SELECT FROM notes, (SELECT 1 AS n) AS other WHERE id = other.hash_record";
    for sql in [inner, as_field] {
        low.fails("42501", sql).await.mentions(&["notes", "parameters"]);
    }
    low.run(&as_field.replace("hash_record", "n")).await;

    // The steering lasts for the transaction, whatever the client sets or rolls back.
    low.run("BEGIN; SAVEPOINT s; EXECUTE probe (1, 1, '1'); ROLLBACK TO s").await;
    low.run("SET enable_bitmapscan = on").await;
    assert_eq!(low.one("SELECT current_setting('enable_bitmapscan')").await, "off");
    low.run("COMMIT").await;
    assert_eq!(low.one("SELECT current_setting('enable_bitmapscan')").await, "on");
    role.run("RESET ALL; SET cpu_operator_cost = 0; SET enable_bitmapscan = off").await;
    let plan = role.rows("EXPLAIN SELECT * FROM notes WHERE id = 1").await.join("\n");
    assert!(plan.contains("Index Cond: (id = 1)"), "{plan}");
}

#[tokio::test]
async fn a_table_with_a_float_column_stays_out_of_large_joins() {
    let database = database("CREATE TABLE notes (weight float8, marking text)").await;
    let config = config(&database, LABELLED);
    provision(&config).await;
    let proxy = TIERGATE.serve(&config);
    let low = proxy.connect("low", "main").await;
    low.run("INSERT INTO notes VALUES (1.5)").await;
    assert_eq!(low.one("SELECT weight FROM notes a JOIN notes b USING (weight)").await, "1.5");
    for sql in [
        "SELECT FROM notes a, notes b, notes c",
        "SELECT FROM notes, (SELECT 1e400 AS n) s WHERE weight = n",
    ] {
        low.fails("42501", sql).await.mentions(&["notes", "float"]);
    }
}

#[tokio::test]
async fn the_policy_reads_each_spelling_as_the_configuration_does() {
    let database = database("CREATE TABLE notes (marking text)").await;
    let labels = "levels = ['low', 'Très h.']\ncategories = ['a', 'ab']\nintegrity = ['raw', 'ok']";
    let config = Config::new(labels).user("top", "Très h.:a,ab").user("sure", "low/ok");
    let table = "tables = { notes = { label = 'low/ok', row_label = 'marking' } }";
    let config = config.site("main", &database, table);
    provision(&config).await;
    let parsed = tiergate_config::Config::from_toml(&config.to_string(), "t.toml".as_ref());
    let labels = parsed.unwrap().labels;
    let mut texts = Vec::new();
    for level in ["low", "L\u{a0}OW\n", "TRÈSH.", "très hx", ""] {
        for categories in ["", ":", ":a", ":ab", ":AB, a", ":a,ab,a", ":a,ab,", ":a,b"] {
            texts.extend(["", "/", "/Raw", "/ok"].map(|end| format!("{level}{categories}{end}")));
        }
    }
    database.run(&format!("INSERT INTO notes VALUES ('{}')", texts.join("'), ('"))).await;
    for session in labels.ids() {
        let mut due = texts.clone();
        due.retain(|text| labels.find(text).is_ok_and(|row| labels.dominates(session, row)));
        assert!(!due.is_empty());
        assert_eq!(direct(&database, labels.name(session)).await.rows("TABLE notes").await, due);
    }
}
