//! The configuration and catalogs that the transcripts run against.

use tiergate_adapters::catalog::Event::{Delete, Insert, Select, Update};
use tiergate_adapters::catalog::*;

pub const CONFIG: &str = r#"
[labels]
levels = ["low", "mid", "high"]

[sites.clinic]
url = "postgres://app@127.0.0.1/clinic"
[sites.clinic.tables]
t = "low"
u = "low"
"low_*" = "low"
"mid_*" = "mid"
"high_*" = "high"
secret = "high"
"vault.*" = "high"
[sites.clinic.functions]
peek = { reads = ["secret"] }
stamp = {}
log = { writes = ["u"] }
row_peek = { reads = ["secret"] }

[sites.ledger]
url = "sqlite:ledger.db"
tables = { "*" = "low" }

[sites.shop]
url = "postgres://shop@127.0.0.1/shop"
min = "low"
max = "low"
tables = { orders = "low", shared = "low", remote = "low" }

[roles.owner]
rights = { "*" = ["all"] }
[roles.clerk]
rights = { t = ["insert", "update", "delete"], u = ["select"], low_view = ["select"], low_logged = ["insert"], replacing = ["insert"] }

[users.ana]
password = "secret"
clearance = "high"
roles = ["owner", "clerk"]
"#;

pub fn name(text: &str) -> Name {
    let (schema, name) = text.split_once('.').unwrap_or(("public", text));
    Name { schema: schema.into(), name: name.into() }
}

fn keyed(table: &str, key: &[&str]) -> Relation {
    let column =
        |(name, type_oid): (&str, u32)| Column { name: name.into(), type_oid, ..Column::default() };
    Relation {
        name: name(table),
        columns: [("id", 23), ("v", 25), ("ref", 20), ("code", 2950)].map(column).into(),
        primary_key: key.iter().map(|&column| column.into()).collect(),
        ..Relation::default()
    }
}

pub fn table(table: &str) -> Relation {
    keyed(table, &["id"])
}

fn effect(source: &str, on: &[Event], reaches: Reached) -> Effect {
    Effect { source: source.into(), on: on.into(), reaches }
}

pub fn with(relation: &str, source: &str, on: &[Event], reaches: Reached) -> Relation {
    Relation { effects: vec![effect(source, on, reaches)], ..table(relation) }
}

pub fn view(view: &str, base: &str) -> Relation {
    let through =
        |event| effect("the view's query", &[event], Reached::Relation(name(base), event));
    let effects = [Select, Insert, Update, Delete].map(through).into();
    Relation { kind: RelationKind::View, effects, ..keyed(view, &[]) }
}

pub fn referring(relation: &str, target: &str, on_delete: KeyAction) -> Relation {
    let (columns, target_columns) = (vec!["ref".into()], vec!["id".into()]);
    let key = ForeignKey {
        columns,
        target: name(target),
        target_columns,
        on_delete,
        on_update: KeyAction::Check,
    };
    Relation { foreign_keys: vec![key], ..table(relation) }
}

pub fn child(relation: &str, parent: &str) -> Relation {
    Relation { parents: vec![name(parent)], ..table(relation) }
}

pub fn owned(relation: &str, kind: RelationKind, owner: &str) -> Relation {
    Relation { name: name(relation), kind, owner: Some(name(owner)), ..Relation::default() }
}

pub fn typed(relation: &str, user_type: &str) -> Relation {
    let mut relation = table(relation);
    relation.columns[1].user_type = Some(name(user_type));
    relation
}

pub fn catalog(site: &str) -> Catalog {
    let base = Catalog {
        login: "app".into(),
        schemas: vec!["public".into(), "vault".into()],
        ..Catalog::default()
    };
    match site {
        "clinic" => clinic(base),
        "shop" => {
            let remote = Relation { kind: RelationKind::Opaque, ..table("remote") };
            Catalog {
                relations: vec![table("orders"), table("shared"), table("unlisted"), remote],
                ..base
            }
        }
        _ => {
            let replacing = Relation { replaces: true, ..table("replacing") };
            let mut relations =
                ["entries", "shared", "t", "tables", "tiergate_marker"].map(table).to_vec();
            relations.extend([replacing, Relation { kind: RelationKind::Opaque, ..table("rank") }]);
            Catalog { engine: Engine::Sqlite, relations, ..base }
        }
    }
}

fn clinic(base: Catalog) -> Catalog {
    let call = |function| Reached::Function(name(function));
    let function = |text, takes_row| Function {
        name: name(text),
        min_arguments: 0,
        max_arguments: Some(1),
        takes_row,
        ..Function::default()
    };
    let operator = |text, operand| Operator {
        name: name(text),
        function: name("peek"),
        operands: vec![name(operand); 2],
    };
    let simple = |text| Type { name: name(text), simple: true, ..Type::default() };
    let relations = vec![
        with(
            "t",
            "the default of column \"id\"",
            &[Insert],
            Reached::Relation(name("t_id_seq"), Update),
        ),
        owned("t_id_seq", RelationKind::Sequence, "t"),
        owned("t_pkey", RelationKind::Index, "t"),
        table("u"),
        table("secret"),
        owned("secret_seq", RelationKind::Sequence, "secret"),
        owned("secret_pkey", RelationKind::Index, "secret"),
        table("closed"),
        table("vault.t"),
        view("low_view", "t"),
        view("low_leak", "secret"),
        table("low_base"),
        view("high_view", "low_base"),
        with(
            "low_policy",
            "policy \"p\"",
            &[Select],
            Reached::Sql("SELECT 1 FROM public.secret".into()),
        ),
        with("low_logged", "trigger \"log\"", &[Insert], call("log")),
        with("low_stamped", "trigger \"stamp\"", &[Update], call("stamp")),
        with("low_odd", "trigger \"odd\"", &[Delete], call("mystery")),
        with("low_files", "the view's query", &[Select], call("pg_catalog.pg_read_file")),
        with("low_loop", "rule \"again\"", &[Insert], Reached::Relation(name("low_loop"), Insert)),
        table("low_parent"),
        referring("low_child", "low_parent", KeyAction::Cascade),
        table("low_codes"),
        referring("mid_user", "low_codes", KeyAction::Check),
        table("low_whole"),
        child("low_part1", "low_whole"),
        child("low_part2", "low_whole"),
        table("low_elder"),
        child("high_heir", "low_elder"),
        child("low_heir", "high_elder"),
        table("high_elder"),
        keyed("low_pair", &["id", "v"]),
        keyed("low_texts", &["v"]),
        keyed("low_uuids", &["code"]),
        Relation { other_unique: true, ..table("low_unique") },
        typed("low_checked", "checked"),
        typed("low_blind", "blind"),
        typed("low_moods", "mood"),
    ];
    Catalog {
        relations,
        functions: vec![
            function("peek", false),
            function("stamp", false),
            function("log", false),
            function("mystery", false),
            function("row_peek", true),
            function("vault.upper", false),
        ],
        operators: vec![operator("===", "pg_catalog.int4"), operator("=", "blind")],
        casts: vec![Cast {
            source: name("mood"),
            target: name("pg_catalog.int4"),
            function: name("peek"),
            ..Cast::default()
        }],
        types: vec![
            Type { name: name("checked"), reaches: vec![call("peek")], ..Type::default() },
            simple("blind"),
            simple("mood"),
        ],
        ..base
    }
}
