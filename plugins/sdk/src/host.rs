//! The proxy's side of the ABI. Plugins that are linked in are called through it too.
#![allow(unsafe_code, reason = "this is the C boundary")]

use std::cmp::Ordering;
use std::ffi::{CStr, c_void};
use std::time::Duration;

use crate::abi::{self, Setting, Table, Text, Writer};
use crate::{Action, Choice, Party, Pick, Scheduler, Situation, TableUse};

/// What the host knows of each party, by its id.
pub trait Facts {
    /// `Greater` if `a` is the more significant.
    fn compare(&self, a: u64, b: u64) -> Option<Ordering>;
    fn user(&self, party: u64) -> Option<&str>;
    fn role(&self, party: u64, index: usize) -> Option<&str>;
    fn table(&self, party: u64, index: usize) -> Option<TableUse<'_>>;
}

pub struct Scene<'a> {
    pub now: u64,
    /// In order of arrival.
    pub waiters: &'a [Party],
    pub holders: &'a [Party],
    pub facts: &'a dyn Facts,
}

/// A plugin whose table has been checked.
#[derive(Clone, Copy)]
pub struct Plugin(Table);

/// One label's scheduler.
pub struct Instance {
    table: Table,
    state: *mut c_void,
}

// SAFETY: the header requires a state to be usable from any thread, one at a time.
unsafe impl Send for Instance {}

/// A signal handler, for all sessions.
pub struct HandlerInstance {
    choose: abi::Choose,
    destroy: Option<unsafe extern "C" fn(*mut c_void)>,
    state: *mut c_void,
}

// SAFETY: the header requires a handler's state to be usable from several threads at once.
unsafe impl Send for HandlerInstance {}
// SAFETY: as for `Send`.
unsafe impl Sync for HandlerInstance {}

impl Plugin {
    pub const fn of<S: Scheduler>() -> Self {
        Self(Table::EMPTY.scheduler::<S>())
    }

    /// # Safety
    /// `entry` must be a plugin's entry point, in a library that is never unloaded.
    pub unsafe fn from_entry(entry: abi::Entry) -> Result<Self, String> {
        // SAFETY: the caller's promise.
        let theirs = unsafe { entry() };
        // SAFETY: every version of the table starts with these three fields.
        let head = (!theirs.is_null())
            .then(|| unsafe { ((*theirs).magic, (*theirs).version, (*theirs).size) });
        let Some((abi::MAGIC, version, size)) = head else {
            return Err("its entry point does not give a Tiergate plugin's table".to_owned());
        };
        if version != abi::VERSION {
            return Err(format!(
                "it was built for version {version} of the plugin ABI, and this is version {}; build it again",
                abi::VERSION
            ));
        }
        if !(size as usize).is_multiple_of(align_of::<Table>()) {
            return Err(format!("its table has the impossible size {size}"));
        }
        // What an older, shorter table lacks stays empty.
        let mut table = Table::EMPTY;
        let known = size_of::<Table>().min(size as usize);
        // SAFETY: their table has `size` bytes, which are whole fields laid out as ours are.
        unsafe { theirs.cast::<u8>().copy_to_nonoverlapping((&raw mut table).cast(), known) };
        Ok(Self(table))
    }

    pub fn name(&self) -> &'static str {
        // SAFETY: a name is a terminated string that lasts for the life of the process.
        let name = (!self.0.name.is_null()).then(|| unsafe { CStr::from_ptr(self.0.name) });
        name.and_then(|name| name.to_str().ok()).unwrap_or("unnamed")
    }

    pub fn instantiate(&self, options: &[(String, String)]) -> Result<Instance, String> {
        if self.0.pick.is_none() {
            return Err("it has no scheduler".to_owned());
        }
        Ok(Instance { table: self.0, state: new_state(self.0.create, options)? })
    }

    pub fn handler(&self, options: &[(String, String)]) -> Result<HandlerInstance, String> {
        let choose = self.0.choose.ok_or("it has no handler")?;
        let state = new_state(self.0.create_handler, options)?;
        Ok(HandlerInstance { choose, destroy: self.0.destroy_handler, state })
    }
}

fn new_state(
    create: Option<abi::Create>,
    options: &[(String, String)],
) -> Result<*mut c_void, String> {
    let mut state = std::ptr::null_mut();
    if let Some(create) = create {
        let options = options
            .iter()
            .map(|(key, value)| Setting { key: Text::new(key), value: Text::new(value) });
        let options: Vec<_> = options.collect();
        // SAFETY: the plugin's function, with options that outlast the call.
        fallible(|error| unsafe { create(options.as_ptr(), options.len(), &mut state, error) })?;
    } else if let Some((key, _)) = options.first() {
        return Err(format!("unknown option {key:?}"));
    }
    Ok(state)
}

/// Lends `work` a writer, and gives all that was written to it.
fn collect<T>(work: impl FnOnce(&Writer) -> T) -> (T, Vec<String>) {
    unsafe extern "C" fn write(context: *mut c_void, text: Text) {
        // SAFETY: `context` is the list below, and the text lasts until this returns.
        unsafe { (*context.cast::<Vec<String>>()).push(text.read().to_owned()) }
    }
    let mut written = Vec::new();
    (work(&Writer { context: (&raw mut written).cast(), write }), written)
}

/// Makes a call that says whether it worked, and writes why if not.
fn fallible(call: impl FnOnce(&Writer) -> bool) -> Result<(), String> {
    match collect(call) {
        (true, _) => Ok(()),
        (false, why) if why.is_empty() => Err("it failed, and did not say why".to_owned()),
        (false, why) => Err(why.concat()),
    }
}

impl Instance {
    /// `scene` has the one new waiter. Gives its note.
    pub fn arrive(&mut self, scene: &Scene<'_>) -> Result<u64, String> {
        self.consult(self.table.arrive, scene)
    }

    pub fn pick(&mut self, scene: &Scene<'_>) -> Result<Pick, String> {
        match self.consult(self.table.pick, scene)? {
            abi::Pick { kind: abi::PICK_WAITER, value } => Ok(Pick::Waiter(value)),
            abi::Pick { kind: abi::PICK_HOLD, value } => {
                Ok(Pick::Hold(Duration::from_nanos(value)))
            }
            abi::Pick { kind, .. } => Err(format!("its pick is of the unknown kind {kind}")),
        }
    }

    fn consult<T: Default>(
        &mut self,
        function: Option<abi::Consult<T>>,
        scene: &Scene<'_>,
    ) -> Result<T, String> {
        let mut answer = T::default();
        let Some(function) = function.filter(|_| !scene.waiters.is_empty()) else {
            return Ok(answer);
        };
        let raw = abi::Scene {
            size: size_of::<abi::Scene>(),
            now: scene.now,
            party_size: size_of::<Party>(),
            waiters: scene.waiters.as_ptr().cast(),
            waiter_count: scene.waiters.len(),
            holders: scene.holders.as_ptr().cast(),
            holder_count: scene.holders.len(),
            host: std::ptr::from_ref(scene).cast(),
            compare,
            user,
            role,
            table,
        };
        // SAFETY: the plugin's function, with its own state and a scene that outlasts the call.
        fallible(|error| unsafe { function(self.state, &raw, &mut answer, error) })?;
        Ok(answer)
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        if let Some(destroy) = self.table.destroy {
            // SAFETY: the plugin's function, with its own state, once.
            unsafe { destroy(self.state) }
        }
    }
}

impl HandlerInstance {
    pub fn choose(&self, situation: &Situation<'_>) -> Result<Choice, String> {
        let texts = |names: &[&str]| names.iter().copied().map(Text::new).collect::<Vec<_>>();
        let (savepoints, tables) = (texts(situation.savepoints), texts(situation.tables));
        let raw = abi::Situation {
            size: size_of::<abi::Situation>(),
            user: Text::new(situation.user),
            label: Text::new(situation.label),
            site: Text::new(situation.site),
            savepoint: Text::new(situation.savepoint),
            savepoints: savepoints.as_ptr(),
            savepoint_count: savepoints.len(),
            tables: tables.as_ptr(),
            table_count: tables.len(),
            round: situation.round,
            rollbacks: situation.rollbacks,
        };
        let ask = |to: &Writer, run: &Writer| {
            let mut out = abi::Choice { size: size_of::<abi::Choice>(), action: 0, to, run };
            // SAFETY: the plugin's function, with its own state and facts that outlast the call.
            fallible(|error| unsafe { (self.choose)(self.state, &raw, &mut out, error) })
                .map(|()| out.action)
        };
        let ((number, run), mut to) = collect(|to| collect(|run| ask(to, run)));
        let number = number?;
        let action = Action::ALL.into_iter().find(|&action| action as u32 == number);
        let action = action.ok_or_else(|| format!("it chose the unknown action {number}"))?;
        if to.len() > 1 {
            return Err("it chose more than one savepoint".to_owned());
        }
        Ok(Choice { action, to: to.pop(), run })
    }
}

impl Drop for HandlerInstance {
    fn drop(&mut self) {
        // SAFETY: the plugin's function, with its own state, once.
        self.destroy.inspect(|destroy| unsafe { destroy(self.state) });
    }
}

/// # Safety
/// `host` must be the pointer that [`Instance::consult`] gave for the call in progress.
unsafe fn facts<'a>(host: *const c_void) -> &'a dyn Facts {
    // SAFETY: the caller's promise.
    unsafe { (*host.cast::<Scene<'a>>()).facts }
}

unsafe extern "C" fn compare(host: *const c_void, a: u64, b: u64) -> i32 {
    // SAFETY: the header requires the scene's own `host`.
    unsafe { facts(host) }.compare(a, b).map_or(abi::INCOMPARABLE, |order| order as i32)
}

unsafe extern "C" fn user(host: *const c_void, id: u64, out: &mut Text) -> bool {
    // SAFETY: as in `compare`.
    unsafe { facts(host) }.user(id).map(|name| *out = Text::new(name)).is_some()
}

unsafe extern "C" fn role(host: *const c_void, id: u64, index: usize, out: &mut Text) -> bool {
    // SAFETY: as in `compare`.
    unsafe { facts(host) }.role(id, index).map(|name| *out = Text::new(name)).is_some()
}

unsafe extern "C" fn table(
    host: *const c_void,
    id: u64,
    index: usize,
    out: &mut abi::TableUse,
) -> bool {
    // SAFETY: as in `compare`.
    let Some(table) = unsafe { facts(host) }.table(id, index) else { return false };
    let [site, schema, name] = [table.site, table.schema, table.name].map(Text::new);
    *out = abi::TableUse { site, schema, name, writes: table.writes };
    true
}
