//! Functions about the connection, and those that differ from call to call.

use std::time::Duration;

use super::{Library, Volatility};
use crate::error::{fail, undefined_table, unsupported};
use crate::system::names;
use crate::value::Kind::{Bool, Float8, Int4, Int8, Oid, Text, Uuid, Void};
use crate::value::{Datum, Kind, Type, mismatch, text};

pub fn add(library: &mut Library) {
    library.add("set_config", &[Text, Text, Bool], Text, |v, call| {
        let Ok(name) = v[0].text() else { fail!("22004", "SET requires parameter name") };
        call.settings.set(name, v[1].text().ok(), v[2] == Datum::Int(1))?;
        call.settings.get(name).map(Datum::from)
    });
    library.add("current_setting", &[Text], Text, |v, call| {
        call.settings.get(v[0].text()?).map(Datum::from)
    });
    library.add("current_setting", &[Text, Bool], Text, |v, call| {
        match call.settings.get(v[0].text()?) {
            Err(_) if v[1].int()? != 0 => Ok(Datum::Null),
            found => found.map(Datum::from),
        }
    });
    library.add("version", &[], Text, |_, _| {
        Ok(format!("PostgreSQL 15.0 (Tiergate on SQLite {})", rusqlite::version()).into())
    });
    library.add("current_schema", &[], Text, |_, _| Ok("public".into()));
    library.add("current_database", &[], Text, |_, call| Ok(call.shared.site.as_str().into()));
    library.add("pg_backend_pid", &[], Int4, |_, call| Ok(Datum::Int(call.shared.id.into())));
    library.add("lastval", &[], Int8, |_, call| match call.settings.last_key {
        Some(key) => Ok(Datum::Int(key)),
        None => fail!("55000", "lastval is not yet defined in this session"),
    });
    library.add("pg_sleep", &[Float8], Void, |v, call| {
        let length = Duration::try_from_secs_f64(v[0].float()?.clamp(0.0, 1e9)).unwrap_or_default();
        call.shared.sleep(length).map(|()| "".into())
    });
    library.add("random", &[], Float8, |_, _| Ok(Datum::Float(rand::random())));
    library.add("gen_random_uuid", &[], Uuid, |_, _| {
        let mut bytes: [u8; 16] = rand::random();
        bytes[6] = bytes[6] & 0x0f | 0x40;
        bytes[8] = bytes[8] & 0x3f | 0x80;
        text::uuid(&bytes).ok_or_else(mismatch)
    });
    // No advisory lock can be taken here, so none is ever held.
    library.add("pg_advisory_unlock_all", &[], Void, |_, _| Ok("".into()));
    add_catalog(library);
    library.mark("set_config", |builtin| builtin.strict = false);
    library.mark("set_config current_setting lastval pg_sleep random gen_random_uuid", |builtin| {
        builtin.volatility = Volatility::Volatile;
    });
}

/// The functions of the system catalogs that need no schema.
fn add_catalog(library: &mut Library) {
    library.add("format_type", &[Oid, Int4], Text, |v, _| {
        let Ok(oid) = v[0].int() else { return Ok(Datum::Null) };
        let of = u32::try_from(oid).ok().and_then(Type::from_oid);
        let modifier = v[1].int().map_or(-1, |modifier| modifier as i32);
        match of.filter(|of| i64::from(of.oid()) == oid && of.kind != Kind::Unknown) {
            _ if oid == 0 => Ok("-".into()),
            Some(of) => Ok(names::type_name(Type { modifier, ..of }).into()),
            None => Err(unsupported(format!("the type with OID {oid}"))),
        }
    });
    library.add("quote_ident", &[Text], Text, |v, _| Ok(names::identifier(v[0].text()?).into()));
    // The catalogs hold expressions as text, and a file holds no comments.
    library.add("pg_get_expr", &[Text, Oid], Text, |v, _| Ok(v[0].clone()));
    library.add("pg_get_expr", &[Text, Oid, Bool], Text, |v, _| Ok(v[0].clone()));
    library.add("obj_description", &[Oid, Text], Text, |_, _| Ok(Datum::Null));
    library.add("col_description", &[Oid, Int4], Text, |_, _| Ok(Datum::Null));
    library.add("catalog_refuse", &[Text], Text, |v, _| Err(unsupported(v[0].text()?)));
    library.add("catalog_name", &[Text, Int8], Text, |v, _| {
        let of = Type::from_code(v[1].int()?).ok_or_else(mismatch)?;
        names::normal(of.kind, v[0].text()?).map(Datum::from)
    });
    library.add("catalog_missing", &[Text, Int8, Bool], Text, |v, _| {
        let (name, of) = (v[0].text()?, Type::from_code(v[1].int()?).ok_or_else(mismatch)?);
        match of.kind {
            _ if name.starts_with("pg_") || name.starts_with("information_schema.") => {
                Err(unsupported("this part of the system catalog"))
            }
            _ if v[2].int()? == 0 => Ok(Datum::Null),
            _ if name.parse::<u32>().is_ok() => Ok(name.into()),
            Kind::Regtype => Err(unsupported(format!("type \"{name}\""))),
            Kind::Regclass => Err(undefined_table(name)),
            _ => fail!("3F000", "schema \"{name}\" does not exist"),
        }
    });
    library.mark("format_type", |builtin| builtin.strict = false);
}
