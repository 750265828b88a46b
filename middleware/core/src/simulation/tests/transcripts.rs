//! What the coordinator says, step by step, in one history.
//!
//! High reads x at A. Low writes x, and y at B, and commits. High reads y, writes at both sites,
//! and commits.

use super::*;
use crate::commit::{Reason, Step};

fn high(protocol: Protocol, handler: Handler) -> Script {
    let statement = |site| vec![write(table(site, High), 0), read(table(site, Low), 0)];
    let statements = vec![statement(A), statement(B)];
    Script { statements, handler, protocol, ..at(0, High, Whole, &[]).thinking(30) }
}

/// High's steps, and whether the history is serializable.
fn transcript(high: Script) -> (String, bool) {
    let low = at(5, Low, Whole, &[write(table(A, Low), 0), write(table(B, Low), 0)]);
    let record = World::new(8).run(&workload(vec![high, low]), fifo());
    assert_eq!(check::always(&record), Ok(()));
    let names = |sites: &[_]| sites.iter().map(|&site| Site::of(site)).collect::<Vec<_>>();
    let line = |step: &Step| match step {
        Step::Prepare(sites) => format!("prepare {:?}", names(sites)),
        Step::Commit(sites) => format!("commit {:?}", names(sites)),
        Step::Handle { site, .. } => format!("handle {:?}", Site::of(*site)),
        Step::Abort(Reason::Signalled(_)) => "abort: signalled".into(),
        Step::Abort(Reason::OutOfRounds(_)) => "abort: out of rounds".into(),
        Step::Abort(Reason::VotedNo(site)) => format!("abort: {:?} voted no", Site::of(*site)),
        Step::Committed(report) => format!(
            "{} messages{}{}",
            report.messages,
            if report.traded { ", traded" } else { "" },
            if report.missed_signal { ", missed a signal" } else { "" },
        ),
        other => format!("{other:?}").to_lowercase(),
    };
    let lines = record.trace.iter().filter_map(|entry| match &entry.what {
        What::Told(step) if entry.by.client == 0 => Some(line(step)),
        _ => None,
    });
    (lines.collect::<Vec<_>>().join("; "), check::serializable(&record).is_ok())
}

#[test]
fn ep_commits_the_anomaly() {
    let told = "log; commit [A, B]; 8 messages, missed a signal";
    assert_eq!(transcript(high(Ep, Handler::Rollback)), (told.into(), false));
}

#[test]
fn sep_aborts() {
    assert_eq!(transcript(high(Sep, Handler::Rollback)), ("abort: signalled".into(), true));
}

#[test]
fn asep_replays_one_site_and_prepares_late() {
    let told = "handle A; prepare [A, B]; log; commit [A, B]; 16 messages";
    assert_eq!(transcript(high(Asep, Handler::Rollback)), (told.into(), true));
}

#[test]
fn ignoring_takes_one_round_and_continuing_takes_two() {
    for (handler, messages) in [(Handler::Ignore, 12), (Handler::Continue, 16)] {
        let told =
            format!("handle A; prepare [A, B]; log; commit [A, B]; {messages} messages, traded");
        assert_eq!(transcript(high(Asep, handler)), (told, false));
    }
}

#[test]
fn a_savepoint_after_the_read_repairs_nothing() {
    let script = Script { savepoints: vec![1], ..high(Asep, Handler::RollbackLater) };
    let told = "handle A; prepare [A, B]; log; commit [A, B]; 16 messages, traded";
    assert_eq!(transcript(script), (told.into(), false));
}

#[test]
fn asep_gives_up_when_it_must() {
    let script = || high(Asep, Handler::Rollback);
    assert_eq!(transcript(high(Asep, Handler::Abort)).0, "handle A; abort: signalled");
    assert_eq!(
        transcript(Script { max_rounds: 1, ..script() }).0,
        "handle A; abort: out of rounds"
    );
    let unlogged = Script { faults: vec![(3, Fault::Failure)], ..script() };
    assert_eq!(transcript(unlogged).0, "handle A; prepare [A, B]; log; abort(notlogged)");

    let mut shown_x = Script { kind: Interactive, ..script() };
    shown_x.statements[0].remove(0);
    assert_eq!(transcript(shown_x).0, "handle A; abort: A voted no");
}
