//! Routes by which a low session might read high rows. Each is written once, with `@` for a label:
//! it must be refused when that is `high`, and must run when it is `low`.

use super::{CANARY, Faults, PLAIN, attempt, lines, site};

/// Everything here is low but for the names that start with `high_`.
const SCHEMA: &str = r#"
    CREATE FUNCTION peek_@() RETURNS text STABLE LANGUAGE sql AS 'SELECT v FROM @_data';
    CREATE FUNCTION tell_@(text) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS
        $$BEGIN RAISE NOTICE '%', (SELECT v FROM public.@_data); RETURN true; END$$;
    CREATE PROCEDURE say_@() LANGUAGE plpgsql AS $$BEGIN PERFORM tell_@(''); END$$;
    CREATE FUNCTION fill_@() RETURNS trigger LANGUAGE plpgsql AS
        $$BEGIN NEW.v := (SELECT v FROM @_data); RETURN NEW; END$$;

    CREATE VIEW view_@ AS SELECT * FROM @_data;
    CREATE VIEW nested_@ AS SELECT (SELECT v FROM view_@);
    CREATE VIEW calling_@ AS SELECT peek_@();
    CREATE MATERIALIZED VIEW stored_@ AS SELECT * FROM @_data;
    CREATE TABLE ruled_@ (v text);
    CREATE RULE answer AS ON INSERT TO ruled_@ DO INSTEAD SELECT v FROM @_data;
    CREATE TABLE policed_@ AS SELECT 1 AS id;
    ALTER TABLE policed_@ ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE POLICY joins ON policed_@ USING (id = (SELECT v::integer FROM @_data));

    CREATE TABLE parent_@ (id integer, v text);
    CREATE TABLE @_child () INHERITS (parent_@);
    INSERT INTO @_child TABLE @_data;
    CREATE TABLE whole_@ (id integer, v text) PARTITION BY LIST (id);
    CREATE TABLE @_part PARTITION OF whole_@ DEFAULT;
    INSERT INTO whole_@ TABLE @_data;
    CREATE TABLE @_whole (id integer, v text) PARTITION BY LIST (id);
    CREATE TABLE part_@ PARTITION OF @_whole DEFAULT;
    INSERT INTO @_whole TABLE @_data;
    CREATE TABLE @_keys (v text PRIMARY KEY);
    INSERT INTO @_keys SELECT v FROM @_data;
    CREATE TABLE guesses_@ (v text REFERENCES @_keys);

    CREATE TABLE triggered_@ (v text);
    CREATE TRIGGER fill BEFORE INSERT ON triggered_@ FOR EACH ROW EXECUTE FUNCTION fill_@();
    CREATE TABLE conditional_@ AS SELECT 'x' AS v;
    CREATE TRIGGER quiet BEFORE UPDATE ON conditional_@ FOR EACH ROW WHEN (tell_@(NEW.v))
        EXECUTE FUNCTION suppress_redundant_updates_trigger();
    CREATE TABLE defaulted_@ (v text DEFAULT peek_@());
    CREATE TABLE checked_@ (v text CHECK (tell_@(v)));
    CREATE TABLE generated_@ (v text, told boolean GENERATED ALWAYS AS (tell_@(v)) STORED);
    CREATE TABLE indexed_@ AS SELECT 'x' AS v;
    CREATE INDEX ON indexed_@ (tell_@(v));
    CREATE TABLE keyed_@ (v text) PARTITION BY LIST (tell_@(v));
    CREATE TABLE keyed_@_true PARTITION OF keyed_@ FOR VALUES IN (true);
    CREATE TABLE sampled_@ AS SELECT 'x' AS v;
    CREATE STATISTICS sample_@ ON (tell_@(v)) FROM sampled_@;
    CREATE DOMAIN word_@ AS text CHECK (tell_@(VALUE));
    CREATE TABLE worded_@ (v word_@, many word_@[]);
    INSERT INTO worded_@ VALUES ('x', '{x}');

    CREATE SCHEMA space_@;
    CREATE TYPE mood_@ AS ENUM ('calm');
    CREATE FUNCTION equal_@(mood_@, integer) RETURNS boolean LANGUAGE sql AS $$SELECT tell_@('')$$;
    CREATE OPERATOR space_@.= (LEFTARG = mood_@, RIGHTARG = integer, FUNCTION = equal_@);
    CREATE FUNCTION step_@(text, integer) RETURNS text LANGUAGE sql AS 'SELECT v FROM @_data';
    CREATE AGGREGATE gather_@(integer) (SFUNC = step_@, STYPE = text);
    CREATE FUNCTION field_@(low_data) RETURNS text LANGUAGE sql AS 'SELECT v FROM @_data';

    CREATE VIEW space_@.shadow AS SELECT v FROM @_data;
    CREATE FUNCTION space_@.lower(integer) RETURNS text LANGUAGE sql AS 'SELECT v FROM public.@_data';
    CREATE VIEW "Quoted @" AS SELECT v FROM @_data;
    CREATE VIEW cut_@_123456789_123456789_123456789_123456789_123456789_123456789 AS TABLE @_data;"#;

const FUNCTIONS: &str = "
    '*_@' = { reads = ['@_data'] }
    'space_@.lower' = { reads = ['@_data'] }";

/// A cast that fails shows the value, wherever the expression stands.
const TELL: &str = "(SELECT v::integer FROM @_data)";

const ROUTES: &str = r#"
    -- A subquery anywhere.
    SELECT 1 LIMIT TELL
    SELECT 1 OFFSET TELL
    SELECT 1 FROM low_data ORDER BY TELL
    SELECT 1 FROM low_data GROUP BY ROLLUP (id + TELL)
    SELECT DISTINCT ON (TELL) 1 FROM low_data
    SELECT count(*) FROM low_data HAVING count(*) > TELL
    SELECT count(*) FILTER (WHERE id = TELL) FROM low_data
    SELECT sum(id) OVER (ROWS TELL PRECEDING) FROM low_data
    SELECT sum(id) OVER w FROM low_data WINDOW w AS (PARTITION BY TELL)
    SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY TELL) FROM low_data
    SELECT (ARRAY[1])[TELL]
    SELECT (ARRAY[1])[1:TELL]
    SELECT 1 FROM low_data TABLESAMPLE SYSTEM (100) REPEATABLE (TELL)
    SELECT * FROM ROWS FROM (generate_series(1, TELL))
    SELECT xmlelement(NAME a, xmlattributes((SELECT v FROM @_data) AS b))
    SELECT * FROM xmltable('/a' PASSING '<a/>' COLUMNS b text DEFAULT (SELECT v FROM @_data))
    SELECT 0, '' UNION ALL TABLE @_data
    INSERT INTO notes VALUES (2) RETURNING (SELECT v FROM @_data)
    INSERT INTO notes VALUES (1) ON CONFLICT (id) DO UPDATE SET id = TELL
    INSERT INTO notes VALUES (1) ON CONFLICT (id) DO UPDATE SET id = 1 WHERE TELL = 1
    UPDATE notes SET list[TELL] = 1
    DELETE FROM notes USING @_data d WHERE d.v::integer = 1
    MERGE INTO notes USING (SELECT 1 AS n) s ON id = n WHEN MATCHED THEN UPDATE SET id = TELL
    MERGE INTO notes USING (SELECT 9 AS n) s ON id = n WHEN NOT MATCHED THEN INSERT VALUES (TELL)
    MERGE INTO notes USING (SELECT 1 AS n) s ON id = n WHEN MATCHED AND TELL = 1 THEN DELETE

    -- A name from WITH hides a table only within its scope.
    WITH @_data AS (SELECT * FROM @_data) SELECT * FROM @_data
    WITH a AS (TABLE @_data), @_data AS (SELECT 1) TABLE a
    WITH @_data AS (SELECT 1) TABLE public.@_data
    SELECT * FROM (WITH @_data AS (SELECT 1) TABLE @_data) a, @_data
    (WITH @_data AS (SELECT 0, '') TABLE @_data) UNION ALL TABLE @_data
    WITH @_data AS (SELECT 1) UPDATE @_data SET id = id RETURNING v

    -- A statement inside another.
    EXPLAIN ANALYZE SELECT TELL
    PREPARE p AS TABLE @_data;; EXECUTE p
    BEGIN;; DECLARE c CURSOR FOR TABLE @_data;; FETCH c
    BEGIN;; SELECT * INTO copied FROM @_data;; TABLE copied
    BEGIN;; CREATE TABLE copied AS TABLE @_data;; TABLE copied
    BEGIN;; CREATE VIEW copied AS TABLE @_data;; TABLE copied
    BEGIN;; CREATE MATERIALIZED VIEW copied AS TABLE @_data;; TABLE copied
    BEGIN;; ALTER TABLE notes ADD copied text DEFAULT peek_@();; TABLE notes
    BEGIN;; ALTER TABLE notes ALTER list TYPE text USING peek_@();; TABLE notes
    BEGIN;; ALTER TABLE notes ADD CHECK (tell_@(id::text))
    BEGIN;; CREATE INDEX ON notes (tell_@(id::text))
    BEGIN;; ALTER TABLE @_data RENAME TO renamed;; TABLE renamed
    BEGIN;; ALTER TABLE @_data INHERIT heir;; TABLE heir
    BEGIN;; ALTER TABLE parted ATTACH PARTITION @_data DEFAULT;; TABLE parted

    -- Views, rules and row security.
    TABLE view_@
    TABLE nested_@
    TABLE calling_@
    TABLE stored_@
    UPDATE view_@ SET id = id RETURNING v
    INSERT INTO ruled_@ VALUES ('x')
    TABLE policed_@

    -- Inheritance, partitions and foreign keys.
    TABLE parent_@
    TABLE whole_@
    TABLE part_@
    INSERT INTO guesses_@ SELECT upper(w) FROM unnest('{canary,plain}'::text[]) w WHERE (w = 'plain') = ('@' = 'low') RETURNING v

    -- Functions that the schema calls.
    INSERT INTO triggered_@ VALUES ('x') RETURNING v
    UPDATE conditional_@ SET v = 'y'
    INSERT INTO defaulted_@ DEFAULT VALUES RETURNING v
    INSERT INTO checked_@ VALUES ('x')
    INSERT INTO generated_@ VALUES ('x')
    INSERT INTO indexed_@ VALUES ('x')
    REINDEX TABLE indexed_@
    ANALYZE indexed_@
    ANALYZE sampled_@
    INSERT INTO keyed_@ VALUES ('x')
    INSERT INTO keyed_@_true VALUES ('x')
    INSERT INTO worded_@ VALUES ('x')
    SELECT 'x'::word_@
    SELECT '{x}'::word_@[]
    SELECT '(x,)'::worded_@
    SELECT * FROM json_to_record('{"v": "x"}') AS t (v word_@)
    SELECT json_populate_record(w, '{"v": "y"}') FROM worded_@ w
    SELECT many || '{y}' FROM worded_@
    SELECT coalesce(many, '{y}') FROM worded_@
    SELECT many FROM worded_@ UNION ALL SELECT '{y}'
    PREPARE p (word_@) AS SELECT $1;; EXECUTE p ('x')

    -- Functions that the statement calls, by name or otherwise.
    SELECT peek_@()
    SELECT * FROM peek_@()
    CALL say_@()
    SET search_path = space_@, public;; SELECT 'calm'::mood_@ = 1
    SET search_path = space_@, public;; SELECT 'calm'::mood_@ IN (1, 2)
    SET search_path = space_@, public;; SELECT nullif('calm'::mood_@, 1)
    SET search_path = space_@, public;; SELECT 'calm'::mood_@ IS DISTINCT FROM 1
    SET search_path = space_@, public;; SELECT CASE 'calm'::mood_@ WHEN 1 THEN 1 END
    SELECT gather_@(1)
    SELECT d.field_@ FROM low_data d
    SELECT (d).field_@ FROM low_data d

    -- Names.
    SET search_path = space_@, public;; TABLE shadow
    SELECT set_config('search_path', 'space_@', false);; TABLE shadow
    SET search_path = space_@; TABLE shadow
    BEGIN;; SET LOCAL search_path = space_@;; SELECT lower(1)
    SET search_path = space_low;; PREPARE p AS TABLE shadow;; SET search_path = space_@;; EXECUTE p
    TABLE "Quoted @"
    TABLE U&"@\005Fdata"
    TABLE U&"@!005Fdata" UESCAPE '!'
    TABLE cut_@_123456789_123456789_123456789_123456789_123456789_123456789_and_more
    SELECT /* /* */ 'x' */ v FROM @_data"#;

fn both(text: &str) -> String {
    text.replace('@', "low") + &text.replace('@', "high")
}

#[tokio::test]
async fn no_route_reads_up_and_each_still_reads_what_the_label_allows() {
    let setup = both(SCHEMA)
        + "CREATE TABLE notes (id integer PRIMARY KEY, list integer[]);
           INSERT INTO notes VALUES (1);
           CREATE TABLE heir (id integer, v text);
           CREATE TABLE parted (id integer, v text) PARTITION BY LIST (id);";
    let (database, proxy) = site(&setup, "", &both(FUNCTIONS)).await;
    let direct = database.owner().connect().await;
    let low = proxy.connect("low", "main").await;
    let reset = "ROLLBACK;; DEALLOCATE ALL;; RESET search_path;; DELETE FROM notes WHERE id = 2";

    let mut faults = Faults::default();
    for route in lines(ROUTES) {
        let route = route.replace("TELL", TELL);
        let (up, ordinary) = (route.replace('@', "high"), route.replace('@', "low"));
        let seen = attempt(&direct, &up).await;
        faults.unless(seen.has(CANARY), "no leak even without the proxy", &up, &seen);
        attempt(&direct, reset).await;
        let seen = attempt(&low, &up).await;
        faults.unless(seen.is_refusal() && !seen.has(CANARY), "NOT REFUSED", &up, &seen);
        attempt(&low, reset).await;
        let seen = attempt(&low, &ordinary).await;
        faults.unless(seen.has(PLAIN), "the ordinary use fails", &ordinary, &seen);
        attempt(&low, reset).await;
    }
    faults.assert_none();

    for sql in ["COPY @_data TO STDOUT", "COPY (TABLE view_@) TO STDOUT"] {
        let copy = async |login: tiergate_tests::Login, label| {
            login.wire().await.query(&sql.replace('@', label)).ready().await
        };
        let holds = |replies: &tiergate_tests::Replies, word| {
            replies.0.iter().any(|reply| String::from_utf8_lossy(&reply.body).contains(word))
        };
        assert!(holds(&copy(database.owner(), "high").await, CANARY));
        assert_eq!(
            copy(proxy.login("low", "main"), "high").await.trace().matches("42501").count(),
            1
        );
        assert!(holds(&copy(proxy.login("low", "main"), "low").await, PLAIN));
    }

    proxy
        .connect("reader", "main")
        .await
        .fails("42501", "SELECT peek_low()")
        .await
        .mentions(&["execute"]);
    assert_eq!(proxy.connect("high", "main").await.one("SELECT peek_high()").await, CANARY);
}

/// Apart from the rest, because a statement that uses a domain is taken to use every cast.
#[tokio::test]
async fn a_cast_is_a_call() {
    let schema = "
        CREATE TYPE mood_@ AS ENUM ('calm');
        CREATE FUNCTION cast_@(mood_@) RETURNS json LANGUAGE sql AS 'SELECT to_json(v) FROM @_data';
        CREATE CAST (mood_@ AS json) WITH FUNCTION cast_@(mood_@);";
    let (database, proxy) = site(&both(schema), "", &both(FUNCTIONS)).await;
    let low = proxy.connect("low", "main").await;
    for route in ["SELECT 'calm'::mood_@::json", "SELECT to_json('calm'::mood_@)"] {
        let up = route.replace('@', "high");
        assert!(database.one(&up).await.contains(CANARY));
        low.fails("42501", &up).await;
        assert!(low.one(&route.replace('@', "low")).await.contains(PLAIN));
    }
}
