//! Decides whether a list-append history is serializable, from what its clients saw alone.
//!
//! Every appended value is unique, so a list's final contents give the order of its writers, and a
//! read names the version that it saw. This shares nothing with the proxy or its simulation.

use std::collections::{BTreeMap, BTreeSet};

pub type Key = usize;
pub type Lists = BTreeMap<Key, Vec<u64>>;

#[derive(Clone, Debug)]
pub enum Operation {
    Append(Key, u64),
    Read(Key, Vec<u64>),
}

#[derive(Clone, Debug)]
pub struct Transaction {
    pub operations: Vec<Operation>,
    pub committed: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Anomaly {
    /// A committed append is not in its list.
    Lost(u64),
    /// A list has a value that no committed transaction appended to it, or has it twice.
    Stray(u64),
    /// This transaction read something that its list never held.
    NoSuchVersion(usize),
    /// This transaction's read disagrees with its own appends.
    OwnAppends(usize),
    /// Each of these transactions must come before the next, and the last before the first.
    Cycle(Vec<usize>),
}

pub fn check(history: &[Transaction], lists: &Lists) -> Result<(), Anomaly> {
    let committed = || history.iter().enumerate().filter(|(_, it)| it.committed);
    let mut writers = BTreeMap::new();
    for (at, transaction) in committed() {
        for operation in &transaction.operations {
            if let Operation::Append(key, value) = *operation {
                writers.insert((key, value), at);
            }
        }
    }
    let mut versions: BTreeMap<Key, Vec<usize>> = BTreeMap::new();
    for (&key, list) in lists {
        let order = list.iter().map(|&it| writers.remove(&(key, it)).ok_or(Anomaly::Stray(it)));
        versions.insert(key, order.collect::<Result<_, _>>()?);
    }
    if let Some(&(_, value)) = writers.keys().next() {
        return Err(Anomaly::Lost(value));
    }

    let mut edges = BTreeSet::new();
    for order in versions.values() {
        edges.extend(order.windows(2).map(|pair| (pair[0], pair[1])));
    }
    for (reader, transaction) in committed() {
        for (step, operation) in transaction.operations.iter().enumerate() {
            let Operation::Read(key, seen) = operation else { continue };
            if !lists[key].starts_with(seen) {
                return Err(Anomaly::NoSuchVersion(reader));
            }
            let (before, after) = versions[key].split_at(seen.len());
            let appended = transaction.operations[..step]
                .iter()
                .filter(|it| matches!(it, Operation::Append(to, _) if to == key));
            if appended.count() != before.iter().filter(|&&writer| writer == reader).count() {
                return Err(Anomaly::OwnAppends(reader));
            }
            edges.extend(before.last().map(|&writer| (writer, reader)));
            edges.extend(after.first().map(|&writer| (reader, writer)));
        }
    }
    edges.retain(|(from, to)| from != to);
    cycle(edges).map_or(Ok(()), |members| Err(Anomaly::Cycle(members)))
}

/// Strips the edges that lead to a dead end. Any walk along the rest must come round.
fn cycle(mut edges: BTreeSet<(usize, usize)>) -> Option<Vec<usize>> {
    loop {
        let next: BTreeMap<_, _> = edges.iter().copied().collect();
        let count = edges.len();
        edges.retain(|(_, to)| next.contains_key(to));
        if edges.len() == count {
            let mut walk = vec![*next.keys().next()?];
            loop {
                let step = next[walk.last()?];
                if let Some(start) = walk.iter().position(|&it| it == step) {
                    return Some(walk.split_off(start));
                }
                walk.push(step);
            }
        }
    }
}

#[test]
fn the_checker_catches_each_anomaly() {
    use Operation::Append;
    let read = |key, seen: &[u64]| Operation::Read(key, seen.to_vec());
    let done = |operations: &[_]| Transaction { operations: operations.to_vec(), committed: true };
    let verdict = |history: &[_], x: &[u64], y: &[u64]| {
        check(history, &[(0, x.to_vec()), (1, y.to_vec())].into())
    };
    let cycle = |members: &[usize]| Err(Anomaly::Cycle(members.to_vec()));
    let both = done(&[Append(0, 1), Append(1, 2)]);
    let aborted = Transaction { committed: false, ..both.clone() };

    let serial = [both.clone(), done(&[read(0, &[1]), Append(1, 3), read(1, &[2, 3])])];
    assert_eq!(verdict(&serial, &[1], &[2, 3]), Ok(()));
    assert_eq!(verdict(&serial, &[], &[2, 3]), Err(Anomaly::Lost(1)));
    assert_eq!(verdict(&serial, &[1, 1], &[2, 3]), Err(Anomaly::Stray(1)));
    let dirty_read = [aborted, done(&[read(0, &[1])])];
    assert_eq!(verdict(&dirty_read, &[], &[]), Err(Anomaly::NoSuchVersion(1)));
    assert_eq!(verdict(&dirty_read, &[1], &[]), Err(Anomaly::Stray(1)));
    let forgetful = [done(&[Append(0, 1), read(0, &[])])];
    assert_eq!(verdict(&forgetful, &[1], &[]), Err(Anomaly::OwnAppends(0)));

    let crossed_writes = [both.clone(), done(&[Append(0, 3), Append(1, 4)])];
    assert_eq!(verdict(&crossed_writes, &[1, 3], &[4, 2]), cycle(&[0, 1]));
    let read_skew = [both, done(&[read(0, &[]), read(1, &[2])])];
    assert_eq!(verdict(&read_skew, &[1], &[2]), cycle(&[0, 1]));
    let write_skew = [done(&[read(0, &[]), Append(1, 2)]), done(&[read(1, &[]), Append(0, 1)])];
    assert_eq!(verdict(&write_skew, &[1], &[2]), cycle(&[0, 1]));
    let long_fork = [
        done(&[Append(0, 1)]),
        done(&[read(0, &[1]), read(1, &[])]),
        done(&[Append(1, 2)]),
        done(&[read(0, &[]), read(1, &[2])]),
    ];
    assert_eq!(verdict(&long_fork, &[1], &[2]), cycle(&[0, 1, 2, 3]));
}
