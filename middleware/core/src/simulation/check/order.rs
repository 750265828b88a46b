//! Checks on the order of transactions.

use std::collections::{BTreeMap, BTreeSet};

use super::Verdict;
use crate::schedule::{Time, Use};
use crate::simulation::{Attempt, Ending, Entry, Kind, Record, What};

/// Who must come after each transaction.
type Graph = BTreeMap<Attempt, BTreeSet<Attempt>>;

/// The committed transactions and lone reads could have run one at a time. Of a READ COMMITTED
/// transaction, only the writes count.
pub fn serializable(record: &Record) -> Verdict {
    let unacknowledged = record.changes.values().flatten().map(|change| change.by);
    acyclic(record, &acknowledged(record).chain(unacknowledged).collect())
}

/// The same, of those whose clients were told that they were serializable. So every cycle has a
/// member that owned up. The others cannot know: a lower writer must not learn of a higher reader.
pub fn serializable_as_reported(record: &Record) -> Verdict {
    let mut vouched: BTreeSet<_> = acknowledged(record).collect();
    for (by, _) in record.reports().filter(|(_, report)| report.traded || report.missed_signal) {
        vouched.remove(&by);
    }
    acyclic(record, &vouched).map_err(|fault| format!("though none reported it, {fault}"))
}

fn acknowledged(record: &Record) -> impl Iterator<Item = Attempt> {
    record.endings().filter(|(_, ending)| *ending == Ending::Committed).map(|(by, _)| by)
}

fn acyclic(record: &Record, committed: &BTreeSet<Attempt>) -> Verdict {
    let mut graph = Graph::new();
    for entry in record.trace.iter().filter(|entry| committed.contains(&entry.by)) {
        let What::Saw(access, seen) = entry.what else { continue };
        if access.usage == Use::Read && record.script(entry.by).kind == Kind::ReadCommitted {
            continue;
        }
        // It follows each change that it saw, and precedes each that it missed. So two writers
        // that missed each other make a cycle.
        for (at, change) in record.changes.get(&access.relation).into_iter().flatten().enumerate() {
            if change.by != entry.by
                && committed.contains(&change.by)
                && change.access.conflicts(&access)
            {
                let (first, second) =
                    if at < seen { (change.by, entry.by) } else { (entry.by, change.by) };
                graph.entry(first).or_default().insert(second);
            }
        }
    }
    cycle(graph).map_or(Ok(()), |cycle| Err(format!("these form a cycle: {cycle:?}")))
}

fn cycle(mut graph: Graph) -> Option<Vec<Attempt>> {
    // Peel off whoever precedes nobody. From anyone left, any path runs into a cycle.
    loop {
        let last =
            graph.iter().filter(|(_, later)| !later.iter().any(|next| graph.contains_key(next)));
        let last: BTreeSet<_> = last.map(|(by, _)| *by).collect();
        if last.is_empty() {
            break;
        }
        graph.retain(|by, _| !last.contains(by));
    }
    let mut path = vec![*graph.keys().next()?];
    loop {
        let next = *graph[path.last()?].iter().find(|next| graph.contains_key(next))?;
        match path.iter().position(|&earlier| earlier == next) {
            Some(start) => return Some(path.split_off(start)),
            None => path.push(next),
        }
    }
}

/// Divides a run of whole transactions at one label into the fewest subschedules, and gives each
/// transaction's. Conflicts never run back to an earlier subschedule, and within one they never
/// run from the less significant to the more.
///
/// Any serializable history meets those rules with one transaction in each subschedule. So there
/// is a third: a transaction cannot be in an earlier subschedule than a more significant rival
/// that was waiting when it started, unless it had by then waited for `patience`.
pub fn subschedules(record: &Record, patience: Time) -> Result<Vec<(Attempt, usize)>, String> {
    let mut waiting = BTreeMap::new();
    let mut started: Vec<Attempt> = Vec::new();
    // The second's subschedule is at least this far after the first's.
    let mut bounds: Vec<(Attempt, Attempt, usize)> = Vec::new();
    for &Entry { time, by, ref what } in &record.trace {
        let script = record.script(by);
        let is_rival = |other: &&Attempt| {
            record
                .script(**other)
                .accesses()
                .any(|theirs| script.accesses().any(|ours| ours.conflicts(theirs)))
        };
        match what {
            What::Asked if !started.contains(&by) => drop(waiting.insert(by, time)),
            What::Ended(_) => drop(waiting.remove(&by)),
            What::Granted(_) => {
                let Some(asked) = waiting.remove(&by) else { continue };
                for &earlier in started.iter().filter(is_rival) {
                    bounds.push((
                        earlier,
                        by,
                        script.role.outranks(record.script(earlier).role).into(),
                    ));
                }
                if time - asked < patience {
                    let passed = waiting
                        .keys()
                        .filter(|other| record.script(**other).role.outranks(script.role));
                    bounds.extend(passed.filter(is_rival).map(|&passed| (passed, by, 0)));
                }
                started.push(by);
            }
            _ => {}
        }
    }
    let mut places: BTreeMap<_, _> = started.iter().map(|&by| (by, 0)).collect();
    bounds.retain(|(first, ..)| places.contains_key(first));
    while let Some(&(first, second, gap)) =
        bounds.iter().find(|(a, b, gap)| places[a] + gap > places[b])
    {
        if places[&first] >= started.len() {
            return Err(format!(
                "no division into subschedules has a place for {first:?} and {second:?}"
            ));
        }
        places.insert(second, places[&first] + gap);
    }
    Ok(places.into_iter().collect())
}
