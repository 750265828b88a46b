//! Read down, write at your own label.

use tiergate_tests::{Config, Kind, on_both_kinds, state, within};

use crate::{TABLE_LABELS, TABLES, TIERGATE, one_site};

on_both_kinds!(
    matrix_of_a_chain,
    matrix_of_categories,
    matrix_of_a_partial_order,
    matrix_of_integrity,
    a_table_is_found_wherever_it_stands,
    a_refusal_names_the_table_both_labels_and_the_way_forward,
    a_refusal_fails_the_open_transaction,
    a_label_only_rises,
    raising_the_label_rechecks_prepared_statements,
    a_table_takes_the_label_of_its_name,
    a_site_serves_only_labels_in_its_range,
);

/// Tries each label's session on each label's table. In a label's row, `w` means that it may read
/// and write that column's table, `r` only read it, and `-` neither.
async fn assert_matrix(kind: Kind, labels: &str, expected: &[(&str, &str)]) {
    let mut config = Config::new(labels);
    let (mut setup, mut entries) = (String::new(), String::new());
    for (at, (label, _)) in expected.iter().enumerate() {
        setup += &format!(
            "CREATE TABLE t{at} (id integer PRIMARY KEY, changes integer);
             INSERT INTO t{at} VALUES (100, 0), (101, 0);"
        );
        entries += &format!("tables.t{at} = '{label}'\n");
        config = config.user(&format!("u{at}"), label);
    }
    let database = kind.database(&setup).await;
    let proxy = TIERGATE.serve(config.site("main", &database, &entries));

    for (user, (label, row)) in expected.iter().enumerate() {
        let client = proxy.connect(&format!("u{user}"), "main").await;
        for (table, access) in row.chars().enumerate() {
            for (allowed, sql) in [
                (access != '-', format!("SELECT * FROM t{table}")),
                (access == 'w', format!("INSERT INTO t{table} VALUES ({user}, 0)")),
                (access == 'w', format!("UPDATE t{table} SET changes = changes + 1")),
                (access == 'w', format!("DELETE FROM t{table} WHERE id = 101")),
            ] {
                let wanted = if allowed { "ok" } else { "42501" };
                assert_eq!(client.outcome(&sql).await, wanted, "at {label}: {sql}");
            }
            let sql = format!("SELECT id FROM t{table} WHERE id = $1");
            let outcome = state(within(&sql, client.query_one(&sql, &[&100_i32])).await.map(drop));
            assert_eq!(outcome == "42501", access == '-', "at {label}: {sql}: {outcome}");
        }
    }
    for table in 0..expected.len() {
        let rows = database.rows(&format!("SELECT * FROM t{table} ORDER BY id")).await;
        assert_eq!(rows, [format!("{table}|1"), "100|1".into()], "only its own label wrote");
    }
}

async fn matrix_of_a_chain(kind: Kind) {
    let expected = [("low", "w--"), ("mid", "rw-"), ("high", "rrw")];
    assert_matrix(kind, "levels = ['low', 'mid', 'high']", &expected).await;
}

async fn matrix_of_categories(kind: Kind) {
    let expected = [
        ("low", "w-----"),
        ("low:pay", "rw----"),
        ("high", "r-w---"),
        ("high:health", "r-rw--"),
        ("high:pay", "rrr-w-"),
        ("high:health,pay", "rrrrrw"),
    ];
    let labels = "levels = ['low', 'high']\ncategories = ['health', 'pay']";
    assert_matrix(kind, labels, &expected).await;
}

async fn matrix_of_a_partial_order(kind: Kind) {
    let expected = [("base", "w---"), ("north", "rw--"), ("south", "r-w-"), ("hq", "rrrw")];
    let labels =
        "above = { base = [], north = ['base'], south = ['base'], hq = ['north', 'south'] }";
    assert_matrix(kind, labels, &expected).await;
}

async fn matrix_of_integrity(kind: Kind) {
    let expected = [
        ("low/verified", "w---"),
        ("low", "rw--"),
        ("high/verified", "r-w-"),
        ("high/unchecked", "rrrw"),
    ];
    let labels = "levels = ['low', 'high']\nintegrity = ['unchecked', 'verified']";
    assert_matrix(kind, labels, &expected).await;
}

#[tokio::test]
async fn a_clearance_caps_integrity() {
    let database = Kind::Sqlite.database(TABLES).await;
    let config = Config::new("levels = ['low']\nintegrity = ['unchecked', 'verified']")
        .site("main", &database, "tables = { wards = 'low/verified', rota = 'low' }")
        .user("clerk", "low")
        .user("auditor", "low/verified");
    let proxy = TIERGATE.serve(config);
    assert_eq!(proxy.login("clerk", "main").label("low/verified").refused().await.state, "28000");
    let auditor = proxy.login("auditor", "main").label("low/unchecked").connect().await;
    auditor.run("DELETE FROM rota").await;
    auditor.fails("42501", "DELETE FROM wards").await;
}

async fn a_table_is_found_wherever_it_stands(kind: Kind) {
    let (database, proxy) = one_site(kind, "").await;
    let low = proxy.connect("low", "main").await;
    for sql in [
        "SELECT * FROM wards JOIN patients USING (id)",
        "SELECT * FROM wards UNION ALL TABLE patients",
        "SELECT * FROM wards LIMIT (SELECT count(*) FROM patients)",
        "SELECT count(*) FILTER (WHERE id IN (SELECT id FROM patients)) FROM wards",
        "WITH wards AS (SELECT * FROM patients) SELECT * FROM wards",
        "SELECT * FROM public.PATIENTS",
        "INSERT INTO wards SELECT id + 1, name FROM patients",
        "INSERT INTO wards VALUES (1, '') ON CONFLICT (id)
         DO UPDATE SET name = (SELECT name FROM patients)",
        "UPDATE wards SET name = '' RETURNING (SELECT name FROM patients)",
        "DELETE FROM wards; SELECT * FROM patients",
        "EXPLAIN SELECT * FROM patients",
        "COPY patients TO STDOUT",
    ] {
        low.fails("42501", sql).await;
    }
    assert_eq!(database.one("SELECT * FROM wards").await, "1|north");
    assert_eq!(
        low.one("WITH patients AS (SELECT 'patients') SELECT * FROM patients").await,
        "patients"
    );
}

async fn a_refusal_names_the_table_both_labels_and_the_way_forward(kind: Kind) {
    let (_database, proxy) = one_site(kind, "").await;
    let client = proxy.login("high", "main").label("mid").connect().await;
    for (sql, words) in [
        ("SELECT * FROM patients", ["patients", "mid", "high"]),
        ("UPDATE patients SET name = 'hunter2'", ["patients", "mid", "high"]),
        ("DELETE FROM wards", ["wards", "mid", "low"]),
    ] {
        let refusal = client.fails("42501", sql).await;
        assert!(refusal.mentions(&words).hint.contains("tiergate.label"), "{refusal:?}");
    }
    assert!(!proxy.log().contains("hunter2"));
}

async fn a_refusal_fails_the_open_transaction(kind: Kind) {
    let (_database, proxy) = one_site(kind, "").await;
    let low = proxy.connect("low", "main").await;
    low.run("BEGIN; DELETE FROM wards").await;
    low.fails("42501", "SELECT * FROM patients").await;
    low.fails("25P02", "SELECT 1").await;
    low.run("COMMIT").await;
    assert_eq!(low.one("SELECT name FROM wards").await, "north");
}

async fn a_label_only_rises(kind: Kind) {
    let (_database, proxy) = one_site(kind, "").await;
    let client = proxy.login("mid", "main").label("low").connect().await;
    client.fails("42501", "SELECT * FROM rota").await;
    client.run("BEGIN").await;
    assert_ne!(client.outcome("SET tiergate.label = 'mid'").await, "ok");
    client.run("ROLLBACK").await;
    assert_eq!(client.one("SHOW tiergate.label").await, "low");

    client.run("SET tiergate.label = 'mid'").await;
    assert_eq!(client.one("SELECT name FROM rota").await, "nights");
    client.fails("28000", "SET tiergate.label = 'high'").await;
    client.fails("28000", "SET tiergate.label = 'low'").await;
    for sql in [
        "RESET tiergate.label",
        "SET tiergate.label TO DEFAULT",
        "RESET ALL",
        "DISCARD ALL",
        "SELECT set_config('tiergate.label', 'low', false)",
    ] {
        client.outcome(sql).await;
        assert_eq!(client.one("SHOW tiergate.label").await, "mid", "after {sql}");
        client.fails("42501", "DELETE FROM wards").await;
    }
}

async fn raising_the_label_rechecks_prepared_statements(kind: Kind) {
    let (database, proxy) = one_site(kind, "").await;
    let client = proxy.login("high", "main").label("low").connect().await;
    let update = within("Parse", client.prepare("UPDATE wards SET name = $1")).await.unwrap();
    assert_eq!(within("a write", client.execute(&update, &[&"south"])).await.unwrap(), 1);
    client.run("SET tiergate.label = 'high'").await;
    assert_eq!(state(within("a write", client.execute(&update, &[&"secret"])).await), "42501");
    assert_eq!(database.one("SELECT name FROM wards").await, "south");
}

async fn a_table_takes_the_label_of_its_name(kind: Kind) {
    let database = kind.database(TABLES).await;
    let entries = "tables = { 'w*' = 'low', 'war*' = 'mid', wards = 'low', 'Top*' = 'high' }";
    let proxy = TIERGATE.serve(Config::three_levels().site("main", &database, entries));
    let (low, high) = (proxy.connect("low", "main").await, proxy.connect("high", "main").await);
    high.fails("42501", "SELECT * FROM rota").await.mentions(&["rota"]);
    assert_eq!(low.one("SELECT name FROM wards").await, "north");
    low.run("CREATE TABLE walls (id integer); INSERT INTO walls VALUES (7)").await;
    assert_eq!(high.one("SELECT id FROM walls").await, "7");
    low.fails("42501", "CREATE TABLE warrants (id integer)").await;
    low.fails("42501", "CREATE TABLE unlisted (id integer)").await;
    low.fails("42501", "ALTER TABLE walls RENAME TO warrants").await;
    high.fails("42501", "DROP TABLE walls").await;
    high.run("CREATE TABLE \"Top\" (id integer)").await;
    low.fails("42501", "SELECT * FROM \"Top\"").await;
}

async fn a_site_serves_only_labels_in_its_range(kind: Kind) {
    let open = kind.database("CREATE TABLE notices (id integer)").await;
    let ranged = kind.database(TABLES).await;
    let config = Config::three_levels().site("open", &open, "tables = { notices = 'low' }").site(
        "ranged",
        &ranged,
        "min = 'mid'\nmax = 'mid'\ntables = { rota = 'mid' }",
    );
    let proxy = TIERGATE.serve(config);
    assert_eq!(proxy.connect("mid", "open").await.one("SELECT name FROM rota").await, "nights");
    for user in ["low", "high"] {
        let client = proxy.connect(user, "open").await;
        client.fails("42501", "SELECT name FROM rota").await.mentions(&[user, "mid"]);
        assert_eq!(client.one("SELECT count(*) FROM notices").await, "0");
    }
}

#[tokio::test]
async fn a_view_does_not_lower_what_it_reads() {
    for kind in [Kind::Postgres, Kind::Sqlite] {
        let database = kind
            .database(&format!("{TABLES} CREATE VIEW names AS SELECT name FROM patients"))
            .await;
        let entries = TABLE_LABELS.replace("wards", "names");
        let proxy = TIERGATE.serve(Config::three_levels().site("main", &database, &entries));
        proxy.connect("low", "main").await.fails("42501", "SELECT * FROM names").await;
        let high = proxy.connect("high", "main").await;
        assert_eq!(high.one("SELECT * FROM names").await, "confidential");
    }
}
