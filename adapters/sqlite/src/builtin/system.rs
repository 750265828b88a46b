//! Functions about the connection, and those that differ from call to call.

use std::time::Duration;

use super::{Library, Volatility};
use crate::error::fail;
use crate::value::Kind::{Bool, Float8, Int8, Text, Uuid, Void};
use crate::value::{Datum, mismatch, text};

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
    library.add("pg_backend_pid", &[], crate::value::Kind::Int4, |_, call| {
        Ok(Datum::Int(call.shared.id.into()))
    });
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
    library.mark("set_config", |builtin| builtin.strict = false);
    library.mark("set_config current_setting lastval pg_sleep random gen_random_uuid", |builtin| {
        builtin.volatility = Volatility::Volatile;
    });
}
