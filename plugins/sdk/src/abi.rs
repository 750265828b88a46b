//! The structures of `include/tiergate.h`, which documents them.
#![allow(unsafe_code, reason = "this is the C boundary")]

use std::ffi::{c_char, c_void};

pub const MAGIC: u64 = 0x5449_4552_4741_5445;
pub const VERSION: u32 = 1;

/// The name of the one function that a plugin exports, and its type.
pub const ENTRY: &std::ffi::CStr = c"tiergate_plugin";
pub type Entry = unsafe extern "C" fn() -> *const Table;

pub const INCOMPARABLE: i32 = 2;
pub const PICK_WAITER: u32 = 1;
pub const PICK_HOLD: u32 = 2;

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Text {
    pub data: *const u8,
    pub length: usize,
}

#[repr(C)]
pub struct Setting {
    pub key: Text,
    pub value: Text,
}

#[repr(C)]
pub struct Writer {
    pub context: *mut c_void,
    pub write: unsafe extern "C" fn(*mut c_void, Text),
}

/// A transaction that waits or holds. Times are nanoseconds on one clock that never goes back.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Party {
    pub id: u64,
    pub began: u64,
    /// When its present request was made.
    pub arrived: u64,
    /// The highest among its roles.
    pub priority: i64,
    /// Parties of one class are equally significant, and compare alike with all others.
    pub class: u64,
    /// What [`crate::Scheduler::arrive`] last gave for this transaction, or 0.
    pub note: u64,
    /// Whether it holds a lock or a connection.
    pub started: bool,
    /// Whether [`crate::Queue::tables`] lists all that it will use.
    pub known_footprint: bool,
}

#[repr(C)]
#[derive(Default)]
pub struct TableUse {
    pub site: Text,
    pub schema: Text,
    pub name: Text,
    pub writes: bool,
}

#[repr(C)]
pub struct Scene {
    pub size: usize,
    pub now: u64,
    pub party_size: usize,
    pub waiters: *const c_void,
    pub waiter_count: usize,
    pub holders: *const c_void,
    pub holder_count: usize,
    pub host: *const c_void,
    pub compare: unsafe extern "C" fn(*const c_void, u64, u64) -> i32,
    pub user: unsafe extern "C" fn(*const c_void, u64, &mut Text) -> bool,
    pub role: unsafe extern "C" fn(*const c_void, u64, usize, &mut Text) -> bool,
    pub table: unsafe extern "C" fn(*const c_void, u64, usize, &mut TableUse) -> bool,
}

#[repr(C)]
#[derive(Default)]
pub struct Pick {
    pub kind: u32,
    pub value: u64,
}

#[repr(C)]
pub struct Situation {
    pub size: usize,
    pub user: Text,
    pub label: Text,
    pub site: Text,
    pub savepoint: Text,
    pub savepoints: *const Text,
    pub savepoint_count: usize,
    pub tables: *const Text,
    pub table_count: usize,
    pub round: u32,
    pub rollbacks: u32,
}

#[repr(C)]
pub struct Choice<'a> {
    pub size: usize,
    /// The number of a [`crate::Action`].
    pub action: u32,
    pub to: &'a Writer,
    pub run: &'a Writer,
}

pub type Choose = unsafe extern "C" fn(*mut c_void, &Situation, &mut Choice, &Writer) -> bool;
pub type Create = unsafe extern "C" fn(*const Setting, usize, &mut *mut c_void, &Writer) -> bool;
pub type Consult<T> = unsafe extern "C" fn(*mut c_void, &Scene, &mut T, &Writer) -> bool;

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Table {
    pub magic: u64,
    pub version: u32,
    pub size: u32,
    pub name: *const c_char,
    pub create: Option<Create>,
    pub destroy: Option<unsafe extern "C" fn(*mut c_void)>,
    pub arrive: Option<Consult<u64>>,
    pub pick: Option<Consult<Pick>>,
    pub create_handler: Option<Create>,
    pub destroy_handler: Option<unsafe extern "C" fn(*mut c_void)>,
    pub choose: Option<Choose>,
}

// SAFETY: `name` points to a string that never changes and is never freed.
unsafe impl Send for Table {}
// SAFETY: as for `Send`.
unsafe impl Sync for Table {}

impl Table {
    pub const EMPTY: Self = Self {
        magic: MAGIC,
        version: VERSION,
        size: size_of::<Self>() as u32,
        name: std::ptr::null(),
        create: None,
        destroy: None,
        arrive: None,
        pick: None,
        create_handler: None,
        destroy_handler: None,
        choose: None,
    };
}

impl Default for Text {
    fn default() -> Self {
        Self::new("")
    }
}

impl Text {
    pub fn new(text: &str) -> Self {
        Self { data: text.as_ptr(), length: text.len() }
    }

    /// Text that is not UTF-8 reads as a replacement character.
    ///
    /// # Safety
    /// `data` must be null, or point to `length` bytes that last for `'a`.
    pub(crate) unsafe fn read<'a>(self) -> &'a str {
        // SAFETY: the caller's promise.
        std::str::from_utf8(unsafe { slice(self.data, self.length) }).unwrap_or("\u{fffd}")
    }
}

/// # Safety
/// `data` must be null, or point to `count` items that last for `'a`.
pub(crate) unsafe fn slice<'a, T>(data: *const T, count: usize) -> &'a [T] {
    // SAFETY: the caller's promise.
    if data.is_null() { &[] } else { unsafe { std::slice::from_raw_parts(data, count) } }
}
