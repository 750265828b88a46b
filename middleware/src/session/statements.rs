//! A client's prepared statements. The protocol and SQL share one namespace.

use std::collections::HashMap;
use std::sync::Arc;

use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::Limits;

use crate::link::{PRIVATE, Prepared};

#[derive(Default)]
pub struct Statements {
    unnamed: Option<Arc<Prepared>>,
    named: HashMap<Box<str>, Arc<Prepared>, foldhash::fast::RandomState>,
    bytes: usize,
}

/// Postgres keeps only this many bytes of a name.
const NAME_BYTES: usize = 63;

pub fn clip(name: &str) -> &str {
    &name[..name.floor_char_boundary(NAME_BYTES)]
}

/// Refuses a name that could collide with one of the proxy's at a site.
pub fn check_name(name: &str) -> Result<(), SqlError> {
    match name.starts_with(PRIVATE) {
        true => Err(SqlError::refused(format!("names that start with \"{PRIVATE}\" are reserved"))
            .with_hint("Choose another name.")),
        false => Ok(()),
    }
}

impl Statements {
    pub fn get(&self, name: &str) -> Result<Arc<Prepared>, SqlError> {
        let found =
            if name.is_empty() { self.unnamed.as_ref() } else { self.named.get(clip(name)) };
        found.cloned().ok_or_else(|| {
            SqlError::new(
                SqlState::UNDEFINED_STATEMENT,
                match name {
                    "" => "unnamed prepared statement does not exist".to_owned(),
                    _ => format!("prepared statement \"{name}\" does not exist"),
                },
            )
        })
    }

    /// Checks that [`Statements::insert`] would be in order.
    pub fn check_new(
        &self,
        name: &str,
        prepared: &Prepared,
        limits: &Limits,
    ) -> Result<(), SqlError> {
        if name.is_empty() {
            return Ok(());
        }
        check_name(name)?;
        if self.named.contains_key(clip(name)) {
            let message = format!("prepared statement \"{name}\" already exists");
            return Err(SqlError::new(SqlState::DUPLICATE_STATEMENT, message));
        }
        let (count, bytes) = (limits.prepared_statements, limits.prepared_memory);
        if self.named.len() >= count || self.bytes + prepared.size() > bytes {
            let message =
                format!("a session may prepare {count} statements, of {bytes} bytes in all");
            return Err(SqlError::new(SqlState::LIMIT_EXCEEDED, message).with_hint(
                "Deallocate some, or raise limits.prepared_statements and limits.prepared_memory.",
            ));
        }
        Ok(())
    }

    pub fn insert(&mut self, name: &str, prepared: Arc<Prepared>) {
        if name.is_empty() {
            self.unnamed = Some(prepared);
        } else {
            self.remove(name);
            self.bytes += prepared.size();
            self.named.insert(clip(name).into(), prepared);
        }
    }

    pub fn remove(&mut self, name: &str) {
        if name.is_empty() {
            self.unnamed = None;
        } else if let Some(prepared) = self.named.remove(clip(name)) {
            self.bytes -= prepared.size();
        }
    }

    /// Drops all but the unnamed one, as DEALLOCATE ALL does.
    pub fn clear(&mut self) {
        *self = Self { unnamed: self.unnamed.take(), ..Self::default() };
    }
}
