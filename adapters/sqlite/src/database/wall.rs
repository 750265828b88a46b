//! The second wall: what SQLite's own compilation says a statement reaches, against the grant.
//!
//! The authorizer misses tables that are only joined by USING or counted, so the tables that the
//! compiled program opens are checked as well.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rusqlite::Connection;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use tiergate_adapters::catalog::{Event, RelationKind};
use tiergate_adapters::{Grant, Reach};

use super::Database;
use super::schema::is_reserved;
use crate::error::{Result, SqlError};
use crate::shared::Shared;
use crate::value::stored::quote_name;

/// Table-valued functions that read only their arguments.
const PURE: [&str; 2] = ["json_each", "json_tree"];

pub struct Wall {
    pub grant: Grant,
    /// Set while our own SQL runs.
    trusted: AtomicBool,
    /// While set, takes what the authorizer sees.
    recording: Mutex<Option<Vec<Use>>>,
}

/// A use of a table that the authorizer saw.
pub struct Use {
    pub table: String,
    pub event: Event,
    /// Whether a trigger or a view makes it.
    pub indirect: bool,
}

/// A table that a compiled program opens.
pub struct Opened {
    /// `None` if it cannot be named.
    pub table: Option<String>,
    pub writes: bool,
    /// Whether a trigger or a foreign-key action opens it.
    pub indirect: bool,
}

impl Wall {
    pub fn new(grant: Grant) -> Self {
        Self { grant, trusted: AtomicBool::new(false), recording: Mutex::default() }
    }

    pub(super) fn trusted<T>(&self, work: impl FnOnce() -> T) -> T {
        let before = self.trusted.swap(true, Relaxed);
        let result = work();
        self.trusted.store(before, Relaxed);
        result
    }

    /// Checks a table's name, in lower case, against the grant.
    pub fn check(&self, table: &str, needed: Reach) -> Result<()> {
        if is_reserved(table) {
            return Err(SqlError::refused(format!("table \"{table}\" is reserved"))
                .with_hint("Use a name that does not start with sqlite_, pragma_ or tiergate_."));
        }
        if (self.grant.reach)("public", table) < needed {
            let verb = if needed == Reach::Write { "write" } else { "read" };
            return Err(SqlError::refused(format!("label {} may not {verb} table \"{table}\"", self.grant.label))
                .with_hint("The statement reaches it directly, or by a view, trigger or foreign key. Use a session whose label allows that."));
        }
        Ok(())
    }

    pub(super) fn install(
        self: &Arc<Self>,
        connection: &mut Connection,
        shared: &Arc<Shared>,
    ) -> rusqlite::Result<()> {
        let (wall, shared) = (Arc::clone(self), Arc::clone(shared));
        connection.authorizer(Some(move |context: AuthContext<'_>| {
            match shared.report(wall.authorise(&context)) {
                Ok(()) => Authorization::Allow,
                Err(_) => Authorization::Deny,
            }
        }))
    }

    fn authorise(&self, context: &AuthContext<'_>) -> Result<()> {
        let trusted = self.trusted.load(Relaxed);
        let (table, event) = match context.action {
            AuthAction::Function { function_name: "load_extension" | "fts3_tokenizer" } => {
                return Err(SqlError::refused(
                    "a view or trigger calls a function that loads code",
                ));
            }
            // With no column the name may be a CTE's. The program shows whether it is a table's.
            AuthAction::Read { column_name: "", .. } => return Ok(()),
            AuthAction::Read { table_name, .. } if PURE.contains(&table_name) => return Ok(()),
            AuthAction::Read { table_name, .. } => (table_name, Event::Select),
            AuthAction::Insert { table_name } => (table_name, Event::Insert),
            AuthAction::Update { table_name, .. } => (table_name, Event::Update),
            AuthAction::Delete { table_name } => (table_name, Event::Delete),
            AuthAction::Select | AuthAction::Recursive | AuthAction::Function { .. } => {
                return Ok(());
            }
            // Full-text tables ask for this themselves.
            AuthAction::Pragma { pragma_name: "data_version", .. } => return Ok(()),
            _ if trusted => return Ok(()),
            _ => {
                return Err(SqlError::refused(
                    "the statement would do more than read and write rows",
                ));
            }
        };
        let table = table.to_ascii_lowercase();
        if !trusted {
            return self
                .check(&table, if event == Event::Select { Reach::Read } else { Reach::Write });
        }
        if let Some(uses) = &mut *self.recording.lock() {
            uses.push(Use { table, event, indirect: context.accessor.is_some() });
        }
        Ok(())
    }
}

impl Database {
    /// The tables that `sql` would open. It is compiled but not run.
    fn opened(&self, sql: &str) -> Result<Vec<Opened>> {
        // The listing is the statement's program, then each subprogram, each numbered from 0.
        let mut programs = 0;
        let steps = self.rows(&format!("EXPLAIN {sql}"), |row| {
            programs += u32::from(row.integer(0) == 0);
            let page = |page, file| {
                self.schema
                    .pages
                    .get(&row.integer(page))
                    .filter(|_| row.integer(file) == 0)
                    .cloned()
            };
            let (table, writes, address) = match row.column(1).as_str().unwrap_or_default() {
                "OpenRead" | "ReopenIdx" => (page(3, 4), false, None),
                "OpenWrite" => (page(3, 4), true, None),
                "Clear" => (page(2, 3), true, None),
                "VOpen" => (None, false, Some(row.text(5))),
                "VUpdate" => (None, true, Some(row.text(5))),
                _ => return None,
            };
            Some((Opened { table, writes, indirect: programs > 1 }, address))
        })?;
        let mut opened = Vec::new();
        for (mut step, address) in steps.into_iter().flatten() {
            step.table = step.table.or_else(|| self.virtual_table(&address?));
            let pure = |name: &str| PURE.contains(&name) && !self.schema.tables.contains_key(name);
            if !step.table.as_deref().is_some_and(pure) {
                opened.push(step);
            }
        }
        Ok(opened)
    }

    /// A program names a virtual table only by its address, so find the one that has it.
    fn virtual_table(&self, address: &str) -> Option<String> {
        let recording = self.wall.recording.lock().take();
        let opaque = self.schema.tables.values().filter(|table| table.kind == RelationKind::Opaque);
        let found = PURE.into_iter().chain(opaque.map(|table| table.name.as_str())).find(|name| {
            let listing = self
                .rows(&format!("EXPLAIN SELECT 1 FROM {}", quote_name(name)), |row| {
                    row.text(1) == "VOpen" && row.text(5) == address
                });
            listing.is_ok_and(|matches| matches.contains(&true))
        });
        *self.wall.recording.lock() = recording;
        found.map(str::to_owned)
    }

    pub(super) fn check_program(&self, sql: &str, writes: bool) -> Result<()> {
        self.opened(sql)?.into_iter().try_for_each(|opened| match opened.table.as_deref() {
            // SQLite's own bookkeeping for serial keys. The authorizer refuses any mention of it.
            Some("sqlite_sequence") if writes && !opened.indirect => Ok(()),
            Some(table) => {
                self.wall.check(table, if opened.writes { Reach::Write } else { Reach::Read })
            }
            None => Err(SqlError::refused(
                "the statement reaches something that is not a table of this site",
            )),
        })
    }

    /// Both accounts of what `sql` reaches, whatever the grant.
    pub(super) fn survey(&self, sql: &str) -> Result<(Vec<Use>, Vec<Opened>)> {
        // A virtual table runs statements of its own when first used; those are not the subject.
        self.opened(sql)?;
        *self.wall.recording.lock() = Some(Vec::new());
        let opened = self.opened(sql);
        let uses = self.wall.recording.lock().take().unwrap_or_default();
        Ok((uses, opened?))
    }
}
