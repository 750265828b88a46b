//! A site's schema, as far as it decides what a statement can reach. It holds no rows.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// One snapshot of a site's schema. A SQLite file has the single schema `public`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Catalog {
    pub engine: Engine,
    /// The site's defaults for the settings that Postgres reports at login, and `search_path`.
    pub settings: BTreeMap<String, String>,
    /// The role that connections log in as, which `$user` stands for.
    pub login: String,
    pub superuser: bool,
    /// Whether each label's connections log in as the role that `tiergate provision` made for it.
    pub provisioned: bool,
    /// The schemas that the login may use.
    pub schemas: Vec<String>,
    /// Everything outside `pg_catalog`, `information_schema`, TOAST and temporary schemas.
    pub relations: Vec<Relation>,
    /// The functions, procedures and aggregates that are not built in, in whatever schema.
    pub functions: Vec<Function>,
    /// The names of the built-in functions, sorted, or none if the site does not list them.
    pub built_in_functions: Vec<String>,
    /// The operators that are not built in.
    pub operators: Vec<Operator>,
    /// The casts that call a function that is not built in.
    pub casts: Vec<Cast>,
    /// The types that are not built in, other than the row types of tables.
    pub types: Vec<Type>,
    /// The functions of enabled event triggers, which any DDL may call.
    pub event_triggers: Vec<Name>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Function {
    pub name: Name,
    /// The fewest and most arguments that a call may have; no most if it is variadic.
    pub min_arguments: u16,
    pub max_arguments: Option<u16>,
    /// Whether its first argument can be a table's row, so that `t.f` may mean `f(t)`.
    pub takes_row: bool,
    /// Whether it is SECURITY DEFINER, with an owner that row security does not bind.
    pub owner_bypasses: bool,
    /// The extension that it belongs to.
    pub extension: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Operator {
    pub name: Name,
    pub function: Name,
    /// The types of its operands.
    pub operands: Vec<Name>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cast {
    pub source: Name,
    pub target: Name,
    pub function: Name,
    /// Whether it applies without being written: implicitly, or on assignment.
    pub automatic: bool,
    /// Whether it is known to apply only on assignment, and so never to an operator's operand.
    #[serde(default)]
    pub assignment_only: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Type {
    pub name: Name,
    /// What making a value of it reaches: a domain's checks and default, its own or its parts'.
    pub reaches: Vec<Reached>,
    /// Whether it is known to hold no other type, as an enum or a base type. Otherwise a statement
    /// that uses it is taken to use every type's operators and casts.
    pub simple: bool,
    /// Whether it is a domain, so that values of its base type can pass for it.
    pub domain: bool,
    /// Its OID, by which a client declares a parameter's type.
    pub oid: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Engine {
    #[default]
    Postgres,
    Sqlite,
}

/// A schema and a name within it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Name {
    pub schema: String,
    pub name: String,
}

/// Anything that shares the namespace of tables.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Relation {
    pub name: Name,
    pub kind: RelationKind,
    /// In the table's order.
    pub columns: Vec<Column>,
    /// The primary key's columns, or none.
    pub primary_key: Vec<String>,
    /// Whether a unique or exclusion constraint other than the primary key ties rows together.
    pub other_unique: bool,
    /// The table that an index or a sequence belongs to.
    pub owner: Option<Name>,
    /// The tables that it inherits from or is a partition of.
    pub parents: Vec<Name>,
    pub foreign_keys: Vec<ForeignKey>,
    /// What its definition reaches: a view's query, triggers, rules, policies, defaults, checks.
    pub effects: Vec<Effect>,
    /// Whether a constraint says `ON CONFLICT REPLACE`, so that a write can delete other rows.
    pub replaces: bool,
    /// The name of its restrictive `tiergate_rows_` policy for all commands and roles, if row
    /// security is enabled and forced.
    pub row_security: Option<String>,
    /// Whether row security is enabled, with whatever policies.
    pub has_policies: bool,
    /// Whether it is a view or a table whose owner row security does not bind, so that what its
    /// query or its rules reach is not filtered.
    pub owner_bypasses: bool,
    /// Whether it is a view that reads with the rights of whoever runs the statement.
    pub security_invoker: bool,
    /// Whether it is a view whose own conditions run before a statement's. On Postgres that takes
    /// an OFFSET, since a security barrier lets in conditions that can fail.
    pub fenced: bool,
    /// Whether it is a view that is known to have no condition or join that could drop a row.
    pub keeps_all_rows: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RelationKind {
    #[default]
    Table,
    View,
    MaterializedView,
    Sequence,
    Index,
    CompositeType,
    /// Its rows come from somewhere that the catalog cannot see: a foreign, virtual or shadow table.
    Opaque,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Column {
    pub name: String,
    /// The Postgres type that clients see.
    pub type_oid: u32,
    /// That type, or its element type if it is an array, when it is not built in.
    pub user_type: Option<Name>,
    /// Whether two different strings can compare equal, as under a case-blind collation.
    pub loose_equality: bool,
    /// Whether it is computed from other columns, so that any UPDATE may change it.
    pub generated: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ForeignKey {
    pub columns: Vec<String>,
    pub target: Name,
    pub target_columns: Vec<String>,
    pub on_delete: KeyAction,
    pub on_update: KeyAction,
}

/// What a foreign key does to its own rows when their target changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyAction {
    /// NO ACTION or RESTRICT.
    #[default]
    Check,
    Cascade,
    /// SET NULL or SET DEFAULT.
    Set,
}

/// A way of using a table's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Select,
    Insert,
    Update,
    Delete,
    Truncate,
}

/// Something that happens when a relation is used, which the statement does not name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Effect {
    /// What causes it, for messages: `trigger "audit"`.
    pub source: String,
    /// The uses of the relation that set it off.
    pub on: Vec<Event>,
    pub reaches: Reached,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reached {
    /// Uses another relation in this way.
    Relation(Name, Event),
    /// Calls this function.
    Function(Name),
    /// Runs this SQL, in Postgres's grammar, with every name outside `pg_catalog` qualified.
    Sql(String),
    /// The adapter cannot tell.
    Unknown,
}
