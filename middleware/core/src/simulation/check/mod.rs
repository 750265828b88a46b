//! Judges a run by its record alone. Nothing here asks the core what it meant to do.

mod commit;
mod order;

use std::collections::{BTreeMap, BTreeSet};

pub use commit::{atomic, messages};
pub use order::{serializable, serializable_as_reported, subschedules};

use super::{Attempt, Ending, Entry, Label, Record, Role, Site, What, World};
use crate::schedule::Cause;

/// An error says what went wrong, and to whom.
pub type Verdict = Result<(), String>;

/// The checks that must hold for any scheduler, unless a client uses EP or an ill-formed handler.
pub fn locking(record: &Record) -> Verdict {
    serializable(record)?;
    always(record)
}

/// The checks that must hold whatever the protocols, the handlers and the faults.
pub fn always(record: &Record) -> Verdict {
    atomic(record)?;
    messages(record)?;
    serializable_as_reported(record)?;
    finished(record)?;
    pools(record)?;
    unobstructed(record)
}

/// Every transaction that began has ended, and the core has kept nothing.
pub fn finished(record: &Record) -> Verdict {
    let ended: BTreeSet<_> = record.endings().map(|(by, _)| by).collect();
    match record.trace.iter().find(|entry| !ended.contains(&entry.by)) {
        Some(entry) => Err(format!("{:?} is stuck", entry.by)),
        None if record.left_over > 0 => Err(format!("{} things are still held", record.left_over)),
        None => Ok(()),
    }
}

/// No pool overfills, no reserve goes to another role, and only granted requests have connections.
/// So a transaction that waits for its first lock has none.
pub fn pools(record: &Record) -> Verdict {
    let mut pools = BTreeMap::<(Label, Site), BTreeSet<Attempt>>::new();
    for Entry { by, what, .. } in &record.trace {
        let label = record.script(*by).label;
        for site in Site::ALL {
            let holders = pools.entry((label, site)).or_default();
            match what {
                What::Granted(sites) if sites.contains(&site) => {
                    holders.insert(*by);
                    let others =
                        holders.iter().filter(|held| record.script(**held).role != Role::Manager);
                    if holders.len() > record.pool_size {
                        return Err(format!("{by:?} overfills the pool of {site:?}"));
                    } else if others.count() > record.pool_size - World::RESERVE {
                        return Err(format!("{by:?} takes from the reserve of {site:?}"));
                    }
                }
                What::Waiting(in_use) if in_use[site as usize] != holders.len() => {
                    return Err(format!(
                        "as {by:?} waits, {site:?} has a connection out to no granted request"
                    ));
                }
                What::Ended(_) => drop(holders.remove(by)),
                _ => {}
            }
        }
    }
    Ok(())
}

/// No statement met a higher transaction inside a site, or a second writer in a SQLite file.
pub fn unobstructed(record: &Record) -> Verdict {
    record.trace.iter().try_for_each(|entry| match entry.what {
        What::Obstructed(other) => Err(format!("a site made {:?} wait for {other:?}", entry.by)),
        _ => Ok(()),
    })
}

/// For workloads of transactions sent whole.
pub fn no_deadlock(record: &Record) -> Verdict {
    let victim = record.endings().find(|(_, ending)| *ending == Ending::Aborted(Cause::Deadlock));
    victim.map_or(Ok(()), |(by, _)| Err(format!("{by:?} was in a deadlock")))
}

/// Those whom `label` dominates did and saw the same things, at the same times, in both runs.
pub fn same_below(label: Label, with: &Record, without: &Record) -> Verdict {
    let below = |record: &Record| -> Vec<Entry> {
        let is_below = |entry: &&Entry| label.dominates(record.script(entry.by).label);
        record.trace.iter().filter(is_below).cloned().collect()
    };
    let (with, without) = (below(with), below(without));
    match (0..with.len().max(without.len())).find(|&at| with.get(at) != without.get(at)) {
        Some(at) => {
            Err(format!("{:?} with the others, but {:?} without", with.get(at), without.get(at)))
        }
        None => Ok(()),
    }
}
