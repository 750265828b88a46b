//! One open SQLite file: its schema, and statements compiled behind the wall.

mod capture;
mod catalog;
mod copies;
pub mod declared;
pub mod definition;
mod exception;
mod fault;
mod image;
pub mod outbox;
mod program;
mod record;
mod redo;
pub mod schema;
mod wall;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use md5::{Digest, Md5};
use rusqlite::config::DbConfig;
use rusqlite::limits::Limit;
use rusqlite::{Connection, ErrorCode, OpenFlags};
use tiergate_adapters::Grant;

use self::capture::Capture;
pub use self::capture::Mark;
pub use self::catalog::mentions_replace;
pub use self::exception::{Passes, after_word};
pub use self::fault::not_null;
pub use self::program::Program;
pub use self::record::MAX_REDO_SIZE;
pub use self::redo::{Forgotten, Ready};
use self::schema::Schema;
use self::wall::Wall;
use crate::builtin;
use crate::error::{Result, SqlError, error, refuse_if};
use crate::shared::Shared;
use crate::value::{MAX_VALUE_SIZE, text};

/// A file's device and inode.
pub type Identity = (u64, u64);

pub struct Database {
    path: PathBuf,
    identity: Identity,
    connection: Rc<Connection>,
    pub shared: Arc<Shared>,
    pub wall: Arc<Wall>,
    /// Reads the schema's version. While it rests on its row, it holds a snapshot open.
    version: Program,
    /// Replaced whenever the schema may have changed, so its address identifies a version.
    pub schema: Rc<Schema>,
    schema_version: Option<i64>,
    pub capture: Capture,
    /// A second connection, opened when first needed, to read rows as they were committed.
    committed: Option<Box<Self>>,
}

/// Looks at the file without opening it: closing any descriptor would drop SQLite's locks.
pub fn identify(path: &Path) -> Result<Identity, String> {
    match std::fs::metadata(path) {
        Ok(file) if file.is_file() => Ok((file.dev(), file.ino())),
        Ok(_) => Err("its path is not a file".to_owned()),
        Err(cause) => Err(format!("its file cannot be read: {cause}")),
    }
}

/// Opens the file in WAL mode, unless it is read-only.
fn open_file(path: &Path) -> rusqlite::Result<Connection> {
    const PATIENCE: Duration = Duration::from_secs(5);
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_timeout(PATIENCE)?;
    let start = Instant::now();
    // Two connections that change the mode at once fail without calling the busy handler.
    while let Err(cause) = connection.execute_batch("PRAGMA journal_mode = WAL") {
        match cause.sqlite_error_code() {
            Some(ErrorCode::ReadOnly) => break,
            Some(ErrorCode::DatabaseBusy) if start.elapsed() < PATIENCE => {
                std::thread::sleep(Duration::from_millis(2))
            }
            _ => return Err(cause),
        }
    }
    Ok(connection)
}

fn configure(connection: &mut Connection, shared: &Arc<Shared>) -> rusqlite::Result<()> {
    connection.execute_batch(
        "PRAGMA foreign_keys = ON; PRAGMA synchronous = FULL; PRAGMA cache_size = -16384",
    )?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, true)?;
    // Plans that ignore bound values are never compiled again for new ones.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_VALUE_SIZE as i32)?;
    builtin::install(connection, shared)?;

    let (waiter, mut since) = (Arc::clone(shared), Instant::now());
    connection.busy_handler(Some(move |tries| {
        if tries == 0 {
            since = Instant::now();
        }
        waiter.report(waiter.wait_for_lock(since)).is_ok()
    }))?;
    // Interrupting a write rolls back the whole transaction, savepoints and all. So first leave
    // time for one of our functions to notice and fail the statement alone.
    let (watcher, mut noticed) = (Arc::clone(shared), 0_u32);
    connection.progress_handler(
        1000,
        Some(move || {
            let stop = watcher.check_stop();
            noticed = if stop.is_err() { noticed.saturating_add(1) } else { 0 };
            noticed > 20 && watcher.report(stop).is_err()
        }),
    )
}

impl Database {
    pub fn open(path: &Path, shared: &Arc<Shared>, grant: Grant) -> Result<Self> {
        let unreachable = |cause: String| SqlError::unreachable(&shared.site, cause);
        let identity = identify(path).map_err(unreachable)?;
        let wall = Arc::new(Wall::new(grant));
        let connection = open_file(path).and_then(|mut connection| {
            configure(&mut connection, shared)?;
            wall.install(&mut connection, shared)?;
            wall.install_row_functions(&connection, shared)?;
            Ok(Rc::new(connection))
        });
        // SQLite's messages may hold the path, which is not for clients.
        let connection = connection.map_err(|cause| unreachable(describe(&cause)))?;
        let version = wall.trusted(|| Program::compile(&connection, "PRAGMA schema_version"));
        Ok(Self {
            path: path.to_owned(),
            identity,
            version: version.map_err(|fault| unreachable(fault.message))?,
            capture: Capture::install(&connection),
            committed: None,
            connection,
            shared: Arc::clone(shared),
            wall,
            schema: Rc::default(),
            schema_version: None,
        })
    }

    /// Between transactions: fails if the file is gone, and follows it if it has been replaced.
    pub fn follow_file(&mut self) -> Result<()> {
        let identity = identify(&self.path)
            .map_err(|cause| SqlError::unreachable(&self.shared.site, cause))?;
        if identity != self.identity {
            *self = Self::open(&self.path, &self.shared, self.wall.grant.clone())?;
        }
        Ok(())
    }

    /// Inside a transaction: fails if its file is no longer the site's.
    fn require_same_file(&self) -> Result<()> {
        if identify(&self.path) != Ok(self.identity) {
            return Err(SqlError::unreachable(
                &self.shared.site,
                "its file was removed or replaced",
            ));
        }
        Ok(())
    }

    /// Whether there is a table of this name, reserved or not.
    pub fn has_table(&self, name: &str) -> Result<bool> {
        let sql = format!("PRAGMA main.table_info({})", crate::value::stored::quote_name(name));
        Ok(!self.rows(&sql, |_| ())?.is_empty())
    }

    /// Runs `work` with `schema` up to date, in a snapshot in which it stays so. A statement
    /// started inside keeps that snapshot, so it runs against the schema that it was checked with.
    pub fn with_schema<T>(&mut self, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let result = self.refresh_schema().and_then(|()| work(self));
        self.version.reset();
        result
    }

    fn hold_version(&mut self) -> Result<Option<i64>> {
        let stepped = self.wall.trusted(|| self.version.step());
        stepped.map_err(|fault| self.explain_fault(fault))?;
        Ok(Some(self.version.integer(0)))
    }

    fn refresh_schema(&mut self) -> Result<()> {
        const TRIES: usize = 1000;
        let mut version = self.hold_version()?;
        if version == self.schema_version {
            return Ok(());
        }
        for _ in 0..TRIES {
            // SQLite reloads its own copy of the schema only while no other statement is running.
            self.version.reset();
            self.run("SELECT 1 FROM sqlite_schema LIMIT 1")?;
            if std::mem::replace(&mut version, self.hold_version()?) == version {
                self.schema = Rc::new(Schema::load(self)?);
                self.capture.use_schema(&self.schema);
                self.schema_version = version;
                return Ok(());
            }
        }
        Err(error!("40001", "the schema of site \"{}\" keeps changing", self.shared.site))
    }

    /// After DDL is rolled back, another schema may come to have the same version.
    pub fn forget_schema(&mut self) {
        self.schema_version = None;
    }

    /// Runs our own SQL, which the wall does not check, and maps its rows.
    pub fn rows<T>(&self, sql: &str, mut map: impl FnMut(&Program) -> T) -> Result<Vec<T>> {
        self.wall.trusted(|| {
            let mut program = Program::compile(&self.connection, sql)
                .map_err(|fault| self.explain_fault(fault))?;
            let mut rows = Vec::new();
            while self.step(&mut program)? {
                rows.push(map(&program));
            }
            Ok(rows)
        })
    }

    /// Runs our own SQL, which the wall does not check.
    pub fn run(&self, sql: &str) -> Result<()> {
        self.rows(sql, |_| ()).map(drop)
    }

    /// Compiles our own SQL, which the wall does not check.
    pub fn compile_own(&self, sql: &str) -> Result<Program> {
        let program = self.wall.trusted(|| Program::compile(&self.connection, sql));
        program.map_err(|fault| self.explain_fault(fault))
    }

    /// As [`Self::start`], for what [`Self::compile_own`] gave.
    pub fn start_own(
        &self,
        program: &mut Program,
        values: &[rusqlite::types::Value],
    ) -> Result<bool> {
        self.wall.trusted(|| self.start(program, values))
    }

    /// Replaces a table's definition with one that describes the same stored rows.
    pub fn redefine(&self, table: &str, sql: &str) -> Result<()> {
        let defend = |on| {
            let set = self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, on);
            set.map(drop).map_err(|cause| error!("XX000", "{cause}"))
        };
        let layout =
            format!("PRAGMA main.table_xinfo({})", crate::value::stored::quote_name(table));
        let layout = || {
            self.rows(&layout, |row| {
                (row.text(1), row.text(2), [3, 5, 6].map(|flag| row.integer(flag)))
            })
        };
        let before = layout()?;
        let (table, sql) =
            (crate::value::stored::quote_text(table), crate::value::stored::quote_text(sql));
        defend(false)?;
        let written = self.run("PRAGMA writable_schema = ON").and_then(|()| {
            self.run(&format!("UPDATE sqlite_schema SET sql = {sql} WHERE type = 'table' AND lower(name) = {table}"))
        });
        let reset = self.run("PRAGMA writable_schema = RESET");
        defend(true).and(written).and(reset)?;
        // Real DDL parses the new text, tells other connections, and makes a rollback reload it.
        self.run("CREATE VIEW tiergate_redefined AS SELECT 1")?;
        self.run("DROP VIEW tiergate_redefined")?;
        refuse_if(layout()? != before, "this change to this table")
    }

    /// Compiles a client's translated statement, and checks all that it reaches.
    pub fn compile(&self, sql: &str, writes: bool, passes: &Arc<Passes>) -> Result<Program> {
        self.check_program(sql, writes, passes)?;
        let program = self.wall.passing(Some(passes), || Program::compile(&self.connection, sql));
        let mut program = program.map_err(|fault| self.explain_fault(fault))?;
        program.passes =
            (!passes.reads.is_empty() || passes.write.is_some()).then(|| Arc::clone(passes));
        Ok(program)
    }

    /// Binds `values` and runs to the first row.
    pub fn start(&self, program: &mut Program, values: &[rusqlite::types::Value]) -> Result<bool> {
        program.bind(values.iter().map(Into::into)).map_err(|fault| self.explain_fault(fault))?;
        self.step(program)
    }

    pub fn step(&self, program: &mut Program) -> Result<bool> {
        self.shared.take_failure();
        let passes = program.passes.clone();
        self.wall
            .passing(passes.as_ref(), || program.step())
            .map_err(|fault| self.explain_fault(fault))
    }

    /// The number of rows that the last statement itself changed.
    pub fn changes(&self) -> u64 {
        self.connection.changes()
    }

    pub fn last_key(&self) -> i64 {
        self.connection.last_insert_rowid()
    }

    /// Fails if a deferred foreign key does not hold now.
    pub fn check_deferred(&self) -> Result<()> {
        if program::has_deferred_violations(&self.connection) {
            return Err(error!("23503", "the change violates a foreign key constraint"));
        }
        Ok(())
    }

    pub fn in_transaction(&self) -> bool {
        !self.connection.is_autocommit()
    }
}

fn describe(cause: &rusqlite::Error) -> String {
    match cause.sqlite_error_code() {
        Some(ErrorCode::CannotOpen) => "its file cannot be opened".to_owned(),
        _ => cause.to_string(),
    }
}

/// Watches a file's schema over one connection that it keeps.
#[derive(Default)]
pub struct Stamper(Option<(Identity, Connection)>);

impl Stamper {
    pub fn stamp(&mut self, path: &Path) -> Result<String, String> {
        let kept = self.0.take();
        let identity = identify(path)?;
        let connection = match kept.filter(|(known, _)| *known == identity) {
            Some((_, connection)) => connection,
            None => open_file(path).map_err(|cause| describe(&cause))?,
        };
        let sql = "SELECT CAST(coalesce(group_concat(sql, ';'), '') AS BLOB) FROM sqlite_schema \
                   WHERE name NOT GLOB 'tiergate_commits_v*'";
        let schema: Vec<u8> =
            connection.query_row(sql, [], |row| row.get(0)).map_err(|cause| describe(&cause))?;
        self.0 = Some((identity, connection));
        Ok(text::hex(&Md5::digest(schema)))
    }
}
