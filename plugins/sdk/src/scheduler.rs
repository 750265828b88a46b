//! What a scheduler sees, and what it answers.
#![allow(unsafe_code, reason = "a queue reads the host's C structures")]

use std::cmp::Ordering;
use std::ffi::{CStr, c_void};
use std::time::Duration;

use crate::{Options, Party, abi};

/// Chooses who goes next. Each label has an instance of its own.
///
/// It is called only when requests contend, and while the proxy's lock table is held, so it must
/// not block. If it panics or picks someone who is not waiting, `fifo` takes its place.
pub trait Scheduler: Sized + Send + 'static {
    const NAME: &CStr;

    fn new(options: &mut Options) -> Result<Self, String>;

    /// A request has had to wait. It is the queue's only waiter, and the holders are those in its
    /// way. The result becomes its [`Party::note`].
    fn arrive(&mut self, _queue: &Queue) -> u64 {
        0
    }

    /// A waiter that is picked but cannot go yet keeps its place, and this is asked again
    /// without it.
    fn pick(&mut self, queue: &Queue) -> Pick;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pick {
    /// The waiter with this id goes next.
    Waiter(u64),
    /// Nobody goes for this long, or until the queue changes. The host limits it.
    Hold(Duration),
}

impl From<&Party> for Pick {
    fn from(party: &Party) -> Self {
        Self::Waiter(party.id)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TableUse<'a> {
    pub site: &'a str,
    pub schema: &'a str,
    pub name: &'a str,
    pub writes: bool,
}

/// The requests that contend for something, and the transactions that hold it.
pub struct Queue<'a>(&'a abi::Scene);

impl<'a> Queue<'a> {
    /// # Safety
    /// `scene` must be as the header describes, with at least one waiter.
    pub(crate) unsafe fn new(scene: &'a abi::Scene) -> Self {
        Self(scene)
    }

    /// On the clock of [`Party::arrived`].
    pub fn now(&self) -> u64 {
        self.0.now
    }

    pub fn waited(&self, party: &Party) -> Duration {
        Duration::from_nanos(self.0.now.saturating_sub(party.arrived))
    }

    fn party(&self, array: *const c_void, index: usize) -> &'a Party {
        // SAFETY: callers pass one of the scene's arrays and an index within it. Each item starts
        // with a `Party`.
        unsafe { &*array.byte_add(index * self.0.party_size).cast() }
    }

    /// In order of arrival. There is at least one.
    pub fn waiters(&self) -> impl DoubleEndedIterator<Item = &'a Party> + ExactSizeIterator {
        (0..self.0.waiter_count).map(|index| self.party(self.0.waiters, index))
    }

    /// The waiter that arrived first.
    pub fn first(&self) -> &'a Party {
        self.party(self.0.waiters, 0)
    }

    pub fn holders(&self) -> impl DoubleEndedIterator<Item = &'a Party> + ExactSizeIterator {
        (0..self.0.holder_count).map(|index| self.party(self.0.holders, index))
    }

    /// `Greater` if `a` is the more significant, and `None` if they are incomparable.
    pub fn compare(&self, a: &Party, b: &Party) -> Option<Ordering> {
        if a.class == b.class {
            return Some(Ordering::Equal);
        }
        // SAFETY: the host's function, with the host's pointer. It accepts any ids.
        let order = unsafe { (self.0.compare)(self.0.host, a.id, b.id) };
        (order != abi::INCOMPARABLE).then(|| order.cmp(&0))
    }

    pub fn user(&self, party: &Party) -> &'a str {
        let mut name = abi::Text::default();
        // SAFETY: as in `compare`; and the host's text lasts as long as the scene.
        unsafe {
            (self.0.user)(self.0.host, party.id, &mut name);
            name.read()
        }
    }

    /// The roles in force.
    pub fn roles(&self, party: &Party) -> impl Iterator<Item = &'a str> {
        (0..).map_while(|index| {
            let mut name = abi::Text::default();
            // SAFETY: as in `user`.
            unsafe { (self.0.role)(self.0.host, party.id, index, &mut name).then(|| name.read()) }
        })
    }

    /// Its footprint, or nothing if that is not known.
    pub fn tables(&self, party: &Party) -> impl Iterator<Item = TableUse<'a>> {
        (0..).map_while(|index| {
            let mut table = abi::TableUse::default();
            // SAFETY: as in `user`.
            unsafe {
                (self.0.table)(self.0.host, party.id, index, &mut table).then(|| TableUse {
                    site: table.site.read(),
                    schema: table.schema.read(),
                    name: table.name.read(),
                    writes: table.writes,
                })
            }
        })
    }
}
