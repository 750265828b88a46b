//! What the catalog says of a schema.

use tiergate_adapters::catalog::{KeyAction, Name, Reached, Relation, RelationKind};
use tiergate_adapters::{Catalog, Site};

use crate::{ask, connect, site_with};

const BASE: &str = "
    CREATE TABLE a (id int PRIMARY KEY, note text);
    CREATE TABLE b (id int);
    CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1';
    CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';";

async fn catalog_of(setup: &str) -> Catalog {
    let (_database, site) = site_with(&format!("{BASE}{setup}")).await;
    site.catalog().await.unwrap()
}

fn public(name: &str) -> Name {
    Name { schema: "public".into(), name: name.into() }
}

fn relation<'a>(catalog: &'a Catalog, name: &str) -> &'a Relation {
    catalog.relations.iter().find(|relation| relation.name.name == name).expect(name)
}

/// Checks a relation's effects, each written as its events' initials and what it reaches.
#[track_caller]
fn assert_effects(catalog: &Catalog, name: &str, expected: &[&str]) {
    let effects = relation(catalog, name).effects.iter().map(|effect| {
        let on: String = effect.on.iter().flat_map(|it| format!("{it:?}").chars().next()).collect();
        match &effect.reaches {
            Reached::Relation(name, event) => format!("{on} {event:?} {}", name.name),
            Reached::Function(name) => format!("{on} {}.{}", name.schema, name.name),
            other => format!("{on} {other:?}"),
        }
    });
    let (mut effects, mut expected) = (effects.collect::<Vec<_>>(), expected.to_vec());
    effects.sort();
    expected.sort_unstable();
    assert_eq!(effects, expected, "{name}");
}

#[tokio::test]
async fn tables_have_their_columns_keys_and_relatives() {
    let catalog = catalog_of(
        "CREATE DOMAIN inner_code AS int8; CREATE DOMAIN code AS inner_code;
         CREATE TYPE mood AS ENUM ('calm');
         CREATE TABLE t (gone int, x serial, y code, moods mood[], padded char(3) UNIQUE,
             a_id int REFERENCES a ON DELETE CASCADE ON UPDATE SET NULL, PRIMARY KEY (y, x));
         ALTER TABLE t DROP gone;
         CREATE TABLE child () INHERITS (a, b);",
    )
    .await;
    let table = relation(&catalog, "t");
    let columns: Vec<_> = table.columns.iter().map(|it| it.name.as_str()).collect();
    assert_eq!(columns, ["x", "y", "moods", "padded", "a_id"]);
    assert_eq!((table.columns[0].type_oid, &table.columns[0].user_type), (23, &None));
    assert_eq!(table.columns[1].type_oid, 20);
    assert_eq!(table.columns[1].user_type, Some(public("code")));
    assert_eq!(table.columns[2].user_type, Some(public("mood")));
    assert!(table.columns[3].loose_equality && !table.columns[0].loose_equality);
    assert_eq!(table.primary_key, ["y", "x"]);
    assert!(table.other_unique && !relation(&catalog, "a").other_unique);
    let key = &table.foreign_keys[0];
    assert_eq!(
        (&*key.columns[0], &key.target, &*key.target_columns[0]),
        ("a_id", &public("a"), "id")
    );
    assert_eq!((key.on_delete, key.on_update), (KeyAction::Cascade, KeyAction::Set));
    for (name, kind) in [("t_x_seq", RelationKind::Sequence), ("t_pkey", RelationKind::Index)] {
        let part = relation(&catalog, name);
        assert_eq!((part.kind, &part.owner), (kind, &Some(public("t"))));
    }
    assert_eq!(relation(&catalog, "child").parents, [public("a"), public("b")]);
    for (name, simple, domain) in
        [("mood", true, false), ("_mood", false, false), ("code", false, true)]
    {
        let found = catalog.types.iter().find(|it| it.name == public(name)).unwrap();
        assert_eq!((found.simple, found.domain), (simple, domain), "{name}");
    }
    assert_effects(&catalog, "a", &[]);
    assert!(!catalog.superuser && catalog.schemas.contains(&"public".into()));
    assert_eq!(catalog.settings["search_path"], "\"$user\", public");
}

#[tokio::test]
async fn views_reach_what_they_read_and_write_through() {
    let catalog = catalog_of(
        r#"CREATE VIEW plain AS SELECT id + 1 AS ":relid 1259 {QUERY ", id::int8, lower(note) FROM a
               WHERE id IN (SELECT f(id) FROM b);
           CREATE VIEW locking AS SELECT * FROM (SELECT * FROM b FOR SHARE) AS locked;
           CREATE VIEW instead AS SELECT * FROM b;
           CREATE TRIGGER t INSTEAD OF INSERT ON instead FOR EACH ROW EXECUTE FUNCTION fire();
           CREATE MATERIALIZED VIEW stored AS SELECT count(*), rank() OVER () FROM pg_stats;
           CREATE OPERATOR ### (rightarg = int, function = f);
           CREATE VIEW operated AS SELECT ### 1 AS one;"#,
    )
    .await;
    let through = ["I Insert a", "U Update a", "D Delete a"];
    let reads = ["SIUD Select a", "SIUD Select b", "SIUD public.f", "SIUD pg_catalog.lower"];
    assert_effects(&catalog, "plain", &[&through[..], &reads].concat());
    assert_effects(&catalog, "locking", &["SIUD Select b", "SIUD Update b", "U Update b"]);
    let instead = ["SIUD Select b", "I public.fire", "U Update b", "D Delete b"];
    assert_effects(&catalog, "instead", &instead);
    let stored = ["SIUD Select pg_stats", "SIUD pg_catalog.count", "SIUD pg_catalog.rank"];
    assert_effects(&catalog, "stored", &stored);
    assert_effects(&catalog, "operated", &["SIUD public.f"]);
}

#[tokio::test]
async fn rules_triggers_and_policies_have_their_events() {
    let catalog = catalog_of(
        "CREATE TABLE ruled (id int);
         CREATE RULE copy AS ON INSERT TO ruled DO ALSO
             (INSERT INTO b VALUES (NEW.id); DELETE FROM ruled; NOTIFY changed);
         CREATE TABLE triggered (id int REFERENCES a);
         CREATE TRIGGER one AFTER UPDATE OR DELETE ON triggered FOR EACH ROW WHEN (f(OLD.id) > 0)
             EXECUTE FUNCTION fire();
         CREATE TRIGGER two AFTER TRUNCATE ON triggered EXECUTE FUNCTION fire();
         CREATE TABLE guarded (id int);
         ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
         CREATE POLICY seen ON guarded FOR SELECT USING (id IN (SELECT id FROM a));
         CREATE POLICY added ON guarded FOR INSERT WITH CHECK (f(id) > 0);",
    )
    .await;
    let ruled = &relation(&catalog, "ruled").effects;
    assert!(ruled.iter().all(|effect| effect.source == "rule \"copy\""));
    let reached: Vec<_> = ruled.iter().map(|effect| format!("{:?}", effect.reaches)).collect();
    for (name, how) in [("\"b\"", "Insert"), ("\"ruled\"", "Delete"), ("pg_notify", "Function")] {
        assert!(reached.iter().any(|it| it.contains(name) && it.contains(how)), "{reached:?}");
    }
    assert_effects(&catalog, "triggered", &["UD public.fire", "UD public.f", "T public.fire"]);
    assert_effects(&catalog, "guarded", &["SIUD Select a", "I public.f"]);
}

#[tokio::test]
async fn a_tables_own_expressions_are_followed() {
    let catalog = catalog_of(
        "CREATE SEQUENCE shared;
         CREATE TABLE counted (x serial, y int GENERATED ALWAYS AS IDENTITY,
             z int DEFAULT nextval('shared'), at timestamptz DEFAULT now());
         CREATE TABLE late (id int DEFAULT nextval('shared'::text));
         CREATE TABLE computed (id int CHECK (abs(id) > 0), twin int GENERATED ALWAYS AS (f(id)) STORED);
         CREATE TABLE indexed (note text); CREATE INDEX ON indexed (lower(note)) WHERE length(note) > 0;
         CREATE TABLE split (id int) PARTITION BY RANGE (f(id));
         CREATE DOMAIN checked AS int CHECK (f(VALUE) > 0);
         CREATE DOMAIN outer_checked AS checked;
         CREATE TYPE pair AS (items outer_checked[]);
         CREATE TABLE typed (value pair);
         CREATE VIEW coerced AS SELECT 1::outer_checked AS one;",
    )
    .await;
    let own = ["I Update counted_x_seq", "I Update counted_y_seq"];
    let other = ["IU Update shared", "IU pg_catalog.now"];
    assert_effects(&catalog, "counted", &[own, other].concat());
    assert_effects(&catalog, "late", &["IU pg_catalog.nextval"]);
    assert_effects(&catalog, "computed", &["IU pg_catalog.abs", "IU public.f"]);
    let computed = &relation(&catalog, "computed").columns;
    assert!(!computed[0].generated && computed[1].generated);
    assert_effects(&catalog, "indexed", &["IU pg_catalog.lower", "IU pg_catalog.length"]);
    assert_effects(&catalog, "split", &["IU public.f"]);
    assert_effects(&catalog, "typed", &["IU public.f"]);
    assert_effects(&catalog, "coerced", &["SIUD public.f", "IU public.f"]);
    let pair = catalog.types.iter().find(|it| it.name == public("pair")).unwrap();
    assert_eq!(pair.reaches, [Reached::Function(public("f"))]);
    assert!(catalog.types.iter().all(|it| it.name != public("a") && it.name != public("_a")));
}

#[tokio::test]
async fn functions_operators_casts_and_event_triggers_are_listed() {
    let (database, site) = site_with(&format!(
        "{BASE}
         CREATE FUNCTION size(a, int DEFAULT 0) RETURNS int LANGUAGE sql AS 'SELECT 1';
         CREATE FUNCTION many(VARIADIC int[]) RETURNS int LANGUAGE sql AS 'SELECT 1';
         CREATE FUNCTION flatten(b) RETURNS text LANGUAGE sql AS 'SELECT null';
         CREATE FUNCTION on_ddl() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
         CREATE OPERATOR ### (leftarg = a, rightarg = int, function = size);
         CREATE CAST (b AS text) WITH FUNCTION flatten AS ASSIGNMENT"
    ))
    .await;
    let admin = database.superuser().connect().await;
    admin.run("CREATE EVENT TRIGGER watch ON ddl_command_end EXECUTE FUNCTION on_ddl()").await;
    let catalog = site.catalog().await.unwrap();
    let shape = |name| {
        let found = catalog.functions.iter().find(|it| it.name == public(name)).unwrap();
        (found.min_arguments, found.max_arguments, found.takes_row)
    };
    assert_eq!(shape("f"), (1, Some(1), false));
    assert_eq!(shape("size"), (1, Some(2), true));
    assert_eq!(shape("many"), (1, None, false));
    let (operator, cast) = (&catalog.operators[0], &catalog.casts[0]);
    assert_eq!((&operator.function, &operator.operands[0]), (&public("size"), &public("a")));
    assert_eq!((&cast.source, &cast.function), (&public("b"), &public("flatten")));
    assert!(cast.automatic && cast.assignment_only);
    assert_eq!(catalog.event_triggers, [public("on_ddl")]);
}

#[tokio::test]
async fn the_query_sees_its_transaction_whatever_the_clients_settings() {
    let (_database, site) = site_with(
        "CREATE SCHEMA mine;
         CREATE FUNCTION mine.never(oid, int) RETURNS bool LANGUAGE sql AS 'SELECT false';
         CREATE OPERATOR mine.>= (leftarg = oid, rightarg = int, function = mine.never);
         CREATE FUNCTION mine.current_setting(text) RETURNS text LANGUAGE sql AS 'SELECT null';",
    )
    .await;
    let committed = site.catalog().await.unwrap();
    let mut connection = connect(&site).await.unwrap();
    let settings = "SET search_path = mine, pg_catalog; SET TimeZone = 'Asia/Tokyo';
                    CREATE TEMP TABLE pg_class (); CREATE TEMP TABLE text ()";
    ask(&mut connection, settings).await;
    let show = "SHOW search_path; SHOW enable_nestloop";
    for (before, tables) in [("", 0), ("BEGIN; CREATE TABLE t ()", 1), ("ROLLBACK", 0)] {
        ask(&mut connection, before).await;
        let answer = ask(&mut connection, site.catalog_query()).await;
        assert_eq!(answer.len(), 1, "one row and no notice: {answer:?}");
        let seen = site.decode_catalog(&answer[0]).unwrap();
        let (temporary, lasting): (Vec<_>, Vec<_>) =
            seen.relations.iter().map(|it| &it.name).partition(|it| it.schema == "pg_temp");
        let mut temporary: Vec<_> = temporary.iter().map(|it| &*it.name).collect();
        temporary.sort_unstable();
        assert_eq!((temporary, lasting.len()), (vec!["pg_class", "text"], tables));
        assert!(
            site.catalog().await.unwrap().relations.is_empty(),
            "no other connection sees them"
        );
        assert_eq!(Catalog { relations: Vec::new(), ..seen }, committed);
        assert_eq!(ask(&mut connection, show).await, ["mine, pg_catalog", "on"]);
    }
}

#[tokio::test]
async fn the_catalog_waits_for_no_table_lock() {
    let (database, site) = site_with(&format!(
        "{BASE} CREATE VIEW v AS SELECT f(id) FROM a;
         CREATE TABLE t (id serial CHECK (id > 0)); CREATE INDEX ON t (f(id))"
    ))
    .await;
    let before = (site.catalog().await.unwrap(), site.catalog_stamp().await.unwrap());
    let locker = database.owner().connect().await;
    locker.run("BEGIN; DROP TABLE a, b, t CASCADE").await;
    assert_eq!((site.catalog().await.unwrap(), site.catalog_stamp().await.unwrap()), before);
}
