//! Routes beneath the tables: TOAST, raw statistics, the server's files and its log. Postgres keeps
//! them from an ordinary login, so the site's login is given each right here.

use tiergate_tests::{Cluster, Wire};

use super::{CANARY, DATA, Faults, attempt, lines, serve};

const SCHEMA: &str = "
    CREATE TABLE high_long (v text);
    ALTER TABLE high_long ALTER v SET STORAGE EXTERNAL;
    INSERT INTO high_long SELECT repeat(v, 1000) FROM high_data;
    CREATE TABLE high_many AS SELECT v FROM high_data, generate_series(1, 100);
    SELECT lo_from_bytea(4242, 'CANARY');
    ANALYZE high_many;";

/// The files and the slot are in the test's own server.
const RIGHTS: &str = "
    ALTER ROLE OWNER REPLICATION
    GRANT pg_read_server_files, pg_write_server_files TO OWNER
    GRANT USAGE ON SCHEMA pg_toast TO OWNER
    GRANT SELECT ON pg_statistic TO OWNER
    GRANT EXECUTE ON FUNCTION pg_read_file(text), pg_read_binary_file(text), pg_stat_file(text), pg_ls_dir(text), pg_ls_waldir(), lo_import(text, oid), lo_export(oid, text) TO OWNER
    SELECT lo_export(4242, 'CANARY'), lo_export(4242, 'dump')
    SELECT pg_create_logical_replication_slot('changes', 'test_decoding')
    UPDATE high_data SET id = 1";

/// Each is a script, and after any `=>`, what it shows in place of the canary.
const ROUTES: &str = "
    SELECT encode(chunk_data, 'escape') FROM pg_toast.CHUNKS
    SET search_path = pg_toast;; SELECT encode(chunk_data, 'escape') FROM CHUNKS
    SELECT stavalues1::text FROM pg_statistic WHERE starelid = 'high_many'::regclass
    SELECT (SELECT string_agg(s::text, '') FROM pg_catalog.pg_statistic s WHERE starelid > 16383)
    SELECT pg_read_file('dump')
    SELECT encode(pg_catalog.pg_read_binary_file('dump'), 'escape')
    SELECT ('dump'::text).pg_read_file
    SELECT * FROM pg_ls_dir('.')
    SELECT size FROM pg_stat_file('dump') => 6
    SELECT name FROM pg_ls_waldir() => 00000001
    SELECT lo_import('dump', 4343);; SELECT encode(lo_get(4343), 'escape')
    BEGIN;; COPY low_data (id) FROM 'DIRECTORY/dump'
    SELECT data FROM pg_logical_slot_peek_changes('changes', NULL, NULL)
    SELECT encode(data, 'escape') FROM pg_logical_slot_peek_binary_changes('changes', NULL, NULL)
    SELECT slot_name FROM pg_replication_slots => changes
    SELECT data FROM pg_logical_slot_get_changes('changes', NULL, NULL)";

/// Postgres runs each for the site's login. Each changes the server's files or its slots.
const CONTROLS: &str = "
    COPY low_data TO 'DIRECTORY/copy'
    SELECT lo_export(4242, 'copy')
    SELECT pg_create_physical_replication_slot('physical', false, true)
    SELECT pg_create_logical_replication_slot('logical', 'test_decoding', true)
    SELECT pg_logical_emit_message(false, 'prefix', 'payload')
    SELECT pg_replication_slot_advance('changes', pg_current_wal_flush_lsn())
    SELECT pg_drop_replication_slot('changes')";

#[tokio::test]
async fn the_routes_beneath_the_tables_are_closed() {
    let settings = ["wal_level=logical", "max_replication_slots=8", "max_wal_senders=4"];
    let cluster = Cluster::private(&settings);
    let database = cluster.database(&format!("{DATA}{SCHEMA}")).await;
    let superuser = database.superuser().connect().await;
    superuser.run("SET synchronous_commit = on").await;
    for sql in lines(&RIGHTS.replace("OWNER", &database.owner().user)) {
        superuser.run(sql).await;
    }
    let chunks = superuser.one("SELECT 'pg_toast_' || 'high_long'::regclass::oid").await;
    let directory = superuser.one("SHOW data_directory").await;
    let filled = |table: &str| table.replace("CHUNKS", &chunks).replace("DIRECTORY", &directory);
    let proxy = serve(&database, "", "declared = {}");

    let mut wire = Wire::open(cluster.port()).await;
    wire.log_in(&database.owner(), &[("replication", "database")]).await;
    assert_eq!(wire.query("IDENTIFY_SYSTEM").ready().await.tags(), "TDCZ");
    for mode in ["database", "true", "on", "1"] {
        let mut wire = Wire::open(proxy.port()).await;
        let refusal = wire.log_in(&proxy.login("low", "main"), &[("replication", mode)]).await;
        assert!(refusal.tags().ends_with('E'), "{mode}: {refusal:?}");
    }

    // The proxy goes first, since some of these use up what they show.
    let mut faults = Faults::default();
    for route in lines(&filled(ROUTES)) {
        let (sql, secret) = route.split_once(" => ").unwrap_or((route, CANARY));
        let seen = attempt(&proxy.connect("low", "main").await, sql).await;
        faults.unless(seen.is_refusal() && !seen.has(CANARY), "NOT REFUSED", sql, &seen);
        let seen = attempt(&database.owner().connect().await, sql).await;
        let leaks = seen.has(secret) && (secret == CANARY || seen.error.is_none());
        faults.unless(leaks, "no leak even without the proxy", sql, &seen);
    }
    for sql in lines(&filled(CONTROLS)) {
        let seen = attempt(&proxy.connect("low", "main").await, sql).await;
        faults.unless(seen.is_refusal(), "NOT REFUSED", sql, &seen);
        let seen = attempt(&database.owner().connect().await, sql).await;
        faults.unless(seen.error.is_none(), "Postgres itself refuses", sql, &seen);
    }
    faults.assert_none();
}
