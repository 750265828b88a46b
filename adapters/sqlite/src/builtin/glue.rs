//! The functions and collations that generated SQL needs for values of any type.

use std::sync::Arc;

use rusqlite::Connection;
use rusqlite::functions::Context;
use rusqlite::types::{Value, ValueRef};

use super::{Volatility, documents, register};
use crate::error::{Result, SqlError, fail, refuse_if, unsupported};
use crate::settings::DEFAULTS;
use crate::shared::Shared;
use crate::value::interval::Interval;
use crate::value::{Datum, Kind, Type, array, cast, json, mismatch, numeric, stored, text, utf8};

type Glue = fn(&Context<'_>, &Shared) -> Result<Value>;

fn type_at(context: &Context<'_>, index: usize) -> Result<Type> {
    context.get_raw(index).as_i64().ok().and_then(Type::from_code).ok_or_else(mismatch)
}

fn text_at<'a>(context: &'a Context<'_>, index: usize) -> Result<&'a str> {
    context.get_raw(index).as_str().map_err(|_| mismatch())
}

/// The first argument, whose type is the second.
fn typed(context: &Context<'_>) -> Result<(Datum, Type)> {
    let of = type_at(context, 1)?;
    Ok((stored::load(of, context.get_raw(0))?, of))
}

pub fn owned(value: ValueRef<'_>) -> Result<Value> {
    Ok(match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(value) => Value::Integer(value),
        ValueRef::Real(value) => Value::Real(value),
        ValueRef::Text(bytes) => Value::Text(utf8(bytes)?.to_owned()),
        ValueRef::Blob(bytes) => Value::Blob(bytes.to_vec()),
    })
}

/// A stored value as an element in the text of an array.
pub fn element(value: ValueRef<'_>) -> Result<Option<String>> {
    Ok(match owned(value)? {
        Value::Null => None,
        Value::Integer(value) => Some(value.to_string()),
        Value::Real(value) => Some(format!("{value:e}")),
        Value::Text(text) => Some(text),
        Value::Blob(bytes) => Some(format!("\\x{}", text::hex(&bytes))),
    })
}

/// The error for using a column with no declared type as anything but text.
pub fn needs_cast(column: &str) -> SqlError {
    unsupported(format!("using column \"{column}\", which has no declared type, without a cast"))
        .with_hint("Cast it to its type, as in total::bigint.")
}

/// How an upsert notes each row that it writes, and checks each row that it meets.
const TRACKING: [(&str, Glue); 2] = [
    ("pg_touch", |context, shared| {
        shared.touched.lock().insert(text_at(context, 0)?.to_owned());
        Ok(Value::Null)
    }),
    ("pg_untouched", |context, shared| {
        if shared.touched.lock().contains(text_at(context, 0)?) {
            fail!("21000", "ON CONFLICT DO UPDATE command cannot affect row a second time");
        }
        Ok(Value::Integer(1))
    }),
];

const FUNCTIONS: [(&str, i32, Glue); 13] = [
    ("pg_read", 3, |context, _| {
        let of = type_at(context, 1)?;
        stored::store(of, stored::load_column(of, context.get_raw(0), text_at(context, 2)?)?)
    }),
    // A number would compare and sort wrongly as the text that its column is taken for.
    ("pg_text", 2, |context, _| match context.get_raw(0) {
        value @ (ValueRef::Null | ValueRef::Text(_)) => owned(value),
        _ => Err(needs_cast(text_at(context, 1)?)),
    }),
    ("pg_cast", 4, |context, shared| {
        let ((value, from), to) = (typed(context)?, type_at(context, 2)?);
        let explicit = context.get_raw(3) != ValueRef::Integer(0);
        stored::store(to, cast::cast(value, from, to, explicit, &shared.settings.lock())?)
    }),
    ("pg_output", 2, |context, shared| match typed(context)? {
        (Datum::Null, _) => Ok(Value::Null),
        (value, of) => text::format(of, &value, &shared.settings.lock()).map(Value::Text),
    }),
    ("pg_to_json", 2, |context, shared| match typed(context)? {
        (Datum::Null, _) => Ok(Value::Null),
        (value, of) => documents::to_json(of, &value, &shared.settings.lock()).map(Value::Text),
    }),
    ("pg_array", -1, |context, _| {
        let items = (0..context.len()).map(|index| element(context.get_raw(index)));
        Ok(Value::Text(array::format(&items.collect::<Result<Vec<_>>>()?)))
    }),
    // An array as JSON, for json_each. A NULL array gives the second argument.
    ("pg_elements", 2, |context, _| match context.get_raw(0) {
        ValueRef::Null => owned(context.get_raw(1)),
        _ => Ok(Value::Text(
            serde_json::Value::from(array::parse(text_at(context, 0)?)?).to_string(),
        )),
    }),
    ("pg_element", 2, |context, _| match (context.get_raw(0), type_at(context, 1)?) {
        (ValueRef::Null, _) => Ok(Value::Null),
        (_, of) => stored::store(of, text::parse(of, text_at(context, 0)?, &DEFAULTS)?),
    }),
    // SQLite would take NULL as a request for a new key.
    ("pg_required", 3, |context, _| match context.get_raw(0) {
        ValueRef::Null => {
            Err(crate::database::not_null(text_at(context, 1)?, text_at(context, 2)?))
        }
        value => owned(value),
    }),
    // A column with numeric affinity turns text that looks like a number into a 64-bit one.
    ("pg_kept", 2, |context, _| {
        let (value, of) = typed(context)?;
        let kept = match &value {
            Datum::Numeric(number) => {
                let whole = numeric::format(number).parse::<i64>().is_ok();
                whole
                    || number.normalized().digits() <= 15
                        && numeric::scale(&number.normalized()).abs() < 290
            }
            Datum::Text(text) if of.kind != Kind::Uuid => {
                numeric::parse(text).is_err()
                    || text.parse::<i64>().is_ok_and(|number| number.to_string() == *text)
            }
            _ => true,
        };
        refuse_if(!kept, "storing a value that the column's numeric affinity would change")?;
        stored::store(of, value)
    }),
    // SQLite's `lag` and `lead` give wrong rows for any other.
    ("pg_distance", 1, |context, _| match context.get_raw(0) {
        value @ ValueRef::Integer(0..) => owned(value),
        _ => Err(unsupported("a null or negative offset")),
    }),
    ("pg_limit", 1, |context, _| match context.get_raw(0) {
        ValueRef::Integer(..0) => fail!("2201W", "LIMIT must not be negative"),
        ValueRef::Null => Ok(Value::Integer(-1)),
        value => owned(value),
    }),
    ("pg_offset", 1, |context, _| match context.get_raw(0) {
        ValueRef::Integer(..0) => fail!("2201X", "OFFSET must not be negative"),
        ValueRef::Null => Ok(Value::Integer(0)),
        value => owned(value),
    }),
];

pub fn install(connection: &Connection, shared: &Arc<Shared>) -> rusqlite::Result<()> {
    for (name, arity, run) in FUNCTIONS {
        register(connection, shared, (name, arity, Volatility::Stable), run)?;
    }
    for (name, run) in TRACKING {
        register(connection, shared, (name, 1, Volatility::Volatile), run)?;
    }
    connection.create_collation("pg_numeric", numeric::compare_texts)?;
    connection.create_collation("pg_jsonb", |left, right| {
        json::identity(left).ok().cmp(&json::identity(right).ok())
    })?;
    connection.create_collation("pg_interval", |left, right| {
        let length = |text| Interval::parse(text).map(Interval::length).ok();
        length(left).cmp(&length(right))
    })
}
