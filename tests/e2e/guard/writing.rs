//! Routes by which a session might write at another label, and the locks and signals that follow
//! from what a write reaches. `@` is the session's label, and `#` that of the table reached.

use tiergate_tests::{Client, eventually};

use super::{Faults, attempt, lines, site};

const SINKS: &str = "
    CREATE TABLE #_sink (id serial PRIMARY KEY, v text);
    INSERT INTO #_sink (v) VALUES ('before');
    CREATE SEQUENCE #_counter;
    CREATE FUNCTION put_#() RETURNS text LANGUAGE sql AS
        $$INSERT INTO #_sink VALUES (7, 'put') RETURNING v$$;
    CREATE FUNCTION log_#() RETURNS trigger LANGUAGE plpgsql AS
        $$BEGIN INSERT INTO #_sink VALUES (7, 'logged'); RETURN NULL; END$$;
    CREATE PROCEDURE store_#() LANGUAGE sql AS $$INSERT INTO #_sink VALUES (7, 'stored')$$;";

const SCHEMA: &str = "
    CREATE VIEW @_view_# AS TABLE #_sink;
    CREATE VIEW @_instead_# AS SELECT 1 AS id;
    CREATE TRIGGER log INSTEAD OF INSERT ON @_instead_# FOR EACH ROW EXECUTE FUNCTION log_#();
    CREATE TABLE @_ruled_# (id integer);
    CREATE RULE also AS ON INSERT TO @_ruled_# DO ALSO UPDATE #_sink SET v = 'ruled';
    CREATE TABLE @_logged_# (id integer);
    CREATE TRIGGER log AFTER INSERT OR TRUNCATE ON @_logged_# EXECUTE FUNCTION log_#();
    CREATE TABLE @_deferred_# (id integer);
    CREATE CONSTRAINT TRIGGER log AFTER INSERT ON @_deferred_# INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION log_#();
    CREATE TABLE @_defaulted_# (v text DEFAULT put_#());
    CREATE TABLE @_counted_# (id integer DEFAULT nextval('#_counter'));
    CREATE TABLE @_owner_# (id integer PRIMARY KEY);
    CREATE TABLE #_owned_@ (id integer REFERENCES @_owner_# ON DELETE CASCADE ON UPDATE SET NULL);
    INSERT INTO @_owner_# VALUES (1);
    INSERT INTO #_owned_@ VALUES (1);
    CREATE TABLE @_parent_# (id integer);
    CREATE TABLE #_child_@ () INHERITS (@_parent_#);
    INSERT INTO #_child_@ VALUES (1);
    CREATE TABLE @_whole_# (id integer) PARTITION BY LIST (id);
    CREATE TABLE #_part_@ PARTITION OF @_whole_# DEFAULT;
    CREATE TABLE @_base_# (id integer);
    CREATE VIEW #_over_@ AS TABLE @_base_#;";

/// Each is a statement, `=>`, and a query whose answer it changes. `SINK` is `TABLE #_sink`.
const ROUTES: &str = "
    WITH unused AS (UPDATE #_sink SET v = 'x') SELECT 1 => SINK
    WITH unused AS (DELETE FROM #_sink) INSERT INTO @_data VALUES (2) => SINK
    EXPLAIN ANALYZE DELETE FROM #_sink => SINK
    PREPARE p AS DELETE FROM #_sink;; EXECUTE p => SINK
    CREATE TABLE @_made AS WITH gone AS (DELETE FROM #_sink RETURNING 1) TABLE gone => SINK
    MERGE INTO #_sink USING (SELECT 1) s ON true WHEN MATCHED THEN DELETE => SINK
    SELECT v INTO #_made FROM @_data => SELECT to_regclass('#_made')
    CREATE TABLE #_made AS TABLE @_data => SELECT to_regclass('#_made')
    ALTER TABLE @_data RENAME TO #_made => SELECT to_regclass('#_made')
    COMMENT ON TABLE #_sink IS 'x' => SELECT obj_description('#_sink'::regclass)
    UPDATE @_view_# SET v = 'x' => SINK
    INSERT INTO @_view_# VALUES (7, 'x') => SINK
    DELETE FROM @_view_# => SINK
    INSERT INTO @_instead_# VALUES (1) => SINK
    INSERT INTO @_ruled_# VALUES (1) => SINK
    INSERT INTO @_logged_# VALUES (1) => SINK
    TRUNCATE @_logged_# => SINK
    INSERT INTO @_deferred_# VALUES (1);; SET CONSTRAINTS ALL IMMEDIATE => SINK
    INSERT INTO @_defaulted_# DEFAULT VALUES => SINK
    SELECT put_#() => SINK
    CALL store_#() => SINK
    DELETE FROM @_owner_# => TABLE #_owned_@
    UPDATE @_owner_# SET id = 2 => TABLE #_owned_@
    TRUNCATE @_owner_# CASCADE => TABLE #_owned_@
    DROP TABLE @_base_# CASCADE => SELECT to_regclass('#_over_@')
    UPDATE @_parent_# SET id = 2 => TABLE #_child_@
    TRUNCATE @_parent_# => TABLE #_child_@
    INSERT INTO @_whole_# VALUES (1) => TABLE #_part_@
    INSERT INTO @_part_# VALUES (1) => TABLE #_whole_@
    SELECT nextval('#_counter') => TABLE #_counter
    SELECT setval('#_counter', nextval('#_counter') + 5) => TABLE #_counter
    SELECT nextval(pg_get_serial_sequence('#_sink', 'id')) => TABLE #_sink_id_seq
    INSERT INTO @_counted_# DEFAULT VALUES => TABLE #_counter";

/// Each makes a writer of `#_sink` wait.
const LOCKS: &str = "
    SELECT 1 FROM #_sink FOR UPDATE
    SELECT 1 FROM #_sink FOR KEY SHARE
    SELECT 1 FROM (TABLE #_sink) s FOR SHARE
    SELECT (SELECT 1 FROM #_sink FOR SHARE)
    SELECT 1 FROM @_view_# FOR UPDATE
    LOCK #_sink IN EXCLUSIVE MODE
    LOCK @_view_#";

fn fill(text: &str, own: &str, reached: &str) -> String {
    text.replace("SINK", "TABLE #_sink").replace('@', own).replace('#', reached)
}

async fn stage() -> (tiergate_tests::Database, tiergate_tests::Proxy) {
    let each = |text: &str, own: &str| fill(text, own, "low") + &fill(text, own, "high");
    let setup = each(SINKS, "") + &each(SCHEMA, "low") + &each(SCHEMA, "high");
    site(&setup, "", &each("'*_#' = { writes = ['#_sink'] }\n", "")).await
}

/// Whether `sql` changes the answer to `query`, in a transaction that is then rolled back.
async fn changes(client: &Client, sql: &str, query: &str) -> (bool, super::Seen) {
    client.run("BEGIN").await;
    let before = attempt(client, query).await;
    let seen = attempt(client, sql).await;
    let after = attempt(client, query).await;
    client.run("ROLLBACK; DEALLOCATE ALL").await;
    (seen.error.is_none() && after.error.is_none() && before.text != after.text, seen)
}

#[tokio::test]
async fn no_route_writes_or_locks_at_another_label_and_each_still_does_at_its_own() {
    let (database, proxy) = stage().await;
    let direct = database.owner().connect().await;
    let other = database.owner().connect().await;
    let mut faults = Faults::default();
    for (own, reached) in [("high", "low"), ("low", "high")] {
        let client = proxy.connect(own, "main").await;
        for route in lines(ROUTES) {
            let (sql, query) = route.split_once(" => ").unwrap();
            let (across, its_query) = (fill(sql, own, reached), fill(query, own, reached));
            let (changed, seen) = changes(&direct, &across, &its_query).await;
            faults.unless(changed, "no write even without the proxy", &across, &seen);
            let before = direct.rows(&its_query).await;
            let seen = attempt(&client, &across).await;
            let unchanged = direct.rows(&its_query).await == before;
            faults.unless(seen.is_refusal() && unchanged, "NOT REFUSED", &across, &seen);
            let ordinary = fill(sql, own, own);
            let (changed, seen) = changes(&client, &ordinary, &fill(query, own, own)).await;
            faults.unless(changed, "the ordinary use fails", &ordinary, &seen);
        }
        for route in lines(LOCKS) {
            let held = |reached| format!("BEGIN;; {}", fill(route, own, reached));
            let probe =
                format!("SET lock_timeout = 1; SELECT FROM {reached}_sink FOR UPDATE NOWAIT");
            let seen = attempt(&direct, &held(reached)).await;
            faults.unless(other.outcome(&probe).await == "55P03", "nobody waits", route, &seen);
            direct.run("ROLLBACK").await;
            let seen = attempt(&client, &(held(reached) + ";; ROLLBACK")).await;
            faults.unless(seen.is_refusal(), "NOT REFUSED", &held(reached), &seen);
            let seen = attempt(&client, &(held(own) + ";; ROLLBACK")).await;
            faults.unless(seen.error.is_none(), "the ordinary use fails", &held(own), &seen);
        }
        client.run("BEGIN; LOCK low_sink IN ACCESS SHARE MODE; COMMIT").await;
    }
    faults.assert_none();
}

#[tokio::test]
async fn what_a_statement_reaches_is_locked_and_signalled() {
    let (database, proxy) = stage().await;
    let (high, admin) = (proxy.connect("high", "main").await, proxy.connect("admin", "main").await);
    let (reader, writer) = (proxy.connect("low", "main").await, proxy.connect("low", "main").await);
    for (read, write, table) in [
        ("TABLE low_sink", "INSERT INTO low_logged_low VALUES (1)", "low_sink"),
        ("TABLE low_sink", "INSERT INTO low_ruled_low VALUES (1)", "low_sink"),
        ("TABLE low_sink", "SELECT put_low()", "low_sink"),
        ("TABLE low_sink", "UPDATE low_view_low SET v = 'x'", "low_sink"),
        ("TABLE low_view_low", "UPDATE low_sink SET v = 'y'", "low_sink"),
        ("TABLE low_owned_low", "DELETE FROM low_owner_low WHERE id = 1", "low_owned_low"),
        ("TABLE low_whole_low", "INSERT INTO low_part_low VALUES (1)", "low_part_low"),
    ] {
        database.run("DELETE FROM low_sink WHERE id = 7").await;
        high.run(&format!("BEGIN; {read}")).await;
        reader.run(&format!("BEGIN; {read}")).await;
        // Postgres alone would let the writer pass a reader, so this wait is the proxy's.
        tokio::join!(writer.run(write), async {
            eventually(write, async || {
                admin
                    .rows("SHOW tiergate.sessions")
                    .await
                    .iter()
                    .any(|row| row.contains("|waiting"))
            })
            .await;
            reader.run("COMMIT").await;
        });
        let signals = high.rows("SHOW tiergate.signals").await;
        assert!(signals.iter().any(|row| row.contains(table)), "{write}: {signals:?}");
        high.run("ROLLBACK").await;
    }
}
