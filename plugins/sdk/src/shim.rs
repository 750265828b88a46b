//! The C functions that stand for a Rust plugin. No panic gets past them.
#![allow(unsafe_code, reason = "this is the C boundary")]

use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::abi::{self, Scene, Setting, Table, Text, Writer};
use crate::{Handler, Options, Pick, Queue, Scheduler, Situation};

impl Table {
    /// This table, offering `S` as its scheduler.
    #[must_use]
    pub const fn scheduler<S: Scheduler>(self) -> Self {
        Self {
            name: S::NAME.as_ptr(),
            create: Some(create::<S>),
            destroy: Some(destroy::<S>),
            arrive: Some(arrive::<S>),
            pick: Some(pick::<S>),
            ..self
        }
    }

    /// This table, offering `H` as its signal handler. A plugin with both has its scheduler's name.
    #[must_use]
    pub const fn handler<H: Handler>(self) -> Self {
        Self {
            name: if self.pick.is_some() { self.name } else { H::NAME.as_ptr() },
            create_handler: Some(create_handler::<H>),
            destroy_handler: Some(destroy::<H>),
            choose: Some(choose::<H>),
            ..self
        }
    }
}

fn write(out: &Writer, text: &str) {
    // SAFETY: the host's function, with the host's pointer. It copies the text.
    unsafe { (out.write)(out.context, Text::new(text)) }
}

/// Stores what `work` gives in `out`, or reports its error or its panic.
fn guard<T>(out: &mut T, error: &Writer, work: impl FnOnce() -> Result<T, String>) -> bool {
    let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str);
        let message = message.or(panic.downcast_ref::<&str>().copied());
        Err(format!("it panicked: {}", message.unwrap_or("with no message")))
    });
    outcome.map(|value| *out = value).map_err(|why| write(error, &why)).is_ok()
}

unsafe extern "C" fn create<S: Scheduler>(
    options: *const Setting,
    count: usize,
    state: &mut *mut c_void,
    error: &Writer,
) -> bool {
    // SAFETY: the host passes `count` options, which last until this returns.
    guard(state, error, || unsafe { boxed(options, count, S::new) })
}

unsafe extern "C" fn create_handler<H: Handler>(
    options: *const Setting,
    count: usize,
    state: &mut *mut c_void,
    error: &Writer,
) -> bool {
    // SAFETY: as in `create`.
    guard(state, error, || unsafe { boxed(options, count, H::new) })
}

/// # Safety
/// `options` must point to `count` options, which last until this returns.
unsafe fn boxed<T>(
    options: *const Setting,
    count: usize,
    new: fn(&mut Options) -> Result<T, String>,
) -> Result<*mut c_void, String> {
    // SAFETY: the caller's promise.
    let pairs =
        unsafe { abi::slice(options, count).iter().map(|it| (it.key.read(), it.value.read())) };
    let mut options = Options::new(pairs);
    let state = Box::new(new(&mut options)?);
    options.finish().map(|()| Box::into_raw(state).cast())
}

unsafe extern "C" fn destroy<T>(state: *mut c_void) {
    // SAFETY: `state` came from `boxed`, and the host destroys it once.
    let state = unsafe { Box::from_raw(state.cast::<T>()) };
    drop(catch_unwind(AssertUnwindSafe(|| drop(state))));
}

unsafe extern "C" fn arrive<S: Scheduler>(
    state: *mut c_void,
    scene: &Scene,
    note: &mut u64,
    error: &Writer,
) -> bool {
    // SAFETY: `state` came from `create`, and the host makes one call at a time, with a true scene.
    let (scheduler, queue) = unsafe { (&mut *state.cast::<S>(), Queue::new(scene)) };
    guard(note, error, || Ok(scheduler.arrive(&queue)))
}

unsafe extern "C" fn pick<S: Scheduler>(
    state: *mut c_void,
    scene: &Scene,
    out: &mut abi::Pick,
    error: &Writer,
) -> bool {
    // SAFETY: as in `arrive`.
    let (scheduler, queue) = unsafe { (&mut *state.cast::<S>(), Queue::new(scene)) };
    guard(out, error, || {
        Ok(match scheduler.pick(&queue) {
            Pick::Waiter(id) => abi::Pick { kind: abi::PICK_WAITER, value: id },
            Pick::Hold(time) => abi::Pick {
                kind: abi::PICK_HOLD,
                value: time.as_nanos().try_into().unwrap_or(u64::MAX),
            },
        })
    })
}

unsafe extern "C" fn choose<H: Handler>(
    state: *mut c_void,
    raw: &abi::Situation,
    out: &mut abi::Choice,
    error: &Writer,
) -> bool {
    // SAFETY: `state` came from `create_handler` and is only shared, and the host's texts last
    // until this returns.
    let (handler, [user, label, site, savepoint], [savepoints, tables]) = unsafe {
        let lists = [(raw.savepoints, raw.savepoint_count), (raw.tables, raw.table_count)];
        (
            &*state.cast::<H>(),
            [raw.user, raw.label, raw.site, raw.savepoint].map(|text| text.read()),
            lists.map(|(texts, count)| {
                abi::slice(texts, count).iter().map(|text| text.read()).collect::<Vec<_>>()
            }),
        )
    };
    let (savepoints, tables, round, rollbacks) = (&*savepoints, &*tables, raw.round, raw.rollbacks);
    let situation =
        Situation { user, label, site, savepoint, savepoints, tables, round, rollbacks };
    guard(&mut out.action, error, || {
        let choice = handler.choose(&situation)?;
        choice.to.iter().for_each(|savepoint| write(out.to, savepoint));
        choice.run.iter().for_each(|statement| write(out.run, statement));
        Ok(choice.action as u32)
    })
}
