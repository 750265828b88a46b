//! What crosses the C table, also between a plugin and a host of different releases.
#![allow(unsafe_code, reason = "this is the C boundary")]

use std::cmp::Ordering;
use std::ffi::c_void;
use std::mem::offset_of;

use tiergate_sdk::abi::{self, Table, Text};
use tiergate_sdk::host::{Facts, Plugin, Scene};
use tiergate_sdk::{
    Action, Choice, Handler, Options, Party, Pick, Queue, Scheduler, Situation, TableUse,
};

const BOOK: TableUse = TableUse { site: "main", schema: "public", name: "book", writes: true };

struct Office;

impl Facts for Office {
    fn compare(&self, a: u64, b: u64) -> Option<Ordering> {
        (a.max(b) < 3).then(|| a.cmp(&b))
    }

    fn user(&self, party: u64) -> Option<&str> {
        (party == 1).then_some("zoë")
    }

    fn role(&self, _: u64, index: usize) -> Option<&str> {
        ["clerk", "nurse"].get(index).copied()
    }

    fn table(&self, _: u64, index: usize) -> Option<TableUse<'_>> {
        (index == 0).then_some(BOOK)
    }
}

/// Picks the newest waiter. Its note says whether it saw all of [`Office`].
struct Newest;

impl Scheduler for Newest {
    const NAME: &std::ffi::CStr = c"newest";

    fn new(_: &mut Options) -> Result<Self, String> {
        Ok(Self)
    }

    fn arrive(&mut self, queue: &Queue) -> u64 {
        let first = queue.first();
        let orders = queue.holders().map(|holder| queue.compare(first, holder));
        u64::from(
            queue.user(first) == "zoë"
                && queue.roles(first).eq(["clerk", "nurse"])
                && queue.tables(first).eq([BOOK])
                && orders.eq([Some(Ordering::Greater), Some(Ordering::Less), None]),
        )
    }

    fn pick(&mut self, queue: &Queue) -> Pick {
        queue.waiters().last().unwrap().into()
    }
}

/// Gives back what it was told, unless the user's name asks for a fault.
struct Echo(String);

impl Handler for Echo {
    const NAME: &std::ffi::CStr = c"echo";

    fn new(options: &mut Options) -> Result<Self, String> {
        Ok(Self(options.text("word").unwrap_or_default().to_owned()))
    }

    fn choose(&self, situation: &Situation) -> Result<Choice, String> {
        match situation.user {
            "fails" => Err("on purpose".into()),
            "panics" => panic!("on purpose"),
            "" => Ok(Action::Continue.into()),
            _ => Ok(Choice::rollback_to("start").run(format!("{situation:?}")).run(&self.0)),
        }
    }
}

const TABLE: Table = Table::EMPTY.scheduler::<Newest>().handler::<Echo>();

fn party(id: u64) -> Party {
    Party { id, class: id, ..Party::default() }
}

/// Loads a plugin whose table claims `SIZE` bytes.
fn sized<const SIZE: usize>() -> Result<Plugin, String> {
    extern "C" fn entry<const SIZE: usize>() -> *const Table {
        const { &[Table { size: SIZE as u32, ..TABLE }; 2] }.as_ptr()
    }
    // SAFETY: the table is static, and no test claims more than the two that are there.
    unsafe { Plugin::from_entry(entry::<SIZE>) }
}

#[test]
fn a_plugin_sees_the_facts_of_the_host() {
    let scene =
        Scene { now: 0, waiters: &[party(1)], holders: &[0, 2, 3].map(party), facts: &Office };
    assert_eq!(Plugin::of::<Newest>().instantiate(&[]).unwrap().arrive(&scene), Ok(1));
}

#[test]
fn a_longer_table_loads_and_a_shorter_one_lacks_the_rest() {
    let scene = Scene { now: 0, waiters: &[1, 2].map(party), holders: &[], facts: &Office };
    let longer = sized::<{ 2 * size_of::<Table>() }>().unwrap();
    assert_eq!(longer.instantiate(&[]).unwrap().pick(&scene), Ok(Pick::Waiter(2)));
    let shorter = sized::<{ offset_of!(Table, create) }>().unwrap();
    assert_eq!(shorter.name(), "newest");
    assert_eq!(shorter.instantiate(&[]).err().unwrap(), "it has no scheduler");
    assert!(sized::<27>().err().unwrap().contains("impossible size"));
}

#[test]
fn a_later_host_may_have_longer_parties() {
    #[repr(C)]
    struct Longer(Party, [u64; 3]);
    extern "C" fn compare(_: *const c_void, _: u64, _: u64) -> i32 {
        abi::INCOMPARABLE
    }
    extern "C" fn user(_: *const c_void, _: u64, _: &mut Text) -> bool {
        false
    }
    extern "C" fn nothing<T>(_: *const c_void, _: u64, _: usize, _: &mut T) -> bool {
        false
    }
    extern "C" fn write(_: *mut c_void, _: Text) {}

    let waiters = [7, 8, 9].map(|id| Longer(party(id), [u64::MAX; 3]));
    let scene = abi::Scene {
        size: size_of::<abi::Scene>(),
        now: 0,
        party_size: size_of::<Longer>(),
        waiters: waiters.as_ptr().cast(),
        waiter_count: waiters.len(),
        holders: std::ptr::null(),
        holder_count: 0,
        host: std::ptr::null(),
        compare,
        user,
        role: nothing,
        table: nothing,
    };
    let (mut scheduler, mut pick) = (Newest, abi::Pick::default());
    let error = abi::Writer { context: std::ptr::null_mut(), write };
    // SAFETY: the state is a `Newest`, and the scene is as the header describes.
    assert!(unsafe { TABLE.pick.unwrap()((&raw mut scheduler).cast(), &scene, &mut pick, &error) });
    assert_eq!((pick.kind, pick.value), (abi::PICK_WAITER, 9));
}

#[test]
fn a_handler_gets_the_facts_from_any_thread_and_outlives_its_faults() {
    let plugin = sized::<{ size_of::<Table>() }>().unwrap();
    let handler = plugin.handler(&[("word".into(), "hello".into())]).unwrap();
    let ask = |user| handler.choose(&Situation { user, ..Situation::default() });
    assert_eq!(ask("fails"), Err("on purpose".into()));
    assert_eq!(ask("panics"), Err("it panicked: on purpose".into()));
    assert_eq!(ask(""), Ok(Action::Continue.into()));
    std::thread::scope(|scope| {
        for round in 1..5 {
            let handler = &handler;
            scope.spawn(move || {
                let situation = Situation {
                    user: "zoë",
                    label: "high",
                    site: "main",
                    savepoint: "b",
                    savepoints: &["start", "b"],
                    tables: &["x", "y", "z"],
                    round,
                    rollbacks: 7,
                };
                let echo = Choice::rollback_to("start").run(format!("{situation:?}")).run("hello");
                assert_eq!(handler.choose(&situation), Ok(echo));
            });
        }
    });
    assert_eq!(plugin.handler(&[("x".into(), "1".into())]).err().unwrap(), "unknown option \"x\"");
}

#[test]
fn a_plugin_from_before_handlers_still_schedules() {
    let older = sized::<{ offset_of!(Table, create_handler) }>().unwrap();
    assert!(older.instantiate(&[]).is_ok());
    assert_eq!(older.handler(&[]).err().unwrap(), "it has no handler");
}
