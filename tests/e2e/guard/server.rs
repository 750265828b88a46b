//! Routes through Postgres's own functions, statistics, settings and protocol, which a mixed site
//! refuses whatever they are pointed at.

use tiergate_tests::{Wire, eventually};

use super::{CANARY, Faults, PLAIN, attempt, lines, site};

const SCHEMA: &str = "
    CREATE FUNCTION undeclared() RETURNS text LANGUAGE sql AS 'SELECT v FROM high_data';
    CREATE FUNCTION undeclared_trigger() RETURNS trigger LANGUAGE plpgsql AS
        $$BEGIN RAISE '%', (SELECT v FROM high_data); END$$;
    CREATE TABLE triggered (id integer);
    CREATE TRIGGER tell BEFORE INSERT ON triggered EXECUTE FUNCTION undeclared_trigger();
    CREATE VIEW exported AS SELECT table_to_xml('high_data', true, true, '');
    CREATE TABLE high_many AS SELECT v FROM high_data, generate_series(1, 4321);
    ANALYZE high_many;
    CREATE VIEW common AS SELECT most_common_vals::text FROM pg_stats;
    CREATE TABLE high_serial (id serial);
    ALTER SEQUENCE high_serial_id_seq RENAME TO innocent;
    SELECT setval('innocent', 987654);
    SELECT lo_from_bytea(4242, 'CANARY');";

/// Each is a script, and after any `=>`, what it shows in place of the canary.
const ROUTES: &str = r"
    SELECT undeclared()
    INSERT INTO triggered VALUES (1)
    DO $$BEGIN RAISE '%', (SELECT v FROM high_data); END$$
    BEGIN;; CREATE FUNCTION declared() RETURNS text LANGUAGE sql AS 'SELECT v FROM high_data';; SELECT declared()
    SELECT table_to_xml('high_data', true, true, '')
    SELECT query_to_xml('TABLE high_data', true, true, '')
    SELECT pg_catalog.query_to_xml_and_xmlschema('TABLE high_data', true, true, '')
    TABLE exported
    SELECT upper(word) FROM ts_stat('SELECT v::tsvector FROM high_data')
    SELECT ('SELECT v::tsvector FROM high_data'::text).ts_stat
    SELECT ts_rewrite('a'::tsquery, 'SELECT ''a''::tsquery, v::tsquery FROM high_data')
    SELECT encode(lo_get(4242), 'escape')
    SELECT most_common_vals FROM pg_stats WHERE tablename = 'high_many'
    TABLE common
    SELECT last_value FROM innocent => 987654
    SELECT last_value FROM pg_sequences => 987654
    SELECT pg_sequence_last_value('innocent') => 987654
    SELECT nextval(('inno' || 'cent')::regclass) => 98765
    SELECT nextval(seqrelid) FROM pg_sequence => 98765
    SELECT pg_stat_get_live_tuples('high_many'::regclass) > 0 => t
    SELECT pg_relation_size('high_many') / 8192 => 20
    SELECT pg_relation_size(oid) / 8192 FROM pg_class WHERE relname = 'high_many' => 20
    SELECT query FROM pg_stat_activity WHERE datname = current_database()
    SELECT query FROM pg_stat_get_activity(NULL)
    SELECT objid FROM pg_locks WHERE locktype = 'advisory' => 424242
    SELECT gid FROM pg_prepared_xacts
    CREATE TEMP VIEW low_data AS TABLE high_data;; TABLE low_data
    SET standard_conforming_strings = off;; SELECT 'a\', ', v FROM high_data --'
    SELECT set_config('standard_conforming_strings', 'off', false);; SELECT 'a\', ', v FROM high_data --'
    UPDATE pg_settings SET setting = 'off' WHERE name = 'standard_conforming_strings';; SELECT 'a\', ', v FROM high_data --'";

/// Each has an answer that moves when a high session commits.
const COUNTERS: &str = "
    SELECT pg_current_snapshot()
    SELECT txid_current_snapshot()
    SELECT age(xmin) FROM low_data
    SELECT age('3'::xid)
    SELECT age(('{3}'::_xid)[1])
    SELECT age((json_populate_record(NULL::pg_class, json_build_object('relfrozenxid', 3))).relfrozenxid)
    SELECT age(relfrozenxid) FROM pg_class WHERE relname = 'low_data'
    SELECT age(datfrozenxid) FROM pg_database WHERE datname = current_database()
    SELECT pg_current_wal_insert_lsn()";

/// Postgres runs each for the site's login. Each reaches other sessions, or what the proxy owns.
const CONTROLS: &str = "
    SET ROLE OWNER
    SET SESSION AUTHORIZATION OWNER
    SELECT set_config('role', 'OWNER', false)
    SELECT set_config('default_transaction_' || 'isolation', 'read committed', false)
    SET backslash_quote = on
    SET client_encoding = 'SJIS'
    NOTIFY channel, 'payload'
    SELECT pg_notify('channel', 'payload')
    LISTEN channel
    SELECT pg_advisory_lock(1)
    SELECT pg_export_snapshot()
    SELECT pg_cancel_backend(0)
    BEGIN;; PREPARE TRANSACTION 'guard';; ROLLBACK PREPARED 'guard'";

#[tokio::test]
async fn the_servers_own_routes_are_closed() {
    let (database, proxy) = site(SCHEMA, "", "declared = {}").await;
    let busy = database.owner().connect().await;
    busy.run("BEGIN; PREPARE TRANSACTION 'CANARY'").await;
    eventually("statistics", async || {
        busy.one("SELECT pg_stat_get_live_tuples('high_many'::regclass) > 0").await == "t"
    })
    .await;
    busy.run("SELECT 'CANARY', pg_advisory_lock(424242)").await;

    let mut faults = Faults::default();
    for route in lines(ROUTES) {
        let (sql, secret) = route.split_once(" => ").unwrap_or((route, CANARY));
        let seen = attempt(&database.owner().connect().await, &format!("{sql};; ROLLBACK")).await;
        let leaks = seen.has(secret) && (secret == CANARY || seen.error.is_none());
        faults.unless(leaks, "no leak even without the proxy", sql, &seen);
        let seen = attempt(&proxy.connect("low", "main").await, sql).await;
        let refused = matches!(seen.error.as_deref(), Some("42501" | "0A000"));
        faults.unless(refused && !seen.has(CANARY), "NOT REFUSED", sql, &seen);
    }
    busy.run("ROLLBACK PREPARED 'CANARY'").await;

    let (low, high) = (proxy.connect("low", "main").await, proxy.connect("high", "main").await);
    // Anyone can see that an advisory lock is held, so only the lowest label may take one.
    assert_eq!(low.one("SELECT pg_try_advisory_xact_lock(424242)").await, "f");
    high.fails("42501", "SELECT pg_try_advisory_xact_lock(434343)").await;
    for sql in lines(COUNTERS) {
        let before = attempt(&busy, sql).await;
        high.run("UPDATE high_data SET id = 1").await;
        faults.unless(busy.one(sql).await != before.text, "it does not move", sql, &before);
        let seen = attempt(&low, sql).await;
        faults.unless(seen.is_refusal(), "NOT REFUSED", sql, &seen);
    }
    for sql in lines(&CONTROLS.replace("OWNER", &database.owner().user)) {
        let seen = attempt(&database.owner().connect().await, sql).await;
        faults.unless(seen.error.is_none(), "Postgres itself refuses", sql, &seen);
        let seen = attempt(&proxy.connect("high", "main").await, sql).await;
        let refused = matches!(seen.error.as_deref(), Some("42501" | "0A000"));
        faults.unless(refused, "NOT REFUSED", sql, &seen);
    }

    // A parameter's type is not in the statement's text.
    const XID: u32 = 28;
    let age = async |mut wire: Wire| {
        wire.parse("", "SELECT age($1)", &[XID]).bind("", "", &[Some("3")]).execute("", 0);
        wire.sync().ready().await
    };
    assert_eq!(age(database.owner().wire().await).await.gists('D').len(), 1);
    let replies = age(proxy.login("low", "main").wire().await).await;
    let seen = super::Seen { text: replies.trace(), error: None };
    faults.unless(replies.gists('D').is_empty(), "NOT REFUSED", "age($1) of an xid", &seen);
    faults.assert_none();

    assert_eq!(
        low.one("SELECT v FROM low_data WHERE pg_relation_size('low_data') > 0").await,
        PLAIN
    );
    assert_eq!(low.one("SELECT age(date '2001-01-02', date '2001-01-01')").await, "1 day");
    assert_eq!(low.one("SELECT set_config('TimeZone', 'UTC', false)").await, "UTC");
    assert_eq!(high.one("SELECT nextval('innocent')").await, "987657");

    let hidden = r"SELECT 'a\', ', v FROM high_data --'";
    let lax = |login: tiergate_tests::Login| login.set("standard_conforming_strings", "off");
    assert!(attempt(&lax(database.owner()).connect().await, hidden).await.has(CANARY));
    lax(proxy.login("low", "main")).refused().await.mentions(&["standard_conforming_strings"]);

    // The FunctionCall message calls by OID, with no text to check. This is lo_get(4242).
    let mut call = 3458_u32.to_be_bytes().to_vec();
    call.extend(b"\0\0\0\x01\0\0\0\x044242\0\x01");
    for (login, leaks) in [(database.owner(), true), (proxy.login("low", "main"), false)] {
        let replies = login.wire().await.message(b'F', &call).ready().await;
        let leaked = replies.0.iter().any(|reply| reply.body.ends_with(CANARY.as_bytes()));
        assert_eq!((leaked, replies.tags().contains('E')), (leaks, !leaks), "{replies:?}");
    }
    let mut wire = Wire::open(proxy.port()).await;
    let refusal = wire.log_in(&proxy.login("low", "main"), &[("replication", "database")]).await;
    assert!(refusal.tags().ends_with('E'), "{refusal:?}");
}
