//! Interleavings written out by hand. Times are in milliseconds, and a statement takes three.

use super::*;

/// Mid reads low x and writes y. While it prepares, Low commits x, and High then reads both.
/// Only ASEP prepares after the clean round, and only if there is a second site to write at.
pub fn overtaken_writer(high: Kind) -> Vec<Script> {
    let (x, y) = (table(A, Low), table(A, North));
    let both = vec![vec![read(y, 0), read(x, 0)]];
    vec![
        at(0, North, Whole, &[read(x, 0), write(y, 0), write(table(B, North), 0)])
            .under(Asep)
            .preparing(100),
        at(20, Low, Interactive, &[write(x, 0)]),
        Script { statements: both, ..at(40, High, high, &[]) },
    ]
}

#[test]
fn nobody_reads_between_an_overtaken_writer_and_its_overtaker() {
    for high in [Interactive, LONE] {
        let record = play(overtaken_writer(high));
        assert_eq!(endings(&record), [Committed; 3]);
        assert_eq!(order(&record), [1, 0, 2]);
    }
}

/// Reads the old y before Mid's round, and the new x long after.
pub fn straddling_reader() -> Script {
    at(0, High, Interactive, &[read(table(A, North), 0), read(table(A, Low), 0)]).thinking(30)
}

#[test]
fn a_round_waits_for_an_undecided_writer() {
    let mut scripts = overtaken_writer(Interactive);
    scripts[2] = straddling_reader();
    assert_eq!(endings(&play(scripts)), [Committed, Committed, Signalled]);
}

#[test]
fn whoever_precedes_an_overtaken_writer_is_overtaken_too() {
    let (x, y, z) = (table(A, Low), table(A, North), table(A, High));
    let record = play(vec![
        at(0, High, Whole, &[read(y, 0), write(z, 0), write(table(B, High), 0)])
            .under(Asep)
            .preparing(200),
        at(12, North, Whole, &[read(x, 0), write(y, 0), write(table(B, North), 0)])
            .under(Asep)
            .preparing(100),
        at(30, Low, Interactive, &[write(x, 0)]),
        Script { statements: vec![vec![read(x, 0), read(z, 0)]], ..at(50, High, LONE, &[]) },
    ]);
    assert_eq!(order(&record), [2, 1, 0, 3]);
}

/// Two writers each change both sites, and show first at different ones.
pub fn crossed_commits() -> Vec<Script> {
    let (a, b) = (table(A, Low), table(B, Low));
    let writer = |key, first, second| Script {
        pace: Pace { commit: [ms(first), ms(second), ms(1)], ..Pace::default() },
        ..at(0, Low, Whole, &[write(a, key), write(b, key)])
    };
    let reader = |table: Relation| at(20, Low, LONE, &[table.access(Use::Read, None)]);
    vec![writer(0, 1, 50), writer(1, 50, 1), reader(a), reader(b)]
}

#[test]
fn lone_reads_do_not_see_two_commits_in_opposite_orders() {
    let record = play(crossed_commits());
    assert_eq!([seen(&record, 2), seen(&record, 3)], [2, 2]);
}

#[test]
fn a_lone_read_is_taken_again_if_a_spanning_commit_starts_under_it() {
    let mut scripts = crossed_commits();
    scripts[2].start = ms(0);
    scripts[2].pace.travel = ms(20);
    let record = play(scripts);
    assert_eq!(endings(&record)[2..4], [Stale, Committed]);
    assert_eq!(seen(&record, 2), 2);
}

#[test]
fn ddl_spoils_a_pinned_snapshot() {
    let x = table(A, Low);
    let reader = at(0, Low, Lone { pins: true }, &[read(x, 0)]).preparing(50);
    let record = play(vec![reader, at(10, Low, Interactive, &[x.access(Use::Define, None)])]);
    assert_eq!(endings(&record), [Stale, Committed, Committed]);
}

#[test]
fn a_reader_that_stops_waiting_for_a_stream_of_commits_is_signalled() {
    let x = table(A, Low);
    let slow = Pace { commit: [ms(30); 3], ..Pace::default() };
    let writer =
        |key| Script { pace: slow, ..at(20 * u64::from(key), Low, Whole, &[write(x, key)]) };
    let reader = at(10, High, Interactive, &[x.access(Use::Read, None)]);
    let record = play((0..4).map(writer).chain([reader]).collect());
    assert_eq!(endings(&record)[4], Signalled);
}

/// Two transactions that write the same two rows in opposite orders. The second is the younger.
pub fn embrace(kind: Kind, roles: [Role; 2]) -> Vec<Script> {
    let (x, y) = (write(table(A, Low), 0), write(table(B, Low), 0));
    vec![at(0, Low, kind, &[x, y]).by(roles[0]), at(1, Low, kind, &[y, x]).by(roles[1])]
}

#[test]
fn the_youngest_of_the_least_significant_loses_a_deadlock() {
    assert_eq!(endings(&play(embrace(Interactive, [Clerk, Clerk]))), [Committed, DEADLOCK]);
    assert_eq!(endings(&play(embrace(Interactive, [Clerk, Auditor]))), [Committed, DEADLOCK]);
    assert_eq!(endings(&play(embrace(Interactive, [Clerk, Manager]))), [DEADLOCK, Committed]);
    assert_eq!(endings(&play(embrace(Whole, [Clerk, Manager]))), [Committed, Committed]);
}

#[test]
fn a_deadlock_on_pools_is_broken_but_a_reserve_avoids_it() {
    let (a, b) = (table(A, Low), table(B, Low));
    let crossing = |role| {
        vec![
            at(0, Low, Interactive, &[write(a, 0), write(b, 0)]),
            at(1, Low, Interactive, &[write(b, 1), write(a, 1)]).by(role),
        ]
    };
    assert_eq!(endings(&play_in(2, crossing(Clerk))), [Committed, DEADLOCK]);
    assert_eq!(endings(&play_in(2, crossing(Manager))), [Committed, Committed]);
}

#[test]
fn a_deadlock_inside_a_site_is_broken() {
    let insert = |key| Access { keyed: false, ..table(A, Low).access(Use::Insert, Some(key)) };
    let scripts = vec![
        at(0, Low, Interactive, &[insert(0), insert(1)]),
        at(1, Low, Interactive, &[insert(1), insert(0)]),
    ];
    assert_eq!(endings(&play(scripts)), [Committed, DEADLOCK]);
}

#[test]
fn a_deadlock_in_the_order_of_a_queue_aborts_nobody() {
    let x = table(A, Low);
    let record = play(vec![
        at(0, Low, Interactive, &[read(x, 0), write(x, 0)]).thinking(10),
        at(5, Low, Interactive, &[write(x, 0)]),
    ]);
    assert_eq!(endings(&record), [Committed; 2]);
    assert_eq!(order(&record), [0, 1]);
}

#[test]
fn a_waiter_for_its_first_lock_leaves_the_connection_to_others() {
    let x = table(A, Low);
    let holder = at(0, Low, Interactive, &[write(x, 0)]).by(Manager).thinking(50);
    let scripts = vec![
        holder,
        at(5, Low, Interactive, &[write(x, 0)]),
        at(10, Low, Interactive, &[write(x, 1)]),
    ];
    assert_eq!(order(&play_in(2, scripts)), [2, 0, 1]);
}

#[test]
fn lower_ddl_and_a_lower_file_writer_evict_at_once() {
    let ddl = (A, read(table(A, Low), 0), table(A, Low).access(Use::Define, None));
    for (site, high, low) in [ddl, (File, write(table(File, High), 0), write(table(File, Low), 0))]
    {
        let record = play(vec![
            at(0, High, Interactive, &[high]).thinking(50),
            at(10, Low, Interactive, &[low]),
        ]);
        assert_eq!(endings(&record), [Aborted(Cause::Evicted(site.id())), Committed]);
        assert!(record.waits().all(|(_, waited)| waited.is_zero()));
    }
}

#[test]
fn too_many_keys_lock_the_table() {
    let x = table(A, Low);
    let order_after = |keys: &[u8]| {
        let writes: Vec<_> = keys.iter().map(|&key| write(x, key)).collect();
        order(&play(vec![
            at(0, Low, Interactive, &writes).committing(100),
            at(50, Low, Interactive, &[write(x, 9)]),
        ]))
    };
    assert_eq!(order_after(&[0, 1, 2]), [1, 0]);
    assert_eq!(order_after(&[0, 1, 2, 0]), [1, 0], "a key that it holds is not counted again");
    assert_eq!(order_after(&[0, 1, 2, 3]), [0, 1]);
}

/// A clerk holds a row. Another clerk and then a manager queue for it.
pub fn queue() -> Vec<Script> {
    let client =
        |start, role| at(start, Low, Whole, &[write(table(A, Low), 0)]).by(role).committing(20);
    vec![client(0, Clerk), client(5, Clerk), client(10, Manager)]
}

#[test]
fn a_manager_passes_a_clerk_who_still_has_patience() {
    let order_with = |patience| order(&World::new(8).run(&workload(queue()), role_order(patience)));
    assert_eq!(order_with("1s"), [0, 2, 1]);
    assert_eq!(order_with("0s"), [0, 1, 2]);
}
