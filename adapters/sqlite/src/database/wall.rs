//! The second wall: what SQLite's own compilation says a statement reaches, against the grant.
//!
//! The authorizer misses tables that are only joined by USING or counted, so the tables that the
//! compiled program opens are checked as well.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rusqlite::Connection;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use tiergate_adapters::catalog::{Event, RelationKind};
use tiergate_adapters::{Grant, Reach};

use super::schema::{Table, is_reserved};
use super::{Database, Passes};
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
    /// Those of the statement being compiled or run.
    passes: Mutex<Option<Arc<Passes>>>,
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
        Self {
            grant,
            trusted: AtomicBool::new(false),
            recording: Mutex::default(),
            passes: Mutex::default(),
        }
    }

    pub(super) fn passing<T>(&self, passes: Option<&Arc<Passes>>, work: impl FnOnce() -> T) -> T {
        let Some(passes) = passes else { return work() };
        *self.passes.lock() = Some(Arc::clone(passes));
        let result = work();
        *self.passes.lock() = None;
        result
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
            let writes = event != Event::Select;
            if self.passes.lock().as_ref().is_some_and(|passes| passes.allow(&table, writes)) {
                return Ok(());
            }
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

    pub(super) fn check_program(&self, sql: &str, writes: bool, passes: &Passes) -> Result<()> {
        let appends = passes.write.as_ref().is_some_and(|table| !self.wall.has_row_labels(table));
        self.opened(sql)?.into_iter().try_for_each(|opened| match opened.table.as_deref() {
            // SQLite's own bookkeeping for serial keys. The authorizer refuses any mention of it.
            Some("sqlite_sequence") if writes && !opened.indirect => Ok(()),
            // It could copy down a key that the site chose.
            Some(_) if appends && opened.indirect && opened.writes => Err(SqlError::refused(
                "an append to a higher table would set off a trigger that writes",
            )
            .with_hint("Insert from a session at the table's label.")),
            Some(table) if !opened.indirect && passes.allow(table, opened.writes) => {
                // A virtual table named beside a declassifying view would share its passes.
                if self.wall.check(table, Reach::Read).is_ok() {
                    self.check_content(table)
                } else {
                    Ok(())
                }
            }
            Some(table) => {
                self.wall.check(table, if opened.writes { Reach::Write } else { Reach::Read })?;
                // All that a write's own program reads unasked is the other end of a foreign key.
                if opened.indirect || opened.writes || !writes {
                    self.wall
                        .check_unlabelled(table, "a trigger, a foreign-key action or TRUNCATE")?;
                }
                self.check_content(table)
            }
            None => Err(SqlError::refused(
                "the statement reaches something that is not a table of this site",
            )),
        })
    }

    /// A virtual table reads its content by statements of its own, and its shadow tables, whose
    /// names start with its name, hold what it has read.
    fn check_content(&self, name: &str) -> Result<()> {
        let opaque = |table: &&Rc<Table>| table.kind == RelationKind::Opaque;
        if self.schema.tables.get(name).filter(opaque).is_none() {
            return Ok(());
        }
        let family = self.schema.tables.values().filter(opaque).filter(|table| {
            name.strip_prefix(&table.name)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('_'))
        });
        let owners = family.filter(|table| table.sql.starts_with("CREATE VIRTUAL"));
        owners.flat_map(|table| self.mentioned(table, |_| true)).try_for_each(|source| {
            self.wall.check(&source.name, Reach::Read)?;
            self.wall.check_unlabelled(&source.name, "a virtual table")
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
