//! Row labels, views that declassify, appends upward, extensions and parameters' types.

use tiergate_adapters::catalog::Event::{Insert, Select, Update};
use tiergate_adapters::catalog::*;

use super::sites::{child, name, owned, referring, table, typed, view, with};
use super::*;

const CONFIG: &str = r#"
[labels]
levels = ["low", "mid", "high"]
[sites.clinic]
url = "postgres://app@127.0.0.1/clinic"
[sites.clinic.tables]
"*" = "low"
secret = "high"
"notes*" = { label = "low", row_label = "v" }
"open_*" = { label = "low", declassifies = true }
"inbox*" = { label = "high", append_up = true }
[sites.clinic.functions]
report = { writes = ["inbox"] }
peek = { reads = ["inbox"] }
log = { writes = ["t"] }
as_root = { reads = ["notes"] }
[roles.owner]
rights = { "*" = ["all"] }
[roles.reader]
rights = { "*" = ["select"] }
[users.ana]
password = "secret"
clearance = "high"
roles = ["owner", "reader"]
"#;

fn catalog(config: &Config) -> Catalog {
    let site = config.site_named("clinic").unwrap();
    let entry = config.site(site).table("public", "notes").unwrap();
    let policy = format!("tiergate_rows_{}", config.row_policy_digest(site, entry));
    let secured = |relation| Relation { row_security: Some(policy.clone()), ..relation };
    let serial = |of: &str| {
        let sequence = Reached::Relation(name(&format!("{of}_seq")), Update);
        with(of, "the default of column \"id\"", &[Insert], sequence)
    };
    let call = |function| Reached::Function(name(function));
    let function = |text| Function { name: name(text), ..Function::default() };
    let of_citext = |text| Function { extension: Some("citext".into()), ..function(text) };
    let of =
        |text, oid, reaches| Type { name: name(text), oid, reaches, simple: true, domain: false };
    let relations = vec![
        table("t"),
        table("secret"),
        table("tiergate.state"),
        typed("people", "citext"),
        secured(serial("notes")),
        owned("notes_seq", RelationKind::Sequence, "notes"),
        owned("notes_pkey", RelationKind::Index, "notes"),
        table("notes_bare"),
        Relation { row_security: Some("tiergate_rows_0".into()), ..table("notes_stale") },
        table("wards"),
        secured(referring("notes_kept", "wards", KeyAction::Cascade)),
        table("elder"),
        secured(child("notes_heir", "elder")),
        view("plain", "notes"),
        Relation { owner_bypasses: true, ..view("roots", "notes") },
        Relation { owner_bypasses: true, security_invoker: true, ..view("invoked", "notes") },
        Relation { kind: RelationKind::MaterializedView, ..view("stored", "notes") },
        view("open_filter", "secret"),
        Relation { fenced: true, ..view("open_barrier", "secret") },
        Relation { keeps_all_rows: true, ..view("open_all", "secret") },
        Relation { keeps_all_rows: true, ..view("open_nested", "open_filter") },
        Relation { kind: RelationKind::View, ..with("open_log", "query", &[Select], call("log")) },
        serial("inbox"),
        owned("inbox_seq", RelationKind::Sequence, "inbox"),
        with("inbox_peeks", "trigger \"peek\"", &[Insert], call("peek")),
        with("inbox_logs", "trigger \"log\"", &[Insert], call("log")),
        referring("inbox_keyed", "secret", KeyAction::Check),
        with("reported", "trigger \"report\"", &[Insert], call("report")),
    ];
    let mut functions = ["report", "peek", "log", "tiergate.label"].map(function).to_vec();
    functions.push(Function { owner_bypasses: true, ..function("as_root") });
    functions.extend([of_citext("citext_eq"), of_citext("max")]);
    let operands = vec![name("citext"); 2];
    Catalog {
        provisioned: true,
        schemas: vec!["public".into(), "tiergate".into()],
        relations,
        functions,
        built_in_functions: vec!["int4in".into()],
        operators: vec![Operator { name: name("="), function: name("citext_eq"), operands }],
        casts: vec![Cast {
            source: name("cast"),
            target: name("pg_catalog.int4"),
            function: name("peek"),
            ..Cast::default()
        }],
        types: vec![
            of("citext", 20001, vec![]),
            of("trimmed", 20002, vec![call("pg_catalog.length")]),
            of("checked", 20003, vec![call("peek")]),
            of("cast", 20004, vec![]),
        ],
        ..Catalog::default()
    }
}

fn at(label: &'static str) -> Session {
    let config = Config::from_toml(CONFIG, Path::new("tiergate.toml")).unwrap();
    let schemas = vec![Some(Arc::new(Schema::new(catalog(&config))))];
    Session { config: Arc::new(config), schemas, ..Session::at(label) }
}

#[test]
fn rows_are_locked_at_the_session_label_and_watched_below() {
    at("high").run(
        "SELECT * FROM notes => clinic read:notes+low+mid
        INSERT INTO notes (ref) VALUES (1) => clinic insert:notes
        UPDATE notes SET ref = 2 WHERE id = 1 => clinic write:notes#1
        SELECT * FROM notes FOR UPDATE => clinic write:notes+low+mid
        SELECT setval('notes_seq', 1) => 42501 share its sequence",
    );
    let session = at("mid");
    session.run("SELECT * FROM invoked => clinic read:invoked read:notes+low");
    let (_, plan) = session.plan("DELETE FROM notes").unwrap();
    assert_eq!(session.config.labels.name(plan.accesses[0].label), "mid");
}

#[test]
fn nothing_passes_by_row_security() {
    at("low").run(
        "TABLE notes_bare => 42501 provision --apply
        TABLE notes_stale => 42501 provision --apply
        TRUNCATE notes => 42501 TRUNCATE
        LOCK notes IN SHARE MODE => 42501 LOCK
        CREATE UNIQUE INDEX ON notes (ref) => 42501 DDL
        ALTER TABLE notes RENAME TO mine => 42501 DDL
        DROP INDEX notes_pkey => 42501 DDL
        SELECT pg_relation_size('notes_pkey') => 42501 size
        EXPLAIN ANALYZE TABLE plain => 42501 EXPLAIN
        EXPLAIN ANALYZE EXECUTE p => 42501 in place of EXECUTE
        EXECUTE p => clinic
        EXPLAIN TABLE notes => 42501 estimates
        SELECT FROM notes WHERE id = (SELECT 1 / 0) => 42501 computed comparison
        SELECT FROM notes, (SELECT 1 / id AS k FROM wards) s WHERE notes.id = k => 42501 computed comparison
        SELECT FROM notes, wards a, wards b WHERE notes.id = 1 / a.id => 42501 computed comparison
        SELECT FROM wards WHERE 1 / id IN (SELECT id FROM notes) => 42501 computed comparison
        WITH k AS (VALUES (1 / random())) SELECT FROM notes, k WHERE id = column1 => 42501 computed comparison
        SELECT FROM notes, (TABLE wards) w WHERE notes.v = ANY (ARRAY[w.v, w.v]) => 42501 computed comparison
        CREATE VIEW mine AS SELECT id, 1 / id AS k FROM notes => 42501 computed comparison
        CREATE TABLE mine AS SELECT 1 / id FROM notes => clinic define:mine read:notes ddl
        SELECT FROM plain, wards => 42501 view in a join
        SELECT FROM notes WHERE id = 1 / random() => clinic read:notes
        SELECT FROM notes n JOIN wards w ON n.id = w.id + 1 => clinic read:notes read:wards
        SELECT 1 / id FROM notes WHERE lower(v) = 'a' AND v LIKE $2 AND id IN (SELECT max(id) FROM wards WHERE id > $1::bigint) => clinic read:notes read:wards
        SELECT (n).ctid FROM notes n => 42501 ctid
        TABLE notes UNION SELECT * FROM notes TABLESAMPLE system (1) => 42501 ctid
        TABLE stored => 42501 materialized
        CREATE MATERIALIZED VIEW m AS TABLE notes => 42501 materialized
        TABLE plain => clinic read:notes read:plain
        TABLE roots => 42501 security_invoker
        SELECT * FROM notes, roots => 42501 security_invoker
        SELECT as_root() => 42501 SECURITY INVOKER
        DELETE FROM wards => 42501 foreign key
        TABLE elder => 42501 row labels differ
        TABLE notes_heir => 42501 row labels differ
        INSERT INTO notes VALUES (1) ON CONFLICT (id) DO UPDATE SET ref = 1 => clinic write:notes#1
        INSERT INTO notes VALUES (1) ON CONFLICT (id) DO UPDATE SET ref = 1 WHERE notes.ref = 2 => 42501 WHERE
        INSERT INTO plain VALUES (1) ON CONFLICT (id) DO UPDATE SET ref = 1 WHERE plain.ref = 2 => 42501 WHERE
        TABLE tiergate.state => 42501 reserved
        SELECT tiergate.label() => 42501 reserved
        CREATE TABLE tiergate.mine () => 42501 reserved
        DROP SCHEMA tiergate => 42501 reserved",
    );
    let mut session = at("low");
    let unprovisioned = Catalog { provisioned: false, ..catalog(&session.config) };
    session.schemas = vec![Some(Arc::new(Schema::new(unprovisioned)))];
    session.run("TABLE notes => 42501 provision --apply");
}

#[test]
fn a_view_declassifies_only_what_it_shows() {
    at("low").run(
        "SELECT id, count(*) FROM open_filter WHERE id IN (1, 2) GROUP BY id ORDER BY 2 LIMIT 1 => clinic read:open_filter conceals
        SELECT * FROM open_filter JOIN t USING (id) => 42501 OFFSET 0
        SELECT * FROM open_filter ORDER BY 1 / id => 42501 OFFSET 0
        SELECT FROM open_filter f WHERE f.json_build_object IS NULL => 42501 OFFSET 0
        SELECT FROM open_filter f WHERE f IN ('(1,a)', '(2,a)') => 42501 OFFSET 0
        SELECT FROM open_filter f WHERE f.* IN ('(1,a)', '(2,a)') => 42501 OFFSET 0
        SELECT id AS n FROM open_filter ORDER BY n => clinic read:open_filter conceals
        SELECT * FROM open_filter WHERE id = $1 => 42501 OFFSET 0
        SELECT * FROM open_filter WHERE id <> 1 OR 1e30::money IS NULL => 42501 OFFSET 0
        SELECT * FROM open_filter WHERE id <> 1 OR EXISTS (SELECT LIMIT -1) => 42501 OFFSET 0
        SELECT * FROM open_filter WHERE 1 / id = 1 => 42501 OFFSET 0
        SELECT * FROM open_filter WHERE v::int = 1 => 42501 OFFSET 0
        SELECT * FROM (SELECT 1 / id AS x FROM open_filter) s WHERE x = 1 => 42501 OFFSET 0
        SELECT (SELECT 1 FROM open_filter WHERE 1 / id = 1) => 42501 OFFSET 0
        SELECT * FROM open_filter f WHERE EXISTS (SELECT LIMIT f.id) => 42501 OFFSET 0
        SELECT * FROM open_filter f, generate_series(1, 2, f.id) => 42501 OFFSET 0
        SELECT * FROM open_nested WHERE 1 / id = 1 => 42501 OFFSET 0
        SELECT * FROM open_barrier WHERE 1 / id = 1 => clinic read:open_barrier conceals
        SELECT * FROM open_all WHERE 1 / id = 1 => clinic read:open_all conceals
        SELECT * FROM open_all, secret => 42501 secret
        EXPLAIN TABLE open_all => 42501 EXPLAIN
        TABLE open_log => 42501 may only read
        DELETE FROM open_all => 42501 only be read
        SELECT * FROM open_all FOR UPDATE => 42501 only be read
        ALTER VIEW open_barrier RESET (security_barrier) => 42501 only be read
        CREATE VIEW open_new AS SELECT 1 => 42501 declassifies
        ALTER VIEW plain RENAME TO open_new => 42501 declassifies",
    );
    at("high").run("SELECT * FROM open_filter WHERE 1 / id = 1 => clinic read:open_filter");
}

#[test]
fn an_append_upward_is_blind() {
    let session = at("low");
    session.run(
        "INSERT INTO inbox (v) VALUES ('x') => clinic insert:inbox conceals
        COPY inbox FROM STDIN => clinic insert:inbox copy conceals
        SELECT report() => clinic insert:inbox calls conceals
        INSERT INTO reported DEFAULT VALUES => clinic insert:inbox insert:reported calls conceals
        INSERT INTO inbox DEFAULT VALUES RETURNING 1 => 42501 learn nothing
        INSERT INTO inbox VALUES (1) ON CONFLICT DO NOTHING => 42501 learn nothing
        COPY inbox FROM STDIN WHERE id > 9 => 42501 learn nothing
        INSERT INTO inbox TABLE inbox => 42501 labelled
        UPDATE inbox SET v = '' => 42501 labelled
        SELECT nextval('inbox_seq') => 42501 labelled
        INSERT INTO inbox_peeks VALUES (1) => 42501 labelled
        INSERT INTO inbox_keyed VALUES (1) => 42501 labelled
        INSERT INTO inbox_logs VALUES (1) => 42501 would write to it too",
    );
    let (_, plan) = session.plan("INSERT INTO inbox VALUES (1)").unwrap();
    assert_eq!(session.config.labels.name(plan.accesses[0].label), "low");
    Session { role: "reader", ..session }.run("INSERT INTO inbox VALUES (1) => 42501 \"insert\"");
    at("high").run(
        "TABLE inbox => clinic read:inbox+low+mid
        DELETE FROM inbox => clinic write:inbox+low+mid
        INSERT INTO inbox VALUES (1) RETURNING id => clinic insert:inbox#1",
    );
}

#[test]
fn a_missing_function_is_told_from_a_closed_one_and_extensions_need_no_entry() {
    at("low").run(
        "SELECT nonesuch() => 42883 does not exist
        SELECT int4in('1') => 42501 not allowed
        SELECT max(v) FROM people WHERE v = 'a' => clinic read:people",
    );
}

#[test]
fn only_a_parameter_type_that_can_call_a_function_is_unsafe() {
    let schema = at("low").schemas.remove(0).unwrap();
    let verdicts = [20001, 20002, 20003, 20004, 29999].map(|oid| schema.may_call_for_type(oid));
    assert_eq!(verdicts, [false, false, true, true, true]);
}

#[test]
fn a_plan_says_whether_to_wait_for_locks() {
    at("low").run(
        "SELECT * FROM t FOR UPDATE NOWAIT => clinic write:t nowait
        LOCK t NOWAIT => clinic define:t no-snapshot nowait
        SELECT * FROM t FOR UPDATE SKIP LOCKED => clinic write:t skip
        SELECT * FROM t a, t b FOR UPDATE OF a SKIP LOCKED FOR UPDATE OF b => clinic write:t
        DELETE FROM t WHERE id IN (SELECT id FROM t FOR UPDATE SKIP LOCKED) => clinic write:t",
    );
}

#[test]
fn the_owner_of_a_uniform_site_may_run_any_migration() {
    Session { home: "shop", ..Session::at("low") }.run(
        "CREATE FUNCTION f() RETURNS int LANGUAGE SQL RETURN 1 => shop whole ddl
        CREATE TRIGGER g AFTER INSERT ON orders EXECUTE FUNCTION f() => shop whole ddl
        CREATE TYPE mood AS ENUM ('ok') => shop whole ddl
        CREATE EXTENSION citext => shop whole ddl
        CREATE SCHEMA billing => shop whole ddl
        DO 'BEGIN END' => shop whole ddl
        SELECT f() => shop whole",
    );
}
