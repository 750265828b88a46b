//! A compiled SQLite statement that owns its place, so that several can stay half run.
//!
//! `rusqlite`'s statements borrow their connection and their rows borrow them, which a table of
//! open portals cannot hold.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_int};
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::sync::Arc;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, ffi};

use super::Passes;

/// SQLite's extended result code and message.
pub struct Fault {
    pub code: c_int,
    pub message: String,
}

pub struct Program {
    statement: NonNull<ffi::sqlite3_stmt>,
    /// Keeps the connection open, and this on the connection's thread.
    connection: Rc<Connection>,
    /// What it was compiled under, since SQLite may compile it again at a step.
    pub(super) passes: Option<Arc<Passes>>,
}

fn last_fault(connection: &Connection) -> Fault {
    // SAFETY: the connection is open, and the message is copied before the next call on it.
    unsafe {
        let message = CStr::from_ptr(ffi::sqlite3_errmsg(connection.handle()));
        Fault {
            code: ffi::sqlite3_extended_errcode(connection.handle()),
            message: message.to_string_lossy().into_owned(),
        }
    }
}

impl Program {
    /// Compiles exactly one statement.
    pub fn compile(connection: &Rc<Connection>, sql: &str) -> Result<Self, Fault> {
        let malformed =
            || Fault { code: ffi::SQLITE_MISUSE, message: "not one statement".to_owned() };
        let sql = CString::new(sql).map_err(|_| malformed())?;
        let (mut statement, mut tail) = (ptr::null_mut(), ptr::null());
        // SAFETY: the connection is open, `sql` is terminated, and both outputs are valid.
        let code = unsafe {
            ffi::sqlite3_prepare_v2(
                connection.handle(),
                sql.as_ptr(),
                -1,
                &raw mut statement,
                &raw mut tail,
            )
        };
        if code != ffi::SQLITE_OK {
            return Err(last_fault(connection));
        }
        let program = Self {
            statement: NonNull::new(statement).ok_or_else(malformed)?,
            connection: Rc::clone(connection),
            passes: None,
        };
        if tail == sql.as_ptr().wrapping_add(sql.count_bytes()) {
            Ok(program)
        } else {
            Err(malformed())
        }
    }

    /// Binds `?1` onward. Values that the statement never mentions are skipped.
    pub fn bind<'a>(
        &mut self,
        values: impl IntoIterator<Item = ValueRef<'a>>,
    ) -> Result<(), Fault> {
        let statement = self.statement.as_ptr();
        // SAFETY: the statement is live.
        let count = unsafe { ffi::sqlite3_bind_parameter_count(statement) };
        for (index, value) in (1..=count).zip(values) {
            let copy = ffi::SQLITE_TRANSIENT();
            // SAFETY: the statement is live, and SQLite copies each buffer before returning.
            let code = unsafe {
                match value {
                    ValueRef::Null => ffi::sqlite3_bind_null(statement, index),
                    ValueRef::Integer(value) => ffi::sqlite3_bind_int64(statement, index, value),
                    ValueRef::Real(value) => ffi::sqlite3_bind_double(statement, index, value),
                    ValueRef::Text(text) => ffi::sqlite3_bind_text64(
                        statement,
                        index,
                        text.as_ptr().cast(),
                        text.len() as u64,
                        copy,
                        ffi::SQLITE_UTF8 as u8,
                    ),
                    ValueRef::Blob(bytes) => ffi::sqlite3_bind_blob64(
                        statement,
                        index,
                        bytes.as_ptr().cast(),
                        bytes.len() as u64,
                        copy,
                    ),
                }
            };
            if code != ffi::SQLITE_OK {
                return Err(last_fault(&self.connection));
            }
        }
        Ok(())
    }

    /// Runs to the next row, and says whether there is one. At the end it is ready to run again.
    pub fn step(&mut self) -> Result<bool, Fault> {
        // SAFETY: the statement is live, and `&mut self` means that no column is borrowed.
        let outcome = match unsafe { ffi::sqlite3_step(self.statement.as_ptr()) } {
            ffi::SQLITE_ROW => return Ok(true),
            ffi::SQLITE_DONE => Ok(false),
            _ => Err(last_fault(&self.connection)),
        };
        self.reset();
        outcome
    }

    pub fn reset(&mut self) {
        // SAFETY: the statement is live, and `&mut self` means that no column is borrowed.
        unsafe {
            ffi::sqlite3_reset(self.statement.as_ptr());
            ffi::sqlite3_clear_bindings(self.statement.as_ptr());
        }
    }

    /// The declared type of the table's column that a result column comes from, if there is one.
    pub fn declared_type(&self, index: usize) -> String {
        // SAFETY: the statement is live, and the name is copied before the next call on it.
        unsafe {
            let name = ffi::sqlite3_column_decltype(self.statement.as_ptr(), index as c_int);
            if name.is_null() {
                String::new()
            } else {
                CStr::from_ptr(name).to_string_lossy().into_owned()
            }
        }
    }

    /// A column of the current row, or NULL if there is none.
    pub fn column(&self, index: usize) -> ValueRef<'_> {
        let (statement, index) = (self.statement.as_ptr(), index as c_int);
        // SAFETY: the statement is live. Each column is read only as the type that it has, so its
        // buffer stays in place until a step or reset, which need `&mut self`.
        unsafe {
            let bytes = |start: *const u8| match usize::try_from(ffi::sqlite3_column_bytes(
                statement, index,
            )) {
                Ok(length) if !start.is_null() => std::slice::from_raw_parts(start, length),
                _ => &[],
            };
            match ffi::sqlite3_column_type(statement, index) {
                ffi::SQLITE_INTEGER => {
                    ValueRef::Integer(ffi::sqlite3_column_int64(statement, index))
                }
                ffi::SQLITE_FLOAT => ValueRef::Real(ffi::sqlite3_column_double(statement, index)),
                ffi::SQLITE_TEXT => {
                    ValueRef::Text(bytes(ffi::sqlite3_column_text(statement, index)))
                }
                ffi::SQLITE_BLOB => {
                    ValueRef::Blob(bytes(ffi::sqlite3_column_blob(statement, index).cast()))
                }
                _ => ValueRef::Null,
            }
        }
    }

    pub fn integer(&self, index: usize) -> i64 {
        self.column(index).as_i64().unwrap_or_default()
    }

    pub fn text(&self, index: usize) -> String {
        String::from_utf8_lossy(self.column(index).as_bytes().unwrap_or_default()).into_owned()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // SAFETY: the statement is live and is not used again; its connection is still open.
        unsafe { ffi::sqlite3_finalize(self.statement.as_ptr()) };
    }
}

pub fn holds_write_lock(connection: &Connection) -> bool {
    // SAFETY: the connection is open, and a null name means any of its databases.
    unsafe { ffi::sqlite3_txn_state(connection.handle(), ptr::null()) == ffi::SQLITE_TXN_WRITE }
}

/// Whether a deferred foreign key would fail a commit now.
pub fn has_deferred_violations(connection: &Connection) -> bool {
    let (mut now, mut highest, what) = (0, 0, ffi::SQLITE_DBSTATUS_DEFERRED_FKS);
    // SAFETY: the connection is open, and both outputs are valid.
    let code = unsafe {
        ffi::sqlite3_db_status(connection.handle(), what, &raw mut now, &raw mut highest, 0)
    };
    code != ffi::SQLITE_OK || now != 0
}

/// The collation that a table's column declares, unless it is the bytewise one.
pub fn collation(connection: &Connection, table: &str, column: &str) -> Option<String> {
    let (table, column) = (CString::new(table).ok()?, CString::new(column).ok()?);
    let (mut name, none) = (ptr::null(), ptr::null_mut());
    // SAFETY: the connection is open, the names are terminated, unwanted outputs may be null, and
    // the answer is copied before the next call on the connection.
    let name = unsafe {
        ffi::sqlite3_table_column_metadata(
            connection.handle(),
            ptr::null(),
            table.as_ptr(),
            column.as_ptr(),
            ptr::null_mut(),
            &raw mut name,
            none,
            none,
            none,
        );
        (!name.is_null()).then(|| CStr::from_ptr(name).to_string_lossy().into_owned())
    };
    name.filter(|name| !name.eq_ignore_ascii_case("binary"))
}
