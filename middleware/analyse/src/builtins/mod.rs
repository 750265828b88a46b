//! What the guard knows of the objects that every site has. What no list allows is refused.

mod lists;

use std::sync::LazyLock;

use foldhash::HashMap;

/// Stands for the number of arguments where syntax hides it.
pub const ANY_ARGUMENTS: usize = usize::MAX;

/// What using a built-in function or a system relation can reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Builtin {
    Harmless,
    ReadsSettings,
    /// Whatever its arguments name, which the walk has recorded.
    ByArguments,
    /// A trace of other labels' work, so it is for uniform sites only.
    TransactionIds,
    /// State that would stay on a pooled connection.
    PooledState,
    /// Seen by every session at the site: a notification, or a transaction's advisory lock.
    Unlabelled,
    /// The same, and it stays on the connection.
    SessionLock,
    /// Releases the connection's own advisory locks.
    Unlock,
    /// Values or counts of any label, which code run at the site could read anyway.
    Statistics,
    /// Anything in the site's database.
    WithinSite,
    /// Files, other databases, or other clients' state.
    BeyondSite,
}

type Table = LazyLock<HashMap<&'static str, Builtin>>;

fn table(lists: &[(&'static str, Builtin)]) -> HashMap<&'static str, Builtin> {
    lists.iter().flat_map(|&(list, class)| list.split(' ').map(move |name| (name, class))).collect()
}

fn has(list: &str, name: &str) -> bool {
    list.split(' ').any(|word| word == name)
}

/// The class of a function in `pg_catalog`. One with none may exist, but is not dangerous enough
/// to stand in the way of a user's function of the same name.
pub fn function(name: &str) -> Option<Builtin> {
    static FUNCTIONS: Table = LazyLock::new(|| {
        table(&[
            (lists::FUNCTIONS, Builtin::Harmless),
            ("current_setting pg_show_all_settings", Builtin::ReadsSettings),
            (lists::BY_ARGUMENTS, Builtin::ByArguments),
            (lists::TRANSACTION_IDS, Builtin::TransactionIds),
            ("currval lastval setseed", Builtin::PooledState),
            ("pg_notify pg_listening_channels", Builtin::Unlabelled),
            (lists::WITHIN_SITE, Builtin::WithinSite),
            (lists::BEYOND_SITE, Builtin::BeyondSite),
        ])
    });
    FUNCTIONS.get(name).copied().or_else(|| {
        if name.starts_with("pg_advisory_") || name.starts_with("pg_try_advisory_") {
            return Some(match name {
                _ if name.contains("_xact_") => Builtin::Unlabelled,
                _ if name.contains("unlock") => Builtin::Unlock,
                _ => Builtin::SessionLock,
            });
        }
        (name.starts_with("pg_") || name.starts_with("binary_upgrade_"))
            .then_some(Builtin::BeyondSite)
    })
}

/// The class of a relation, if Postgres has it, or may have it, in one of its own schemas.
pub fn relation(schema: &str, name: &str) -> Option<Builtin> {
    static CATALOGS: Table = LazyLock::new(|| {
        table(&[
            (lists::DEFINITIONS, Builtin::Harmless),
            ("pg_settings", Builtin::ReadsSettings),
            (lists::SITE_STATISTICS, Builtin::Statistics),
            (lists::STORED_SETTINGS, Builtin::Statistics),
            (lists::SERVER_WIDE, Builtin::BeyondSite),
        ])
    });
    let closed = |exists: bool| exists.then_some(Builtin::BeyondSite);
    match schema {
        "pg_catalog" => CATALOGS.get(name).copied().or(closed(name.starts_with("pg_stat_"))),
        "information_schema" if has(lists::INFORMATION_SCHEMA, name) => Some(Builtin::Harmless),
        "information_schema" => closed(name.starts_with("_pg_") || name.ends_with("_options")),
        _ => closed(schema.starts_with("pg_toast")),
    }
}

pub fn is_sqlite_function(name: &str) -> bool {
    has(lists::SQLITE_FUNCTIONS, name)
}

/// Whether SQLite may have a function of this name, which is not allowed.
pub fn is_closed_on_sqlite(name: &str) -> bool {
    has(lists::SQLITE_CLOSED, name) || is_sqlite_internal(name)
}

/// Whether an extension's function is as harmless as a built-in one. `set_limit` changes a setting.
pub fn is_harmless_in(extension: &str, function: &str) -> bool {
    has(lists::EXTENSIONS, extension) && function != "set_limit"
}

/// Whether SQLite, or its adapter, keeps this name for itself. The name is in lower case.
pub fn is_sqlite_internal(name: &str) -> bool {
    name == "dbstat"
        || ["sqlite_", "pragma_", "tiergate_"].iter().any(|start| name.starts_with(start))
}

pub fn is_type(name: &str) -> bool {
    has(lists::TYPES, name)
}

pub fn is_operator(name: &str) -> bool {
    has(lists::OPERATORS, name)
}

pub fn is_text_operator(name: &str) -> bool {
    has(lists::TEXT_OPERATORS, name)
}

/// Whether a table has this column without declaring it, on either engine.
pub fn is_system_column(name: &str) -> bool {
    has("ctid xmin xmax cmin cmax tableoid rowid oid _rowid_", &name.to_ascii_lowercase())
}
