//! How a column's declared type in SQLite maps to a Postgres type, and back.
//!
//! A column made here declares a name that starts `PG_`, chosen to have the right affinity. Any
//! other name is another program's, and is read as SQLite means it.

use crate::value::{Kind, Type};

/// What can be assumed about a column's stored values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    /// Those that fit the type are in its normal form, so SQLite can compare them in place.
    Normal,
    /// They take various forms, and SQLite turns text that looks like a number into one.
    Coerced,
    /// They take various forms, and SQLite stores what it is given.
    Untyped,
    /// Another program's view works them out, so text is only a guess at their type.
    Computed,
}

/// The name to declare. SQLite gives any name that contains INT integer affinity.
pub fn declare(of: Type) -> String {
    let name = of.kind.name().replace("interval", "span").to_ascii_uppercase();
    let name = match of.kind {
        _ if of.array => format!("TEXT_ARRAY_{}", name.replace("INT", "WHOLE")),
        Kind::Bool => "INT_BOOL".to_owned(),
        Kind::Bytea => "BLOB_BYTEA".to_owned(),
        kind if kind.is_integer() || kind.is_float() || kind.is_string() => name,
        _ => format!("TEXT_{name}"),
    };
    let numbers: Vec<_> = of.modifiers().iter().map(i32::to_string).collect();
    if numbers.is_empty() {
        format!("PG_{name}")
    } else {
        format!("PG_{name}({})", numbers.join(","))
    }
}

pub fn is_ours(declared: &str) -> bool {
    declared.starts_with("PG_")
}

pub fn interpret(declared: &str) -> (Type, Storage) {
    let lower = declared.to_ascii_lowercase();
    let (name, numbers) = lower.split_once('(').unwrap_or((&lower, ""));
    let numbers: Vec<i32> =
        numbers.split([',', ')']).filter_map(|number| number.trim().parse().ok()).collect();
    let modified = |of: Type| of.with_modifiers(&numbers).unwrap_or(of);
    let last = name
        .rsplit('_')
        .next()
        .unwrap_or_default()
        .replace("span", "interval")
        .replace("whole", "int");
    if let Some(kind) = Kind::from_name(&last).filter(|_| is_ours(declared)) {
        return (
            modified(Type { array: name.contains("_array_"), ..kind.into() }),
            Storage::Normal,
        );
    }
    let has = |words: &[&str]| words.iter().any(|word| name.contains(word));
    let (kind, storage) = match name.trim() {
        _ if has(&["int"]) => (Kind::Int8, Storage::Normal),
        _ if has(&["char"]) => (Kind::Varchar, Storage::Normal),
        _ if has(&["clob", "text"]) => (Kind::Text, Storage::Normal),
        _ if has(&["blob"]) => (Kind::Bytea, Storage::Normal),
        _ if has(&["real", "floa", "doub"]) => (Kind::Float8, Storage::Normal),
        "" | "any" => (Kind::Text, Storage::Untyped),
        "bytea" | "binary" | "varbinary" => (Kind::Bytea, Storage::Normal),
        "serial" | "bigserial" => (Kind::Int8, Storage::Normal),
        "bool" | "boolean" => (Kind::Bool, Storage::Coerced),
        "numeric" | "decimal" | "number" | "money" => (Kind::Numeric, Storage::Coerced),
        "date" => (Kind::Date, Storage::Coerced),
        "time" => (Kind::Time, Storage::Coerced),
        "timestamptz" | "timestamp with time zone" => (Kind::Timestamptz, Storage::Coerced),
        _ if has(&["datetime", "timestamp"]) => (Kind::Timestamp, Storage::Coerced),
        "uuid" | "guid" => (Kind::Uuid, Storage::Coerced),
        "json" => (Kind::Json, Storage::Coerced),
        "jsonb" => (Kind::Jsonb, Storage::Coerced),
        _ => (Kind::Text, Storage::Coerced),
    };
    (modified(kind.into()), storage)
}
