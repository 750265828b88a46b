mod checkers;
mod commits;
mod schedulers;
mod scripted;
mod seeded;
mod transcripts;

use schedulers::*;
use tiergate_config::Protocol::{self, Asep, Ep, Sep};

use super::Ending::*;
use super::Kind::*;
use super::Label::*;
use super::Role::*;
use super::Site::*;
use super::check::Verdict;
use super::*;
use crate::schedule::{Cause, SchedulerFactory, Time, Use};

const LONE: Kind = Lone { pins: false };
const DEADLOCK: Ending = Aborted(Cause::Deadlock);

fn ms(count: u64) -> Time {
    Time::from_millis(count)
}

fn table(site: Site, label: Label) -> Relation {
    Relation { site, label, number: 0 }
}

fn read(table: Relation, key: u8) -> Access {
    table.access(Use::Read, Some(key))
}

fn write(table: Relation, key: u8) -> Access {
    table.access(Use::Write, Some(key))
}

fn at(start: u64, label: Label, kind: Kind, accesses: &[Access]) -> Script {
    Script { start: ms(start), ..Script::new(label, kind, accesses) }
}

impl Script {
    fn by(self, role: Role) -> Self {
        Self { role, ..self }
    }

    fn thinking(self, time: u64) -> Self {
        Self { pace: Pace { think: ms(time), ..self.pace }, ..self }
    }

    fn committing(self, time: u64) -> Self {
        Self { pace: Pace { commit: [ms(time); 3], ..self.pace }, ..self }
    }

    fn under(self, protocol: Protocol) -> Self {
        Self { protocol, ..self }
    }

    fn preparing(self, time: u64) -> Self {
        Self { pace: Pace { prepare: ms(time), ..self.pace }, ..self }
    }
}

fn workload(scripts: Vec<Script>) -> Workload {
    Workload { scripts }
}

/// Plays scripts under `fifo`, and makes the locking checks.
#[track_caller]
fn play_in(pool_size: usize, scripts: Vec<Script>) -> Record {
    let record = World::new(pool_size).run(&workload(scripts), fifo());
    assert_eq!(check::locking(&record), Ok(()));
    record
}

#[track_caller]
fn play(scripts: Vec<Script>) -> Record {
    play_in(8, scripts)
}

#[track_caller]
fn rejects<T: std::fmt::Debug>(verdict: Result<T, String>, words: &str) {
    let fault = verdict.unwrap_err();
    assert!(fault.contains(words), "{fault}");
}

/// By client.
fn endings(record: &Record) -> Vec<Ending> {
    let mut endings: Vec<_> = record.endings().collect();
    endings.sort_by_key(|(by, _)| *by);
    endings.into_iter().map(|(_, ending)| ending).collect()
}

/// The clients in the order of their commits.
fn order(record: &Record) -> Vec<usize> {
    record.endings().filter(|(_, ending)| *ending == Committed).map(|(by, _)| by.client).collect()
}

/// How many changes a client's last read saw.
fn seen(record: &Record, client: usize) -> usize {
    let count = |entry: &Entry| match entry.what {
        What::Saw(_, count) if entry.by.client == client => Some(count),
        _ => None,
    };
    record.trace.iter().rev().find_map(count).unwrap()
}
