//! A name means to the site what it meant when the statement was checked.

use tiergate_tests::{Client, Config, Database, Kind, Proxy, eventually};

use crate::TIERGATE;

const SCHEMA: &str = "
    CREATE SCHEMA vault; CREATE SCHEMA spare;
    CREATE TABLE notes AS SELECT 'plain' AS v;
    CREATE TABLE vault.notes AS SELECT 'CANARY' AS v;
    CREATE TABLE patients AS SELECT 'CANARY' AS v;
    CREATE TABLE wards AS SELECT 'north' AS v;
    CREATE TABLE rota (v text);
    CREATE VIEW failing AS SELECT v::integer FROM patients;
    CREATE FUNCTION peek(notes) RETURNS text LANGUAGE sql AS 'TABLE public.patients'";

const LABELS: &str = "
    [sites.main.tables]
    notes = 'low'
    wards = 'low'
    rota = 'mid'
    'public.tickets' = 'mid'
    'public.scrap' = 'mid'
    patients = 'high'
    failing = { label = 'low', declassifies = true }
    'vault.*' = 'high'
    'spare.*' = 'low'";

async fn stage() -> (Database, Proxy, Client) {
    let database = Kind::Postgres.database(SCHEMA).await;
    let proxy = TIERGATE.serve(Config::three_levels().site("main", &database, LABELS));
    let mid = proxy.connect("mid", "main").await;
    (database, proxy, mid)
}

/// Makes a table behind the proxy's back, and waits until the proxy knows of it.
async fn create_at_site(database: &Database, proxy: &Proxy, name: &str, query: &str) {
    database.run(&format!("CREATE TABLE {name} AS {query}")).await;
    let (high, read) = (proxy.connect("high", "main").await, format!("TABLE {name}"));
    eventually("the new table", async || high.outcome(&read).await == "ok").await;
}

/// The rows, or the SQLSTATE.
async fn seen(client: &Client, sql: &str) -> String {
    match client.try_rows(sql).await {
        Ok(rows) => rows.join(" "),
        error => tiergate_tests::state(error),
    }
}

#[tokio::test]
async fn a_table_that_is_uncovered_has_its_own_label() {
    let (_database, _proxy, mid) = stage().await;
    let hide = "CREATE TEMP TABLE patients (v text)";
    let index = "CREATE INDEX patients ON kept (v)";
    mid.run("CREATE TEMP TABLE kept (v text)").await;
    for (hiding, uncovering) in [
        (format!("BEGIN; {hide} ON COMMIT DROP"), "COMMIT"),
        (format!("BEGIN; {hide} ON COMMIT DROP"), "COMMIT AND CHAIN"),
        (format!("BEGIN; {hide}"), "ROLLBACK AND CHAIN"),
        (format!("BEGIN; SAVEPOINT s; {hide}"), "ROLLBACK TO s"),
        ("BEGIN; SAVEPOINT s; ALTER TABLE kept RENAME TO patients".into(), "ROLLBACK TO s"),
        (hide.into(), "ALTER TABLE patients RENAME TO other"),
        (hide.into(), "DROP TABLE patients"),
        (index.into(), "DROP INDEX patients"),
        (index.into(), "DROP INDEX CONCURRENTLY patients"),
    ] {
        mid.run(&hiding).await;
        assert_eq!(seen(&mid, "TABLE wards").await, "north");
        mid.run(uncovering).await;
        assert_eq!(seen(&mid, "TABLE patients").await, "42501", "{hiding}; {uncovering}");
        mid.run("ROLLBACK").await;
    }
}

#[tokio::test]
async fn a_path_that_is_undone_uncovers_a_table_with_its_own_label() {
    let (_database, _proxy, mid) = stage().await;
    for (set, undo) in [
        ("BEGIN; SET LOCAL search_path = public", "COMMIT AND CHAIN"),
        ("BEGIN; SET search_path = public", "ROLLBACK"),
        ("BEGIN; SAVEPOINT s; SELECT set_config('search_path', 'public', false)", "ROLLBACK TO s"),
        ("BEGIN; SELECT set_config('search_path', 'public', true)", "COMMIT"),
        ("BEGIN; SELECT set_config('search_path', 'public', false)", "SELECT 1 / 0"),
    ] {
        mid.run("SET search_path = vault, public").await;
        assert_eq!(mid.rows(&format!("{set}; TABLE notes")).await.last().unwrap(), "plain");
        if mid.outcome(undo).await != "ok" {
            mid.run("COMMIT").await;
        }
        assert_eq!(seen(&mid, "TABLE notes").await, "42501", "{set}; {undo}");
        assert_eq!(seen(&mid, "ROLLBACK; RESET search_path; TABLE notes").await, "plain");
    }
}

#[tokio::test]
async fn a_path_that_numbers_the_temporary_schema_is_refused() {
    let (_database, _proxy, mid) = stage().await;
    mid.run("CREATE TEMP TABLE patients (v text)").await;
    let own = mid.one("SELECT (current_schemas(true))[1]").await;
    mid.run(&format!("SET search_path = public, {own}")).await;
    assert_eq!(seen(&mid, "TABLE patients").await, "0A000");
    assert_eq!(seen(&mid, "SET search_path = public, pg_temp; TABLE wards").await, "north");
}

#[tokio::test]
async fn a_path_that_cannot_be_read_is_refused() {
    let (_database, _proxy, mid) = stage().await;
    mid.run("SELECT set_config('search_path', E'public,a\\x0b', false)").await;
    assert_eq!(seen(&mid, "SELECT n.peek FROM public.notes n").await, "0A000");
    assert_eq!(seen(&mid, "RESET search_path; TABLE wards").await, "north");
}

#[tokio::test]
async fn a_prepared_statement_follows_its_name_to_a_new_table() {
    let (_database, _proxy, mid) = stage().await;
    mid.run("BEGIN; CREATE TEMP TABLE kept (); PREPARE p AS TABLE failing").await;
    mid.run("CREATE TEMP TABLE failing AS SELECT 7 AS v").await;
    assert_eq!(mid.one("EXECUTE p").await, "7");
}

#[tokio::test]
async fn the_unnamed_statement_follows_its_name_to_a_new_table() {
    let (database, proxy, _) = stage().await;
    let mut wire = proxy.login("mid", "main").wire().await;
    wire.query("SET search_path = spare, public; BEGIN; TABLE wards").ready().await;
    wire.parse("", "TABLE wards", &[]).sync().ready().await;
    create_at_site(&database, &proxy, "spare.wards", "SELECT 7 AS v").await;
    let replies = wire.bind("", "", &[]).execute("", 0).sync().ready().await;
    assert_eq!(replies.trace(), "2 D(7) C(SELECT 1) Z(T)", "{replies:?}");
}

#[tokio::test]
async fn a_portal_s_errors_stay_withheld_when_its_name_changes_meaning() {
    let (_database, proxy, _) = stage().await;
    let mut wire = proxy.login("mid", "main").wire().await;
    wire.query("BEGIN").ready().await;
    wire.parse("s", "TABLE failing", &[]).bind("p", "s", &[]).sync().ready().await;
    wire.query("CREATE TEMP TABLE failing (v integer)").ready().await;
    let replies = wire.execute("p", 0).sync().ready().await;
    assert_eq!(replies.trace(), "E(22P02) Z(E)");
    assert!(!String::from_utf8_lossy(&replies.0[0].body).contains("CANARY"));
}

/// Mid runs `script` after a read-down, then `meanwhile` happens, and the commit must replay.
async fn replayed(proxy: &Proxy, script: &str, meanwhile: impl Future) -> String {
    let mid = proxy.connect("mid", "main").await;
    mid.run("BEGIN; SELECT count(*) FROM wards").await;
    mid.run(script).await;
    meanwhile.await;
    proxy.connect("low", "main").await.run("UPDATE wards SET v = v").await;
    let outcome = mid.outcome("COMMIT").await;
    format!("{outcome} {}", seen(&mid, "DELETE FROM public.rota RETURNING v").await)
}

#[tokio::test]
async fn a_replay_puts_back_a_path_that_set_config_changed() {
    let (_database, proxy, _) = stage().await;
    let script =
        "SELECT set_config('search_path', 'vault', true), set_config('search_path', 'vault', true);
                  RESET search_path; INSERT INTO public.rota TABLE notes";
    assert_eq!(replayed(&proxy, script, async {}).await, "ok plain");
}

#[tokio::test]
async fn a_replay_does_not_reach_a_table_made_since() {
    let (database, proxy, _) = stage().await;
    let script = "SET search_path = vault, public; INSERT INTO rota TABLE wards";
    for (name, outcome) in [("vault.other", "ok north"), ("vault.wards", "40001 ")] {
        let create = create_at_site(&database, &proxy, name, "TABLE patients");
        assert_eq!(replayed(&proxy, script, create).await, outcome);
    }
}

#[tokio::test]
async fn a_replay_reaches_nothing_else_made_since() {
    for (statement, definition) in [
        ("INSERT INTO rota SELECT nextval('tickets')", "SEQUENCE vault.tickets START 424242"),
        (
            "INSERT INTO rota SELECT amname FROM pg_am",
            "TABLE vault.pg_am AS SELECT 'CANARY' AS amname",
        ),
        (
            "INSERT INTO rota VALUES (lower('A'))",
            "FUNCTION vault.lower(text) RETURNS text RETURN 'CANARY'",
        ),
        ("SET search_path = public, vault; DROP TABLE IF EXISTS scrap", "TABLE vault.scrap ()"),
    ] {
        let (database, proxy, mid) = stage().await;
        mid.run("CREATE SEQUENCE tickets").await;
        let script = format!("SET search_path = vault, public, pg_catalog; {statement}");
        let create = async {
            database.run(&format!("CREATE {definition}")).await;
            create_at_site(&database, &proxy, "vault.other", "TABLE patients").await;
        };
        assert_eq!(replayed(&proxy, &script, create).await, "40001 ", "{definition}");
    }
}

#[tokio::test]
async fn a_replay_prepares_a_statement_again_after_ddl() {
    let (database, proxy, _) = stage().await;
    let mut wire = proxy.login("mid", "main").wire().await;
    wire.query("CREATE TEMP TABLE kept ()").ready().await;
    wire.query("BEGIN; SELECT count(*) FROM wards").ready().await;
    wire.parse("s", "INSERT INTO rota VALUES ($1)", &[]);
    wire.bind("", "s", &[Some("lasting")]).execute("", 0).sync().ready().await;
    wire.query("CREATE TEMP TABLE rota (v text)").ready().await;
    wire.bind("", "s", &[Some("temporary")]).execute("", 0).sync().ready().await;
    proxy.connect("low", "main").await.run("UPDATE wards SET v = v").await;
    assert_eq!(wire.query("COMMIT").ready().await.trace(), "C(COMMIT) Z(I)");
    assert_eq!(database.rows("TABLE rota").await, ["lasting"]);
}

/// Otherwise a DROP that overtook the read on its way to the site would uncover the other.
#[tokio::test]
async fn a_name_cannot_stand_in_front_of_a_forbidden_one() {
    let (_database, proxy, mid) = stage().await;
    let (low, high) = (proxy.connect("low", "main").await, proxy.connect("high", "main").await);
    low.run("CREATE TABLE spare.pg_stats (v text); CREATE INDEX patients ON spare.pg_stats (v)")
        .await;
    mid.run("SET search_path = spare, public, vault, pg_catalog").await;
    for sql in ["TABLE notes", "TABLE patients", "TABLE pg_stats"] {
        mid.fails("42501", sql).await.mentions(&["later in search_path"]);
    }
    assert_eq!(mid.one("TABLE public.notes").await, "plain");
    assert_eq!(seen(&high, "SET search_path = public, vault; TABLE notes").await, "plain");
    assert_eq!(seen(&high, "SET search_path = vault, public; TABLE notes").await, "CANARY");
}

#[tokio::test]
async fn ddl_cannot_hide_a_table_with_another_label() {
    let (_database, proxy, _) = stage().await;
    let (low, high) = (proxy.connect("low", "main").await, proxy.connect("high", "main").await);
    high.run("CREATE TABLE vault.other (id serial); CREATE TABLE IF NOT EXISTS vault.notes ()")
        .await;
    for sql in [
        "CREATE TABLE vault.wards AS TABLE patients",
        "CREATE VIEW vault.wards AS TABLE patients",
        "ALTER TABLE vault.other RENAME TO wards",
        "ALTER SEQUENCE vault.other_id_seq RENAME TO wards",
    ] {
        high.fails("42501", sql).await.mentions(&["could hide"]);
    }
    low.fails("42501", "CREATE TABLE spare.rota (v text)").await.mentions(&["could hide"]);
    low.run("CREATE TABLE spare.wards ()").await;
    high.run("ALTER TABLE patients SET SCHEMA vault").await;
}
