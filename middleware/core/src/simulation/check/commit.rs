//! Checks on the outcome of each commit.

use std::collections::BTreeMap;

use tiergate_config::Protocol;

use super::Verdict;
use crate::simulation::session::sites;
use crate::simulation::{Access, Attempt, Ending, Kind, Record};

/// Each transaction's writes took effect once each, or not at all, as its client was told.
/// Nothing stays prepared.
pub fn atomic(record: &Record) -> Verdict {
    let mut applied = BTreeMap::<Attempt, Vec<Access>>::new();
    for change in record.changes.values().flatten() {
        applied.entry(change.by).or_default().push(change.access);
    }
    for (by, ending) in record.endings() {
        let applied = applied.remove(&by).unwrap_or_default();
        let mut meant: Vec<_> = record.script(by).writes().copied().collect();
        meant.sort_by_key(|access| access.relation);
        match ending {
            _ if !applied.is_empty() && applied != meant => {
                return Err(format!("{by:?} is torn: it wrote {applied:?}, and not {meant:?}"));
            }
            Ending::Committed if applied != meant => {
                return Err(format!("{by:?} was acknowledged, and is lost"));
            }
            Ending::Committed | Ending::Unknown => {}
            _ if applied.is_empty() => {}
            _ => return Err(format!("{by:?} took effect, though it ended as {ending:?}")),
        }
    }
    match record.prepared.first() {
        Some((by, site)) => Err(format!("{by:?} stays prepared at {site:?}")),
        None => Ok(()),
    }
}

/// Each commit took 4n + 2·rounds·low messages, in as many rounds as its protocol allows.
pub fn messages(record: &Record) -> Verdict {
    record.reports().try_for_each(|(by, report)| {
        let script = record.script(by);
        let down = |access: &&Access| {
            script.kind != Kind::ReadCommitted && access.relation.label != script.label
        };
        let (all, low) =
            (sites(script.accesses()).len(), sites(script.accesses().filter(down)).len());
        let rounds = match script.protocol {
            _ if low == 0 => 0..=0,
            Protocol::Ep => 0..=0,
            Protocol::Sep => 1..=1,
            Protocol::Asep => 1 + report.rollbacks.div_ceil(low as u32)..=script.max_rounds,
        };
        let expected = (all, low, 4 * all + 2 * report.rounds as usize * low);
        match rounds.contains(&report.rounds)
            && (report.sites, report.low_readers, report.messages) == expected
        {
            true => Ok(()),
            false => Err(format!("{by:?} miscounts its messages or rounds: {report:?}")),
        }
    })
}
