//! Each scheduler in front of one contended row. A party's rank is its significance and its priority.

use std::cell::Cell;
use std::cmp::Ordering;

use tiergate_sdk::host::{Facts, Instance, Scene};
use tiergate_sdk::{Party, Pick, TableUse};

const MILLISECOND: u64 = 1_000_000;
const CLERK: u64 = 1;
const MANAGER: u64 = 5;

/// An id is a serial number, then a digit for the rank.
#[derive(Default)]
struct Ranks {
    comparisons: Cell<usize>,
}

impl Facts for Ranks {
    fn compare(&self, a: u64, b: u64) -> Option<Ordering> {
        self.comparisons.update(|count| count + 1);
        Some((a % 10).cmp(&(b % 10)))
    }

    fn user(&self, _: u64) -> Option<&str> {
        None
    }

    fn role(&self, _: u64, _: usize) -> Option<&str> {
        None
    }

    fn table(&self, _: u64, _: usize) -> Option<TableUse<'_>> {
        None
    }
}

fn instance(name: &str, options: &[(&str, &str)]) -> Result<Instance, String> {
    let options: Vec<_> = options.iter().map(|&(key, value)| (key.into(), value.into())).collect();
    super::named(name).unwrap().instantiate(&options)
}

struct Row {
    scheduler: Instance,
    ranks: Ranks,
    now: u64,
    serial: u64,
    holder: Party,
    waiters: Vec<Party>,
}

impl Row {
    /// Held by a clerk.
    fn new(name: &str, options: &[(&str, &str)]) -> Self {
        let holder = Party { id: CLERK, class: CLERK, ..Party::default() };
        Self {
            scheduler: instance(name, options).unwrap(),
            ranks: Ranks::default(),
            now: 0,
            serial: 0,
            holder,
            waiters: Vec::new(),
        }
    }

    fn arrive(&mut self, rank: u64) -> u64 {
        (self.now, self.serial) = (self.now + MILLISECOND, self.serial + 1);
        let (id, now) = (self.serial * 10 + rank, self.now);
        let mut party = Party {
            id,
            began: now,
            arrived: now,
            priority: rank as i64,
            class: rank,
            ..Party::default()
        };
        let scene = Scene { now, waiters: &[party], holders: &[self.holder], facts: &self.ranks };
        party.note = self.scheduler.arrive(&scene).unwrap();
        self.waiters.push(party);
        id
    }

    fn next(&mut self) -> u64 {
        self.now += MILLISECOND;
        let scene =
            Scene { now: self.now, waiters: &self.waiters, holders: &[], facts: &self.ranks };
        let Ok(Pick::Waiter(id)) = self.scheduler.pick(&scene) else { panic!("no pick") };
        self.holder = self.waiters.remove(self.waiters.iter().position(|it| it.id == id).unwrap());
        id
    }

    fn order(&mut self, arrivals: &[u64]) -> Vec<u64> {
        for &rank in arrivals {
            self.arrive(rank);
        }
        (0..self.waiters.len()).map(|_| self.next()).collect()
    }
}

#[test]
fn a_late_manager_goes_first_where_the_scheduler_says_so() {
    let order = |name, options| Row::new(name, options).order(&[CLERK, CLERK, MANAGER, CLERK]);
    assert_eq!(order("fifo", &[]), [11, 21, 35, 41]);
    assert_eq!(order("priority", &[]), [35, 11, 21, 41]);
    assert_eq!(order("role-order", &[]), [35, 11, 21, 41]);
}

#[test]
fn a_manager_passes_thirty_clerks_who_keep_their_order() {
    let mut row = Row::new("role-order", &[]);
    let mut clerks: Vec<_> = (0..30).map(|_| row.arrive(CLERK)).collect();
    for _ in 0..500 {
        let manager = row.arrive(MANAGER);
        assert_eq!(row.next(), manager);
        assert_eq!(row.next(), clerks.remove(0));
        clerks.push(row.arrive(CLERK));
    }
}

#[test]
fn a_pick_compares_each_class_once() {
    let mut row = Row::new("role-order", &[("patience", "1h")]);
    for serial in 0..3000 {
        row.arrive([CLERK, 3, MANAGER][serial % 3]);
    }
    row.ranks.comparisons.set(0);
    assert_eq!((row.next(), row.ranks.comparisons.get()), (35, 2));
}

#[test]
fn with_no_patience_each_subschedule_finishes_before_the_next() {
    let mut row = Row::new("role-order", &[("patience", "0s")]);
    assert_eq!(row.order(&[CLERK, CLERK, 3, CLERK, MANAGER]), [11, 21, 55, 33, 41]);
}

#[test]
fn a_clerk_out_of_patience_is_not_passed() {
    let mut row = Row::new("role-order", &[("patience", "10ms")]);
    row.arrive(CLERK);
    row.now += 10 * MILLISECOND;
    assert_eq!(row.order(&[CLERK, MANAGER]), [11, 35, 21]);
}

#[test]
fn a_fence_closes_a_subschedule_that_no_arrival_would() {
    for (options, wanted) in
        [(&[("patience", "0s")][..], [23, 11]), (&[("patience", "0s"), ("fence", "5ms")], [11, 23])]
    {
        let mut row = Row::new("role-order", options);
        row.holder = Party { id: MANAGER, class: MANAGER, ..Party::default() };
        row.arrive(CLERK);
        row.now += 5 * MILLISECOND;
        assert_eq!(row.order(&[3]), wanted);
    }
}

#[test]
fn a_stream_of_managers_starves_nobody() {
    for (name, options) in
        [("role-order", &[][..]), ("role-order", &[("patience", "0s")]), ("priority", &[])]
    {
        let mut row = Row::new(name, options);
        row.order(&[MANAGER]);
        row.arrive(MANAGER);
        let clerk = row.arrive(CLERK);
        let passed = (0..2000).position(|_| {
            row.arrive(MANAGER);
            row.next() == clerk
        });
        assert!(passed.is_some_and(|count| count > 100), "{name} {options:?}: {passed:?}");
    }
}

#[test]
fn timestamp_goes_by_the_transaction_and_not_the_request() {
    let mut row = Row::new("timestamp", &[]);
    row.arrive(MANAGER);
    row.arrive(CLERK);
    row.waiters[1].began = 0;
    assert_eq!(row.order(&[]), [21, 15]);
}

#[test]
fn bad_options_are_refused_with_the_reason() {
    for (name, key, value, reason) in [
        ("fifo", "patience", "1s", "unknown option \"patience\""),
        ("role-order", "patience", "soon", "is not a time"),
        ("role-order", "fence", "0s", "more than zero"),
        ("priority", "aging", "0ms", "more than zero"),
    ] {
        assert!(instance(name, &[(key, value)]).err().unwrap().contains(reason), "{name} {key}");
    }
}
