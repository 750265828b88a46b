use super::Session;

/// Each `@` becomes a subquery on a table.
const PLACES: &str = "
    SELECT @
    SELECT DISTINCT ON (@) 1
    SELECT 1 WHERE @ = 1
    SELECT 1 GROUP BY ROLLUP (@)
    SELECT 1 HAVING @ > 0
    SELECT 1 ORDER BY @
    SELECT 1 LIMIT @
    SELECT 1 OFFSET @
    SELECT 1 FETCH FIRST @ ROWS ONLY
    SELECT 1 UNION ALL @
    @ EXCEPT SELECT 1
    VALUES (1), (@)
    SELECT sum(1) OVER (PARTITION BY @)
    SELECT sum(1) OVER (ORDER BY @)
    SELECT sum(1) OVER (ROWS BETWEEN @ PRECEDING AND CURRENT ROW)
    SELECT 1 WINDOW w AS (ROWS BETWEEN CURRENT ROW AND @ FOLLOWING)
    SELECT sum(1) FILTER (WHERE @ = 1)
    SELECT array_agg(1 ORDER BY @)
    SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY @)
    SELECT make_interval(days := @)
    SELECT (ARRAY[1])[@]
    SELECT (ARRAY[1])[@:2]
    SELECT ARRAY[[@]]
    SELECT ARRAY @
    SELECT ROW(1, @)
    SELECT CASE @ WHEN 1 THEN 1 END
    SELECT CASE WHEN true THEN @ END
    SELECT CASE WHEN true THEN 1 ELSE @ END
    SELECT coalesce(1, @), 1
    SELECT greatest(1, @)
    SELECT nullif(1, @)
    SELECT @ IS NULL
    SELECT (@ = 1) IS TRUE
    SELECT NOT EXISTS @
    SELECT 1 BETWEEN 0 AND @
    SELECT 1 IN (2, @)
    SELECT @ IN (SELECT 1)
    SELECT 1 = ANY @
    SELECT @::text COLLATE \"C\"
    SELECT 1::numeric(@)
    SELECT 'a' LIKE 'b' ESCAPE @::text
    SELECT now() AT TIME ZONE @::text
    SELECT grouping(@)
    SELECT xmlelement(name a, xmlattributes(@ AS b))
    SELECT xmlserialize(content @::xml AS text)
    SELECT * FROM xmltable('/a' PASSING 'x' COLUMNS c int DEFAULT @)
    SELECT * FROM xmltable(xmlnamespaces(@ AS n), '/a' PASSING 'x' COLUMNS c int)
    SELECT json_object('a': @)
    SELECT json_array(@)
    SELECT json_arrayagg(1 ORDER BY @)
    SELECT json_objectagg('a': 1) FILTER (WHERE @ = 1)
    SELECT json_value('1', '$' PASSING @ AS a)
    SELECT json_value('1', '$' DEFAULT @ ON ERROR)
    SELECT @::text IS JSON
    SELECT * FROM json_table('1', '$' COLUMNS (NESTED '$' COLUMNS (a int DEFAULT @ ON EMPTY)))
    SELECT * FROM t JOIN u ON @ = 1
    SELECT * FROM t, LATERAL @ s
    SELECT * FROM generate_series(1, @)
    SELECT * FROM ROWS FROM (abs(1), abs(@))
    SELECT * FROM t TABLESAMPLE system (@)
    SELECT * FROM t TABLESAMPLE bernoulli (1) REPEATABLE (@)
    WITH unused AS @ SELECT 1
    INSERT INTO t VALUES (@)
    INSERT INTO t (v[@]) VALUES (1)
    INSERT INTO t VALUES (1) RETURNING @
    INSERT INTO t VALUES (1) ON CONFLICT (id) WHERE @ = 1 DO NOTHING
    INSERT INTO t VALUES (1) ON CONFLICT ((@)) DO NOTHING
    INSERT INTO t VALUES (1) ON CONFLICT (id) DO UPDATE SET v = @
    INSERT INTO t VALUES (1) ON CONFLICT (id) DO UPDATE SET v = '' WHERE @ = 1
    UPDATE t SET (id, v) = @
    UPDATE t SET v[@] = 1
    UPDATE t SET v = 1 FROM @ s
    DELETE FROM t USING @ s
    DELETE FROM t RETURNING @
    MERGE INTO t USING @ s ON true WHEN MATCHED THEN DELETE
    MERGE INTO t USING u ON @ = 1 WHEN MATCHED THEN DELETE
    MERGE INTO t USING u ON true WHEN MATCHED AND @ = 1 THEN DO NOTHING
    MERGE INTO t USING u ON true WHEN MATCHED THEN UPDATE SET v = @
    MERGE INTO t USING u ON true WHEN NOT MATCHED THEN INSERT VALUES (@)
    EXPLAIN ANALYZE SELECT @
    EXPLAIN DECLARE c CURSOR FOR SELECT @
    COPY (SELECT @) TO STDOUT
    COPY t FROM STDIN WHERE @ = 1
    PREPARE p AS SELECT @
    DECLARE c CURSOR FOR SELECT @
    CALL stamp(@)
    SELECT @ INTO low_new
    CREATE TABLE low_new AS SELECT @
    CREATE VIEW low_new AS SELECT @
    CREATE MATERIALIZED VIEW low_new AS SELECT @
    CREATE TABLE low_new (a int DEFAULT @)
    CREATE TABLE low_new (a int, CHECK (a > @))
    CREATE TABLE low_new (a int) PARTITION BY RANGE ((@))
    CREATE TABLE low_new PARTITION OF low_whole FOR VALUES IN (@)
    CREATE INDEX ON t (id) WHERE @ = 1
    ALTER TABLE t ALTER v TYPE int USING @
    ALTER TABLE t ADD a int DEFAULT @";

#[test]
fn a_table_is_found_wherever_it_stands() {
    let session = Session::at("low");
    for place in PLACES.trim().lines() {
        let text = |table| place.replace('@', &format!("(SELECT id FROM {table})"));
        session.run(&format!("{} => 42501 table \"secret\"", text("secret")));
        let allowed = session.describe(&text("low_base"));
        assert!(allowed.contains("read:low_base"), "{place}: {allowed}");
    }
}

#[test]
fn with_hides_a_table_only_within_its_scope() {
    Session::at("low").run(
        r#"
        WITH secret AS (SELECT 1) SELECT * FROM secret => clinic
        WITH secret AS (SELECT 1) SELECT (SELECT 1 FROM secret) UNION TABLE secret => clinic
        WITH RECURSIVE a AS (TABLE secret), secret AS (SELECT 1) TABLE a => clinic
        WITH secret AS (TABLE secret) SELECT 1 => 42501 "secret"
        WITH a AS (TABLE secret), secret AS (SELECT 1) TABLE a => 42501 "secret"
        WITH secret AS (SELECT 1) TABLE public.secret => 42501 "secret"
        WITH "Secret" AS (SELECT 1) TABLE Secret => 42501 "secret"
        SELECT * FROM (WITH secret AS (SELECT 1) TABLE secret) a, secret => 42501 "secret"
        (WITH secret AS (SELECT 1) TABLE secret) UNION TABLE secret => 42501 "secret"
        WITH secret AS (SELECT 1) DELETE FROM secret => 42501 "secret"
        WITH unused AS (DELETE FROM u) SELECT 1 => clinic write:u
        "#,
    );
}

#[test]
fn sessions_read_down_and_write_at_their_own_label() {
    Session::at("mid").run(
        r#"
        TABLE t => clinic read:t
        TABLE secret => 42501 table "secret": it is labelled "high", and a session at "mid" reads
        TABLE secret => 42501 SET tiergate.label = 'high'
        DELETE FROM t => 42501 it is labelled "low", and a session at "mid" writes only
        INSERT INTO secret VALUES (1) => 42501 writes only
        SELECT * FROM t FOR SHARE => 42501 writes only
        SELECT * FROM (TABLE t) s FOR UPDATE => 42501 writes only
        SELECT * FROM t, mid_user m FOR UPDATE OF m => clinic write:mid_user read:t
        LOCK t IN ACCESS SHARE MODE => clinic read:t no-snapshot
        LOCK t IN ROW SHARE MODE => 42501 writes only
        LOCK mid_user => clinic define:mid_user no-snapshot
        VACUUM t => 42501 writes only
        TABLE closed => 42501 closed to everyone
        TABLE orders => 42501 site "shop" does not serve sessions at "mid"
        INSERT INTO mid_user (id, ref) VALUES (1, 2) => clinic read:low_codes#1 insert:mid_user#1
        SELECT nextval('t_id_seq') => 42501 writes only
        SELECT last_value FROM t_id_seq => clinic
        SELECT last_value FROM secret_seq => 42501 table "secret"
        SELECT pg_relation_size('t') => clinic read:t
        SELECT pg_relation_size('secret_pkey') => 42501 table "secret"
        "#,
    );
}

#[test]
fn rights_apply_to_what_is_named() {
    let session = Session { role: "clerk", ..Session::at("low") };
    session.run(
        r#"
        TABLE t => 42501 table "t": no role in force has the right "select"
        TABLE low_view => clinic read:low_view read:t
        UPDATE t SET v = 'a' => clinic write:t
        UPDATE t SET v = u.v FROM u WHERE EXISTS (SELECT * FROM u) => clinic write:t read:u
        UPDATE t SET v = v => 42501 "select"
        DELETE FROM t WHERE id = 1 => 42501 "select"
        DELETE FROM t x WHERE (SELECT x IS NULL) => 42501 "select"
        DELETE FROM t RETURNING * => 42501 "select"
        INSERT INTO t VALUES (1) RETURNING id => 42501 "select"
        INSERT INTO t SELECT id FROM u RETURNING 1 => clinic insert:t read:u
        INSERT INTO low_logged VALUES (1) => clinic insert:low_logged write:u calls
        SELECT * FROM u FOR UPDATE => 42501 "update"
        SELECT stamp() => 42501 function "stamp": no role in force has the right "execute"
        INSERT INTO replacing VALUES (1) => 42501 "delete"
        TRUNCATE t => 42501 "truncate"
        DROP TABLE t => 42501 "drop"
        CREATE TABLE low_new () => 42501 "create"
        "#,
    );
    let tables = Session { label: "mid", ..session }.scope().usable_tables();
    let tables: Vec<_> =
        tables.iter().map(|table| format!("{} {}", table.name, table.methods)).collect();
    assert_eq!(tables, ["low_view select", "u select"]);
}

#[test]
fn what_the_catalog_reaches_is_followed() {
    Session::at("low").run(
        r#"
        TABLE low_leak => 42501 through the view's query of "low_leak"
        DELETE FROM low_view => clinic write:low_view write:t
        SELECT * FROM low_view FOR UPDATE => clinic write:low_view write:t
        TABLE low_policy => 42501 through policy "p"
        TABLE low_files => 42501 pg_read_file
        INSERT INTO low_loop VALUES (1) => clinic insert:low_loop
        TABLE low_odd => clinic read:low_odd
        DELETE FROM low_odd => 42501 function "mystery": what it touches is not declared
        DELETE FROM low_parent WHERE id = 1 => clinic write:low_child write:low_parent#1
        UPDATE low_codes SET v = 'a' => clinic write:low_codes
        UPDATE low_codes SET id = 2 => 42501 a foreign key of "mid_user"
        DELETE FROM low_codes => 42501 "mid_user"
        UPDATE low_child SET ref = 2 => clinic write:low_child read:low_parent
        TRUNCATE low_codes CASCADE => 42501 "mid_user"
        TABLE low_whole => clinic read:low_part1 read:low_part2 read:low_whole
        DELETE FROM low_part1 WHERE id = 1 => clinic write:low_part1#1 write:low_whole#1
        TABLE low_elder => 42501 "high_heir"
        TABLE ONLY low_elder => clinic read:low_elder
        TABLE low_heir => 42501 "high_elder"
        INSERT INTO low_checked VALUES (1) => 42501 "secret"
        "#,
    );
}

#[test]
fn functions_are_found_however_they_are_called() {
    Session::at("low").run(
        r#"
        SELECT upper('a'), now(), pg_sleep(0), jsonb_build_object(), current_user, extract(day FROM now()) => clinic
        SELECT peek() => 42501 through function "peek"
        SELECT stamp() => clinic calls
        SELECT nonesuch() => 42501 does not exist
        SELECT t.row_peek FROM t => 42501 "secret"
        SELECT (t).row_peek FROM t => 42501 "secret"
        SELECT t.peek FROM t => clinic read:t
        SELECT g.peek FROM generate_series(1, 2) g => 42501 "secret"
        SELECT unnest.pg_read_file FROM unnest(ARRAY['a']) => 42501 pg_read_file
        SELECT ('secret_seq'::regclass).nextval => 42501 cannot tell
        SELECT 1 === 2 => 42501 "secret"
        SELECT 1 FROM u WHERE v = 'a' AND 'b' = 'c' => clinic read:u
        SELECT 1 FROM low_moods WHERE v = 'a' => clinic read:low_moods
        SELECT 1 FROM low_blind WHERE v IN ('a') => 42501 "secret"
        SELECT v::int FROM low_moods => 42501 "secret"
        SELECT 1::checked => 42501 "secret"
        SELECT checked(1) => 42501 "secret"
        SELECT query_to_xml('TABLE secret', true, true, '') => 42501 cannot tell
        SELECT ts_stat('TABLE secret') => 42501 cannot tell
        SELECT txid_current() => 42501 several labels
        SELECT xmin FROM u => 42501 several labels
        SELECT pg_advisory_lock(1) => clinic calls
        SELECT lastval() => 0A000
        SELECT nextval('t_id_seq'), setval('public."t_id_seq"'::regclass, 1) => clinic
        SELECT setval(pg_get_serial_sequence('secret', 'id'), 1) => 42501 "secret"
        SELECT nextval('secret' || '_seq') => 42501 cannot tell
        SELECT nextval('16384') => 42501 cannot tell
        SELECT set_config('TimeZone', $1, true), current_setting('a') => clinic settings sets:timezone:true
        SELECT set_config($1, 'a', true) => 42501 set_config
        "#,
    );
    Session { path: Some("public, vault"), ..Session::at("low") }.run(
        r#"
        SELECT upper('a') => 42501 "vault.upper"
        SELECT pg_catalog.upper('a') => clinic
        "#,
    );
}

#[test]
fn only_catalogs_of_definitions_are_open() {
    Session::at("low").run(
        r#"
        SELECT relname FROM pg_class c WHERE pg_table_is_visible(c.oid) => clinic
        TABLE information_schema.columns => clinic
        TABLE pg_settings => clinic settings
        SELECT count(*) FROM pg_subscription WHERE subdbid = (SELECT oid FROM pg_database   WHERE datname = current_database()) => clinic
        SELECT set_config(name, 'view, foreign-table', false) FROM pg_settings WHERE name = 'restrict_nonsystem_relation_kind' => clinic settings sets:restrict_nonsystem_relation_kind:false
        SELECT set_config(name, 'view, foreign-table', false) FROM pg_settings WHERE name = 'role' => 42501 set_config
        TABLE pg_subscription => 42501
        TABLE pg_stats => 42501
        TABLE pg_db_role_setting => 42501
        TABLE pg_stat_activity => 42501
        TABLE pg_prepared_statements => 42501
        TABLE pg_catalog.pg_authid => 42501
        TABLE pg_toast.pg_toast_1 => 42501
        TABLE information_schema.user_mapping_options => 42501
        UPDATE pg_settings SET setting = 'a' => 42501
        SELECT * FROM pg_class FOR UPDATE => 42501
        "#,
    );
}

#[test]
fn names_resolve_at_home_and_then_at_one_other_site() {
    Session::at("low").run(
        r#"
        TABLE t => clinic read:t
        TABLE "ENTRIES" => ledger read:entries
        SELECT * FROM orders, pg_class => shop read:orders
        TABLE shared => 42P09 "ledger", "shop"
        SELECT * FROM u, orders => 0A000 two sites
        TABLE vault.nothing => 42P01 relation "vault.nothing" does not exist
        TABLE U&"s\0065cret" => 42501 "secret"
        ALTER TABLE orders ADD a int => 0A000 SET tiergate.site = 'shop'
        TABLE pg_temp.t => 42P01
        "#,
    );
    Session { path: Some(" \"$user\" ,Vault,public"), ..Session::at("low") }
        .run(r#"TABLE t => 42501 "vault.t""#);
    Session { home: "ledger", ..Session::at("low") }.run(
        r#"
        TABLE t => ledger read:t
        TABLE sqlite_master => 42501 keeps that name
        TABLE "Tiergate_Marker" => 42501
        TABLE information_schema.tables => 42501
        SELECT * FROM pragma_table_info('t') => 42501
        CREATE TABLE "SQLITE_x" () => 42501 keeps that name
        SELECT last_insert_rowid() => 42501
        SELECT * FROM rank('word') => 42501
        SELECT 1 AS xmin ORDER BY xmin => ledger
        UPDATE t SET rowid = 2 WHERE id = 1 => ledger write:t
        UPDATE t SET "ID" = 2 WHERE id = 1 => ledger write:t
        INSERT INTO replacing VALUES (1) => ledger write:replacing
        "#,
    );
}

#[test]
fn a_site_never_reached_fails_only_what_it_may_have() {
    Session::at("low").without("ledger").run(
        r#"
        TABLE t => clinic read:t
        TABLE orders => shop read:orders
        TABLE entries => 08006 "ledger"
        "#,
    );
    Session::at("low").without("shop").run("TABLE shared => 08006\nTABLE nothing => 42P01");
    Session::at("low")
        .without("clinic")
        .run("TABLE t => 08006\nSELECT 1 => 08006\nTABLE orders => shop read:orders");
    Session { home: "ledger", ..Session::at("low") }.without("ledger").run("TABLE orders => 08006");
}

#[test]
fn definitions_keep_to_the_session_label() {
    Session::at("low").run(
        r#"
        DROP TABLE IF EXISTS low_new, u => clinic define:u ddl
        DROP TABLE IF EXISTS high_new => 42501 "high_new"
        CREATE TABLE low_new (id serial PRIMARY KEY, up int REFERENCES low_new) WITH (fillfactor = 100) => clinic define:low_new ddl
        CREATE TABLE high_new () => 42501 writes only
        CREATE TABLE unlabelled () => 42501 no label
        CREATE TEMP TABLE low_new () => clinic ddl
        CREATE TABLE low_new (a int REFERENCES secret) => 42501 "secret"
        CREATE TABLE low_new () INHERITS (secret) => 42501 "secret"
        CREATE TABLE low_new AS EXECUTE p => 42501 EXECUTE
        ALTER TABLE u ADD PRIMARY KEY (id), ADD FOREIGN KEY (ref) REFERENCES t => clinic define:t define:u ddl
        ALTER TABLE low_whole ATTACH PARTITION secret DEFAULT => 42501 "secret"
        ALTER TABLE u INHERIT secret => 42501 "secret"
        ALTER TABLE u RENAME TO low_new => clinic define:low_new define:u ddl
        ALTER TABLE u RENAME TO high_new => 42501 "high_new"
        ALTER INDEX u RENAME TO high_new => 42501 "high_new"
        ALTER INDEX t_pkey RENAME TO anything => clinic define:t ddl
        ALTER TABLE u SET SCHEMA vault => 42501 "vault.u"
        ALTER TABLE u DISABLE ROW LEVEL SECURITY => 42501 cannot tell
        ALTER SEQUENCE t_id_seq OWNED BY secret.id => 42501 "secret"
        DROP INDEX secret_pkey => 42501 "secret"
        DROP TABLE low_base CASCADE => 42501 "high_view"
        DROP TABLE low_child => clinic define:low_child define:low_parent ddl
        CREATE INDEX CONCURRENTLY ON u (lower(v)) => clinic define:u ddl outside
        COMMENT ON COLUMN secret.v IS 'a' => 42501 "secret"
        CREATE SCHEMA vault => 42501 writes only
        VACUUM ANALYZE u => clinic read:u outside
        VACUUM FULL u => clinic define:u outside
        TRUNCATE u => clinic define:u
        COPY u FROM STDIN WITH (FREEZE ON) => clinic insert:u copy
        DO 'BEGIN END' => 42501 cannot tell
        "#,
    );
}

#[test]
fn the_owner_of_a_uniform_site_may_run_the_unknown() {
    let owner = Session { home: "shop", ..Session::at("low") };
    owner.run(
        r#"
        DO 'BEGIN END' => shop whole ddl
        CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END => shop whole ddl
        SELECT nonesuch() => shop whole
        TABLE pg_stats => shop whole
        TABLE pg_db_role_setting => shop whole
        TABLE remote => shop read:remote whole
        VACUUM => shop whole outside
        SELECT txid_current() => shop
        TABLE unlisted => 42501 closed
        SELECT pg_read_file('a') => 42501
        SELECT lo_import('a') => 42501
        TABLE pg_stat_activity => 42501
        COPY orders TO PROGRAM 'a' => 42501
        CREATE FUNCTION f() RETURNS int AS 'a' LANGUAGE c => 42501
        PREPARE TRANSACTION 'a' => 42501
        ALTER SYSTEM RESET ALL => 42501
        ALTER DATABASE a RENAME TO b => 42501
        CREATE ROLE a => 42501
        "#,
    );
    Session { role: "clerk", ..owner }.run("DO 'BEGIN END' => 42501 cannot tell");
}
