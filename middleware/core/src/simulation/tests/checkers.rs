//! Each checker rejects a bad run.

use super::scripted::{crossed_commits, embrace, overtaken_writer, queue, straddling_reader};
use super::*;

/// Makes a client's reads see less than they did.
fn blind(record: &mut Record, client: usize, count: usize) {
    for entry in record.trace.iter_mut().filter(|entry| entry.by.client == client) {
        if let What::Saw(_, seen) = &mut entry.what {
            *seen = count;
        }
    }
}

#[test]
fn a_commit_with_no_round_makes_a_cycle() {
    let mut scripts = overtaken_writer(Interactive);
    scripts[2] = straddling_reader().under(Ep);
    let record = World::new(8).run(&workload(scripts), fifo());
    rejects(check::serializable(&record), "cycle");
    // No signal had come when it committed, since the writer of what it read was undecided.
    assert_eq!(check::serializable_as_reported(&record), Ok(()));
}

#[test]
fn lone_reads_in_opposite_orders_make_a_cycle() {
    let mut record = play(crossed_commits());
    blind(&mut record, 2, 1);
    assert_eq!(check::serializable(&record), Ok(()));
    blind(&mut record, 3, 1);
    rejects(check::serializable(&record), "cycle");
}

#[test]
fn a_phantom_makes_a_cycle() {
    let x = table(A, Low);
    let count_and_add = |start, key| {
        at(start, Low, Whole, &[x.access(Use::Read, None), x.access(Use::Insert, Some(key))])
    };
    let mut record = play(vec![count_and_add(0, 1), count_and_add(1, 2)]);
    blind(&mut record, 1, 0);
    rejects(check::serializable(&record), "cycle");
}

#[test]
fn a_transaction_or_a_lock_left_behind_is_found() {
    let mut record = play(queue());
    rejects(check::finished(&Record { left_over: 1, ..record.clone() }), "still held");
    record.trace.pop();
    rejects(check::finished(&record), "stuck");
}

#[test]
fn a_misused_pool_is_found() {
    let crowd = |role| {
        play((0..3).map(|key| at(0, Low, Whole, &[write(table(A, Low), key)]).by(role)).collect())
    };
    rejects(check::pools(&Record { pool_size: 2, ..crowd(Manager) }), "overfills");
    rejects(check::pools(&Record { pool_size: 3, ..crowd(Clerk) }), "reserve");

    let mut record = play(queue());
    let waiter = record.trace.iter_mut().find(|entry| matches!(entry.what, What::Waiting(_)));
    waiter.unwrap().what = What::Waiting([2, 0, 0]);
    rejects(check::pools(&record), "no granted request");
}

#[test]
fn an_obstruction_is_found() {
    let mut record = play(queue());
    record.trace[0].what = What::Obstructed(Attempt { client: 1, number: 0 });
    rejects(check::unobstructed(&record), "wait for");
}

#[test]
fn a_deadlock_is_found() {
    rejects(check::no_deadlock(&play(embrace(Interactive, [Clerk; 2]))), "deadlock");
}

#[test]
fn incomparable_labels_in_one_file_notice_each_other() {
    let writer = |start, label| at(start, label, Whole, &[write(table(File, label), 0)]);
    let both = workload(vec![writer(0, South), writer(1, North)]);
    let alone = play(both.seen_from(North).scripts);
    rejects(check::same_below(North, &play(both.scripts), &alone), "without");
}

#[test]
fn fifo_makes_no_subschedules() {
    let world = World::new(8);
    let division = |workload: &Workload, scheduler| {
        check::subschedules(&world.run(workload, scheduler), ms(1000))
    };
    let places = division(&workload(queue()), role_order("1s")).unwrap();
    assert_eq!(places.iter().map(|(_, place)| *place).collect::<Vec<_>>(), [0, 1, 1]);
    rejects(division(&workload(queue()), fifo()), "no division");

    let fails =
        |&seed: &u64| division(&Workload::random(seed, Mix::WholeAtOneLabel), fifo()).is_err();
    assert!((0..10).filter(fails).count() >= 7);
}
