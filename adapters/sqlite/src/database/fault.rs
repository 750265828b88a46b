//! SQLite's errors, as Postgres would report them.

use rusqlite::ffi;

use super::Database;
use super::program::Fault;
use crate::error::{SqlError, error, unsupported};

fn with_fields(mut error: SqlError, fields: &[(u8, &str)]) -> SqlError {
    error.other.push((b's', "public".to_owned()));
    error.other.extend(fields.iter().map(|&(letter, text)| (letter, text.to_owned())));
    error
}

pub fn not_null(table: &str, column: &str) -> SqlError {
    let error = error!(
        "23502",
        "null value in column \"{column}\" of relation \"{table}\" violates not-null constraint"
    );
    with_fields(error, &[(b't', table), (b'c', column)])
}

impl Database {
    pub(super) fn explain_fault(&self, Fault { code, message }: Fault) -> SqlError {
        if let Some(error) = self.shared.take_failure() {
            return error;
        }
        let subject = message.split_once("failed: ").map_or("", |(_, subject)| subject);
        match (code, code & 0xff) {
            (
                ffi::SQLITE_CONSTRAINT_PRIMARYKEY
                | ffi::SQLITE_CONSTRAINT_UNIQUE
                | ffi::SQLITE_CONSTRAINT_ROWID,
                _,
            ) => self.duplicate_key(subject),
            (ffi::SQLITE_CONSTRAINT_NOTNULL, _) => {
                match subject.to_ascii_lowercase().split_once('.') {
                    Some((table, column)) => not_null(table, column),
                    None => error!("23502", "the column contains null values"),
                }
            }
            (ffi::SQLITE_CONSTRAINT_CHECK, _) if subject.starts_with("pg_serial") => {
                error!("2200H", "nextval: reached maximum value of sequence")
            }
            (ffi::SQLITE_CONSTRAINT_CHECK, _) => with_fields(
                error!("23514", "new row violates check constraint \"{subject}\""),
                &[(b'n', subject)],
            ),
            (_, ffi::SQLITE_CONSTRAINT) if message.starts_with("FOREIGN KEY") => {
                error!("23503", "the change violates a foreign key constraint")
            }
            (ffi::SQLITE_CONSTRAINT_TRIGGER, _) => error!("P0001", "{message}"),
            (ffi::SQLITE_CONSTRAINT_DATATYPE | ffi::SQLITE_MISMATCH, _) => {
                error!("42804", "{message}")
            }
            (_, ffi::SQLITE_CONSTRAINT) => error!("23000", "{message}"),
            // The busy handler reports its own timeout, so this is a snapshot that cannot write.
            (_, ffi::SQLITE_BUSY) => {
                error!("40001", "could not serialize access due to concurrent update")
            }
            (_, ffi::SQLITE_LOCKED) => {
                error!("55006", "the table is being used by active queries in this session")
            }
            (_, ffi::SQLITE_READONLY) => {
                error!("25006", "the file of site \"{}\" is read-only", self.shared.site)
            }
            (_, ffi::SQLITE_INTERRUPT) => {
                error!("57014", "canceling statement due to user request")
            }
            (_, ffi::SQLITE_AUTH) => SqlError::refused(message),
            (_, ffi::SQLITE_FULL) => error!("53100", "{message}"),
            (_, ffi::SQLITE_NOMEM) => error!("53200", "{message}"),
            (_, ffi::SQLITE_TOOBIG) => error!("54000", "{message}"),
            (_, ffi::SQLITE_IOERR) => error!("58030", "{message}"),
            (_, ffi::SQLITE_CORRUPT) => error!("XX001", "{message}"),
            (_, ffi::SQLITE_CANTOPEN | ffi::SQLITE_NOTADB) => {
                SqlError::unreachable(&self.shared.site, message)
            }
            _ if message.starts_with("Cannot add a NOT NULL column") => {
                error!("23502", "the column contains null values")
            }
            _ if message == "integer overflow" => error!("22003", "bigint out of range"),
            _ if message.starts_with("ON CONFLICT clause does not match") => {
                error!(
                    "42P10",
                    "there is no unique or exclusion constraint matching the ON CONFLICT specification"
                )
            }
            _ if message.starts_with("Expression tree is too large") => {
                error!("54001", "{message}")
            }
            _ => unsupported("this statement").with_detail(format!("SQLite says: {message}.")),
        }
    }

    /// `subject` is `t.a, t.b` or `index 'name'`.
    fn duplicate_key(&self, subject: &str) -> SqlError {
        let subject = subject.to_ascii_lowercase();
        let table = subject.split_once('.').map_or("", |(table, _)| table);
        let columns: Vec<_> = subject
            .split(", ")
            .filter_map(|name| name.split_once('.'))
            .map(|(_, name)| name)
            .collect();
        let known = self.schema.tables.get(table).and_then(|table| {
            table
                .indexes
                .iter()
                .find(|index| index.unique && index.columns == columns)
                .map(|index| index.name.clone())
        });
        let named = subject.strip_prefix("index ").map(|name| name.trim_matches('\'').to_owned());
        let key = || self.schema.tables.get(table)?.key_name.clone();
        let name = named.or(known).or_else(key).unwrap_or_else(|| format!("{table}_pkey"));
        let error = error!("23505", "duplicate key value violates unique constraint \"{name}\"");
        with_fields(error, &[(b't', table), (b'n', &name)])
    }
}
