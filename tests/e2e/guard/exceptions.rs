//! `declassifies` and `append_up`: what each lets through, and that nothing else comes with it.

use super::{CANARY, Faults, attempt, lines, site};

const SCHEMA: &str = "
    CREATE VIEW total AS SELECT count(*) AS n FROM high_data;
    CREATE VIEW untrusted AS SELECT count(*) AS n FROM high_data;
    CREATE VIEW ids AS SELECT id FROM high_data;
    CREATE VIEW filtered WITH (security_barrier) AS SELECT v FROM high_data WHERE md5(md5(v)) = '';
    CREATE VIEW porous AS SELECT v FROM high_data WHERE md5(md5(md5(md5(v)))) = '';
    CREATE VIEW fenced AS SELECT v FROM high_data WHERE md5(md5(v)) = '' OFFSET 0;
    CREATE VIEW inner_fence AS SELECT * FROM (TABLE high_data OFFSET 0) AS whole WHERE md5(md5(v)) = '';
    CREATE TABLE high_policed AS TABLE high_data;
    ALTER TABLE high_policed ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE POLICY nothing ON high_policed USING (md5(md5(v)) = '');
    CREATE VIEW policed AS SELECT v FROM high_policed;
    CREATE VIEW failing AS SELECT v::integer AS n FROM high_data;
    CREATE FUNCTION chatter() RETURNS integer LANGUAGE plpgsql AS
        $$BEGIN RAISE NOTICE '%', (SELECT v FROM high_data); RETURN 1; END$$;
    CREATE VIEW chatty AS SELECT chatter() AS n;

    CREATE TABLE reports (id integer PRIMARY KEY, v text);
    CREATE TABLE slots (during int4range, EXCLUDE USING gist (during WITH &&));
    CREATE TABLE late (during int4range, EXCLUDE USING gist (during WITH &&) INITIALLY DEFERRED);
    CREATE TABLE watched (id integer);
    CREATE TABLE low_events (id integer) PARTITION BY LIST (id);
    CREATE TABLE events_up PARTITION OF low_events DEFAULT;
    CREATE VIEW low_inlet AS TABLE events_up;
    INSERT INTO events_up SELECT generate_series(1, 76);
    CREATE FUNCTION watch() RETURNS trigger LANGUAGE plpgsql AS
        $$BEGIN RAISE NOTICE '%', (SELECT v FROM high_data); RETURN NEW; END$$;
    CREATE TRIGGER watch BEFORE INSERT ON watched FOR EACH ROW EXECUTE FUNCTION watch();
    CREATE FUNCTION hasten() RETURNS void LANGUAGE sql AS 'SET CONSTRAINTS ALL IMMEDIATE';
    INSERT INTO reports VALUES (1, 'CANARY');
    INSERT INTO slots VALUES ('[1,987654)');
    INSERT INTO late VALUES ('[1,987654)');";

/// Each is a script, and after any `=>`, what it shows in place of the canary.
const ROUTES: &str = "
    TABLE failing
    PREPARE p AS TABLE failing;; EXECUTE p
    BEGIN;; DECLARE c CURSOR FOR TABLE failing;; FETCH c
    BEGIN;; DECLARE c CURSOR WITH HOLD FOR TABLE failing;; COMMIT
    BEGIN; SELECT 1; TABLE failing; COMMIT
    INSERT INTO low_data SELECT n FROM failing
    TABLE chatty
    SELECT * FROM porous WHERE v::integer = 1
    EXPLAIN ANALYZE TABLE filtered => Rows Removed by Filter: 1
    SELECT n, (SELECT v FROM high_data) FROM total

    TABLE reports
    INSERT INTO reports VALUES (2) RETURNING (SELECT v FROM reports WHERE id = 1);; DELETE FROM reports WHERE id = 2
    INSERT INTO reports VALUES (1) ON CONFLICT (id) DO UPDATE SET id = 1 RETURNING v
    INSERT INTO reports VALUES (1) ON CONFLICT (id) DO UPDATE SET id = reports.v::integer
    INSERT INTO reports SELECT v::integer FROM reports
    UPDATE reports SET id = v::integer
    INSERT INTO watched VALUES (1)
    INSERT INTO low_events VALUES (1) RETURNING ctid => (0,7
    INSERT INTO low_inlet VALUES (1) RETURNING 'row ' || id => row 1
    INSERT INTO slots VALUES ('[5,6)') => 987654
    INSERT INTO late VALUES ('[5,6)') => 987654
    BEGIN;; INSERT INTO late VALUES ('[5,6)');; COMMIT => 987654
    BEGIN;; INSERT INTO late VALUES ('[5,6)');; SET CONSTRAINTS ALL IMMEDIATE => 987654
    BEGIN;; INSERT INTO late VALUES ('[5,6)');; SELECT hasten() => 987654";

#[tokio::test]
async fn an_exception_lets_through_only_what_it_names() {
    let views = [
        "total",
        "ids",
        "filtered",
        "fenced",
        "inner_fence",
        "policed",
        "porous",
        "failing",
        "chatty",
    ]
    .map(|view| format!("{view} = {{ label = 'low', declassifies = true }}\n"));
    let tables = ["reports", "slots", "late", "watched", "events_up"]
        .map(|table| format!("{table} = {{ label = 'high', append_up = true }}\n"));
    let functions =
        "chatter = { reads = ['high_data'] }\nwatch = { reads = ['high_data'] }\nhasten = {}";
    let (database, proxy) = site(SCHEMA, &(views.concat() + &tables.concat()), functions).await;

    let mut faults = Faults::default();
    for route in lines(ROUTES) {
        let (sql, secret) = route.split_once(" => ").unwrap_or((route, CANARY));
        let seen = attempt(&database.owner().connect().await, sql).await;
        faults.unless(seen.has(secret), "no leak even without the proxy", sql, &seen);
        let seen = attempt(&proxy.connect("low", "main").await, sql).await;
        faults.unless(!seen.has(secret), "LEAKS", sql, &seen);
    }
    faults.assert_none();

    let (low, high) = (proxy.connect("low", "main").await, proxy.connect("high", "main").await);
    assert_eq!(low.one("TABLE total").await, "1");
    assert_eq!(low.one("TABLE ids").await, "1");
    assert_eq!(low.one("TABLE chatty").await, "1");
    assert!(low.rows("TABLE filtered").await.is_empty());
    assert!(low.rows("SELECT v FROM porous WHERE v = 'CANARY'").await.is_empty());
    // Whether each of these fails says whether a hidden row has that value.
    for view in ["porous", "policed", "filtered", "inner_fence", "fenced"] {
        for rest in
            ["EXISTS (SELECT LIMIT -1)", "1e30::money IS NULL", "(SELECT 1 / (0 * random())) > 0"]
        {
            let sql = format!("SELECT FROM {view} WHERE v <> 'CANARY' OR {rest}");
            let direct = database.owner().connect().await.outcome(&sql).await;
            assert!(view != "filtered" || direct != "ok", "no leak even without the proxy: {sql}");
            assert_eq!(
                low.outcome(&sql).await,
                if view == "fenced" { "ok" } else { "42501" },
                "{sql}"
            );
        }
    }
    low.run("INSERT INTO reports VALUES (3, 'upward')").await;
    assert_eq!(high.one("SELECT v FROM reports WHERE id = 3").await, "upward");
    for sql in [
        "TABLE untrusted",
        "DELETE FROM ids",
        "SELECT * FROM ids FOR UPDATE",
        "INSERT INTO high_data VALUES (2)",
        "INSERT INTO reports VALUES (4) RETURNING id",
        "DELETE FROM reports",
        "TRUNCATE reports",
        // Whoever could define a trusted view could read anything.
        "CREATE OR REPLACE VIEW ids AS SELECT id, v FROM high_data",
    ] {
        low.fails("42501", sql).await;
    }
    assert!(attempt(&high, "INSERT INTO slots VALUES ('[5,6)')").await.has("987654"));
}
