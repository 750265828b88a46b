//! Commits under every protocol, handler and fault.

use super::seeded::for_seeds;
use super::*;

/// Busy, or full of racing commits, by turns.
fn drawn(seed: u64) -> Workload {
    match seed % 4 {
        0 => Workload::commit_races(seed),
        1 => Workload::random(seed, Mix::Whole),
        _ => Workload::random(seed, Mix::Everything),
    }
}

fn well_formed(seed: u64) -> Workload {
    drawn(seed).under(seed, &[Sep, Asep, Asep], &Handler::WELL_FORMED)
}

#[test]
fn sep_and_well_formed_asep_are_serializable_and_say_so() {
    for_seeds(100, |world, seed| {
        let record = world.run(&well_formed(seed), fifo());
        assert!(record.reports().all(|(_, report)| !report.traded && !report.missed_signal));
        check::locking(&record)
    });
}

#[test]
fn faults_leave_them_atomic_and_serializable() {
    for_seeds(200, |world, seed| {
        check::locking(&world.run(&well_formed(seed).with_faults(seed), fifo()))
    });
}

#[test]
fn any_mix_is_atomic_and_owns_up_to_its_cycles() {
    let handlers = [Handler::WELL_FORMED, Handler::ILL_FORMED].concat();
    for_seeds(150, |world, seed| {
        let workload = drawn(seed).under(seed, &Protocol::ALL, &handlers);
        let workload = if seed % 5 < 2 { workload.with_faults(seed) } else { workload };
        check::always(&world.run(&workload, fifo()))
    });
}

#[test]
fn the_checker_catches_ep_and_each_ill_formed_handler() {
    let world = World::new(30);
    let handlers = Handler::ILL_FORMED.map(|handler| (Asep, handler));
    for (protocol, handler) in handlers.into_iter().chain([(Ep, Handler::Abort)]) {
        let run = |seed| world.run(&drawn(seed).under(seed, &[protocol], &[handler]), fifo());
        let caught = (0..400).map(run).find(|record| check::serializable(record).is_err());
        let mut record = caught.unwrap_or_else(|| panic!("no cycle: {protocol:?}, {handler:?}"));
        assert_eq!(check::always(&record), Ok(()));
        record.trace.retain(|entry| !matches!(entry.what, What::Told(_)));
        rejects(check::serializable_as_reported(&record), "none reported");
    }
}

#[test]
fn higher_replays_change_nothing_below() {
    for_seeds(20, |world, seed| {
        let all = Workload::random(seed, Mix::Confined).under(seed, &[Asep], &[Handler::Rollback]);
        let (with, without) = (world.run(&all, fifo()), world.run(&all.seen_from(North), fifo()));
        check::same_below(North, &with, &without)
    });
}

/// High writes at every site, and has to replay one. Another then reads all that it wrote.
fn transfer(kind: Kind, faults: &[(usize, Fault)]) -> Record {
    let x = table(A, Low);
    let mut writer = at(0, High, kind, &Site::ALL.map(|site| write(table(site, High), 0)));
    writer.statements[0].push(read(x, 0));
    writer.faults = faults.to_vec();
    let reader = at(30, High, Whole, &Site::ALL.map(|site| read(table(site, High), 0)));
    play(vec![writer.under(Asep), at(2, Low, Whole, &[write(x, 0)]), reader])
}

#[test]
fn a_transfer_survives_any_two_faults() {
    // A rollback, three prepares, the log, three commits, and recovery.
    let faults = || (0..9).flat_map(|step| Fault::ALL.map(|fault| (step, fault)));
    let mut outcomes = Vec::new();
    for first in faults() {
        let record = transfer(Interactive, &[first]);
        assert_eq!(record.trace.iter().any(|it| it.what == What::Struck(first.1)), first.0 < 8);
        outcomes.push((endings(&record)[0], record.changes.len() > 1));
        for second in faults().filter(|second| second.0 > first.0) {
            transfer(Whole, &[first, second]);
        }
    }
    for outcome in [(Committed, true), (Failed, false), (Unknown, true), (Unknown, false)] {
        assert!(outcomes.contains(&outcome), "{outcome:?}");
    }
}

#[test]
fn a_site_that_misses_the_decision_stays_locked_and_the_others_do_not() {
    let (a, b) = (table(A, Low), table(B, Low));
    let writer = at(0, Low, Whole, &[write(a, 0), write(b, 0)]);
    let record = play(vec![
        Script { faults: vec![(4, Fault::RequestLost)], ..writer },
        at(20, Low, Whole, &[write(b, 0)]),
        at(20, High, LONE, &[read(b, 0)]),
        at(20, High, ReadCommitted, &[read(b, 0)]),
        at(30, Low, Whole, &[write(a, 0)]),
    ]);
    assert_eq!(order(&record)[..2], [0, 4]);
    assert!([1, 2, 3, 4].into_iter().all(|client| seen(&record, client) >= 1));
}

#[test]
fn the_atomicity_checker_finds_each_kind_of_damage() {
    let damaged = |damage: &dyn Fn(&mut Record)| {
        let mut record = transfer(Whole, &[]);
        damage(&mut record);
        check::atomic(&record)
    };
    let (file, by) = (table(File, High), Attempt { client: 0, number: 0 });
    rejects(damaged(&|record| drop(record.changes.remove(&file))), "torn");
    rejects(damaged(&|it| it.changes.get_mut(&file).unwrap().extend_from_within(..)), "torn");
    rejects(damaged(&|record| record.changes.clear()), "lost");
    rejects(damaged(&|record| record.prepared.push((by, B))), "stays prepared");
    let deny = |record: &mut Record| {
        record.trace.iter_mut().rfind(|entry| entry.by == by).unwrap().what = What::Ended(Failed);
    };
    rejects(damaged(&deny), "took effect");
}

#[test]
fn a_miscounted_message_is_found() {
    let mut record = transfer(Whole, &[]);
    for entry in &mut record.trace {
        if let What::Told(crate::commit::Step::Committed(report)) = &mut entry.what {
            report.messages += 1;
        }
    }
    rejects(check::messages(&record), "miscounts");
}
