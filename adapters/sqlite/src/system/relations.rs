//! Each catalog's columns and rows. A column whose value could not be true is left out.

use super::model::{Attribute, Model, Relation};
use crate::value::stored::quote_text;
use crate::value::{Kind, Type};

/// OID, name and owner.
pub const NAMESPACES: [(u32, &str, u32); 3] =
    [(11, "pg_catalog", 10), (2200, "public", 6171), (13_000, "information_schema", 10)];
/// A file has no owners, so one role stands for them.
pub const ROLES: [(u32, &str); 2] = [(10, "tiergate"), (6171, "pg_database_owner")];

pub struct Catalog {
    pub oid: u32,
    pub name: &'static str,
    /// Each is `name:type`, and `=SQL` if it is the same in every row.
    columns: &'static str,
    /// The SQL of the columns that vary. A blob stands for a definition that cannot be shown.
    pub rows: fn(&Model, &str) -> Vec<String>,
}

pub struct Column {
    pub name: &'static str,
    pub of: Type,
    pub constant: Option<&'static str>,
}

impl Catalog {
    pub fn schema(&self) -> &'static str {
        if self.name.starts_with("pg_") { "pg_catalog" } else { "information_schema" }
    }

    pub fn columns(&self) -> impl Iterator<Item = Column> {
        self.columns.split_whitespace().filter_map(|column| {
            let mut halves = column.split('=');
            let (name, of) = halves.next()?.split_once(':')?;
            let kind = Kind::from_name(of.trim_end_matches("[]"))?;
            Some(Column {
                name,
                of: Type { array: of.ends_with("[]"), ..kind.into() },
                constant: halves.next(),
            })
        })
    }
}

trait Cell {
    fn sql(&self) -> String;
}

macro_rules! cells {
    ($($($of:ty),+ => $make:expr;)*) => {$($(
        impl Cell for $of {
            fn sql(&self) -> String {
                $make(self)
            }
        }
    )+)*};
}

cells! {
    u32, i32, i16, usize => ToString::to_string;
    bool => |value: &bool| u8::from(*value).to_string();
    &str, String => quote_text;
    Vec<usize> => |numbers: &[usize]| match numbers {
        [] => "NULL".to_owned(),
        _ => format!("'{{{}}}'", numbers.iter().map(Cell::sql).collect::<Vec<_>>().join(",")),
    };
}

impl<T: Cell> Cell for Option<T> {
    fn sql(&self) -> String {
        self.as_ref().map_or_else(|| "NULL".to_owned(), Cell::sql)
    }
}

struct Definition<'a>(&'a Option<String>);

impl Cell for Definition<'_> {
    fn sql(&self) -> String {
        self.0.as_ref().map_or_else(|| "x''".to_owned(), Cell::sql)
    }
}

macro_rules! row {
    ($($cell:expr),*) => { format!("({})", [$($cell.sql()),*].join(", ")) };
}

const fn empty(oid: u32, name: &'static str, columns: &'static str) -> Catalog {
    Catalog { oid, name, columns, rows: |_, _| Vec::new() }
}

fn attributes(model: &Model) -> impl Iterator<Item = (&Relation, usize, &Attribute)> {
    model.relations.iter().flat_map(|relation| {
        (1..).zip(&relation.attributes).map(move |(number, column)| (relation, number, column))
    })
}

fn collation(of: Type) -> u32 {
    if matches!(of.kind, Kind::Bpchar | Kind::Varchar | Kind::Text) { 100 } else { 0 }
}

fn classes(model: &Model, _: &str) -> Vec<String> {
    let class = |relation: &Relation| {
        let Relation { oid, schema, name, kind, attributes, .. } = relation;
        let namespace = NAMESPACES.iter().find(|it| it.1 == *schema).map(|it| it.0);
        let (method, identity) = match *kind {
            "r" => (2, "d"),
            "i" => (403, "n"),
            _ => (0, "n"),
        };
        let indexed = model.relations.iter().flat_map(|it| &it.key).any(|key| key.table == *oid);
        let checks = model.constraints.iter().filter(|it| it.kind == "c" && it.table == *oid);
        // Postgres enforces foreign keys by triggers, so clients look for them only if this is set.
        let triggered = model.triggers.iter().any(|it| it.table == *oid)
            || model
                .constraints
                .iter()
                .any(|it| it.kind == "f" && [it.table, it.target].contains(oid));
        row![
            oid,
            name,
            namespace,
            method,
            indexed,
            kind,
            attributes.len(),
            checks.count(),
            *kind == "v",
            triggered,
            identity
        ]
    };
    model.relations.iter().map(class).collect()
}

fn types(_: &Model, _: &str) -> Vec<String> {
    let described = |of: Type| {
        let name = format!("{}{}", if of.array { "_" } else { "" }, of.kind.name());
        let (element, array) =
            if of.array { (of.element().oid(), 0) } else { (0, Type::array_of(of.kind).oid()) };
        row![
            of.oid(),
            name,
            of.size(),
            if of.kind < Kind::Bool { "p" } else { "b" },
            element,
            array,
            collation(of)
        ]
    };
    let all = Kind::all().flat_map(|kind| [kind.into(), Type::array_of(kind)]);
    all.filter(|of| of.oid() != 0).map(described).collect()
}

fn standard_columns(model: &Model, site: &str) -> Vec<String> {
    let described = |(relation, number, column): (&Relation, usize, &Attribute)| {
        let (of, yes) = (column.of, |holds| if holds { "YES" } else { "NO" });
        let modifiers = if of.array { Vec::new() } else { of.modifiers() };
        let (precision, scale) = match of.scalar() {
            Some(Kind::Int2 | Kind::Int4 | Kind::Int8) => (Some(i32::from(of.size()) * 8), Some(0)),
            Some(Kind::Float4) => (Some(24), None),
            Some(Kind::Float8) => (Some(53), None),
            Some(Kind::Numeric) => (modifiers.first().copied(), modifiers.get(1).copied()),
            _ => (None, None),
        };
        let default = column.default.as_ref().filter(|_| !column.generated);
        row![
            site,
            relation.schema,
            relation.name,
            column.name,
            number,
            default.map(|(_, value)| Definition(value)),
            yes(!column.not_null),
            if of.array { "ARRAY" } else { of.kind.sql_name() },
            modifiers.first().copied().filter(|_| of.kind.is_string()),
            precision,
            scale,
            format!("{}{}", if of.array { "_" } else { "" }, of.kind.name()),
            yes(!column.identity.is_empty()),
            if column.generated { "ALWAYS" } else { "NEVER" }
        ]
    };
    attributes(model).filter(|it| it.0.key.is_none()).map(described).collect()
}

pub const CATALOGS: &[Catalog] = &[
    Catalog {
        oid: 1259,
        name: "pg_class",
        columns: "oid:oid relname:name relnamespace:oid reltype:oid=0 reloftype:oid=0 relowner:oid=10
            relam:oid reltablespace:oid=0 reltoastrelid:oid=0 relhasindex:bool relpersistence:char='p'
            relkind:char relnatts:int2 relchecks:int2 relhasrules:bool relhastriggers:bool
            relhassubclass:bool=0 relrowsecurity:bool=0 relforcerowsecurity:bool=0 relreplident:char
            relispartition:bool=0 reloptions:text[]=NULL relpartbound:text=NULL",
        rows: classes,
    },
    Catalog {
        oid: 2615,
        name: "pg_namespace",
        columns: "oid:oid nspname:name nspowner:oid",
        rows: |_, _| NAMESPACES.iter().map(|it| row![it.0, it.1, it.2]).collect(),
    },
    Catalog {
        oid: 1249,
        name: "pg_attribute",
        columns: "attrelid:oid attname:name atttypid:oid attlen:int2 attnum:int2 atttypmod:int4
            attnotnull:bool atthasdef:bool attidentity:char attgenerated:char attisdropped:bool=0
            attislocal:bool=1 attinhcount:int4=0 attcollation:oid",
        rows: |model, _| {
            let described = |(relation, number, it): (&Relation, usize, &Attribute)| {
                row![
                    relation.oid, it.name, it.of.oid(), it.of.size(), number, it.of.modifier, it.not_null,
                    it.default.is_some(), it.identity, if it.generated { "s" } else { "" }, collation(it.of)
                ]
            };
            attributes(model).map(described).collect()
        },
    },
    Catalog {
        oid: 1247,
        name: "pg_type",
        columns: "oid:oid typname:name typnamespace:oid=11 typowner:oid=10 typlen:int2 typtype:char
            typisdefined:bool=1 typdelim:char=',' typrelid:oid=0 typelem:oid typarray:oid
            typnotnull:bool=0 typbasetype:oid=0 typtypmod:int4=-1 typndims:int4=0 typcollation:oid
            typdefault:text=NULL",
        rows: types,
    },
    Catalog {
        oid: 2604,
        name: "pg_attrdef",
        columns: "oid:oid adrelid:oid adnum:int2 adbin:text",
        rows: |model, _| {
            let defaults = attributes(model).filter_map(|(relation, number, column)| {
                let (oid, value) = column.default.as_ref()?;
                Some(row![oid, relation.oid, number, Definition(value)])
            });
            defaults.collect()
        },
    },
    Catalog {
        oid: 2610,
        name: "pg_index",
        columns: "indexrelid:oid indrelid:oid indnatts:int2 indnkeyatts:int2 indisunique:bool
            indnullsnotdistinct:bool=0 indisprimary:bool indisexclusion:bool=0 indimmediate:bool=1
            indisclustered:bool=0 indisvalid:bool=1 indisready:bool=1 indislive:bool=1
            indisreplident:bool=0 indpred:text",
        rows: |model, _| {
            let indexes = model.relations.iter().filter_map(|index| {
                let key = index.key.as_ref()?;
                let (terms, filter) = (key.terms.len(), key.filter.as_ref().map(Definition));
                Some(row![index.oid, key.table, terms, terms, key.unique, key.primary, filter])
            });
            indexes.collect()
        },
    },
    Catalog {
        oid: 2606,
        name: "pg_constraint",
        columns: "oid:oid conname:name connamespace:oid=2200 contype:char condeferrable:bool
            condeferred:bool convalidated:bool=1 conrelid:oid contypid:oid=0 conindid:oid
            conparentid:oid=0 confrelid:oid conkey:int2[] confkey:int2[]",
        rows: |model, _| {
            let constraints = model.constraints.iter().map(|it| {
                row![it.oid, it.name, it.kind, it.deferrable, it.deferred, it.table, it.index, it.target, it.columns, it.target_columns]
            });
            constraints.collect()
        },
    },
    Catalog {
        oid: 2620,
        name: "pg_trigger",
        columns: "oid:oid tgrelid:oid tgparentid:oid=0 tgname:name tgenabled:char='O' tgisinternal:bool=0
            tgconstraint:oid=0",
        rows: |model, _| model.triggers.iter().map(|it| row![it.oid, it.table, it.name]).collect(),
    },
    Catalog {
        oid: 2601,
        name: "pg_am",
        columns: "oid:oid amname:name amtype:char",
        rows: |_, _| vec![row![2, "heap", "t"], row![403, "btree", "i"]],
    },
    Catalog {
        oid: 3456,
        name: "pg_collation",
        columns: "oid:oid collname:name collnamespace:oid=11",
        rows: |_, _| vec![row![100, "default"], row![950, "C"], row![951, "POSIX"]],
    },
    Catalog {
        oid: 12_000,
        name: "pg_roles",
        columns: "rolname:name oid:oid",
        rows: |_, _| ROLES.iter().map(|it| row![it.1, it.0]).collect(),
    },
    empty(2609, "pg_description", "objoid:oid classoid:oid objsubid:int4 description:text"),
    empty(2611, "pg_inherits", "inhrelid:oid inhparent:oid inhseqno:int4 inhdetachpending:bool"),
    empty(3501, "pg_enum", "oid:oid enumtypid:oid enumsortorder:float4 enumlabel:name"),
    empty(3541, "pg_range", "rngtypid:oid rngsubtype:oid rngmultitypid:oid"),
    empty(
        3256,
        "pg_policy",
        "oid:oid polname:name polrelid:oid polcmd:char polpermissive:bool polroles:oid[] polqual:text
            polwithcheck:text",
    ),
    empty(
        3381,
        "pg_statistic_ext",
        "oid:oid stxrelid:oid stxname:name stxnamespace:oid stxstattarget:int4 stxkind:char[]",
    ),
    empty(6104, "pg_publication", "oid:oid pubname:name puballtables:bool"),
    empty(6237, "pg_publication_namespace", "oid:oid pnpubid:oid pnnspid:oid"),
    empty(6106, "pg_publication_rel", "oid:oid prpubid:oid prrelid:oid prqual:text prattrs:int2[]"),
    Catalog {
        oid: 13_001,
        name: "tables",
        columns: "table_catalog:name table_schema:name table_name:name table_type:varchar",
        rows: |model, site| {
            let tables = model.relations.iter().filter(|it| it.key.is_none());
            let kind = |it: &Relation| if it.kind == "v" { "VIEW" } else { "BASE TABLE" };
            tables.map(|it| row![site, it.schema, it.name, kind(it)]).collect()
        },
    },
    Catalog {
        oid: 13_002,
        name: "columns",
        columns: "table_catalog:name table_schema:name table_name:name column_name:name
            ordinal_position:int4 column_default:varchar is_nullable:varchar data_type:varchar
            character_maximum_length:int4 numeric_precision:int4 numeric_scale:int4 udt_name:name
            is_identity:varchar is_generated:varchar",
        rows: standard_columns,
    },
];
