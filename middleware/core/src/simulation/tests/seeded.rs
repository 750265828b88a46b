//! Random workloads. `TIERGATE_SEEDS=100000` runs more of them.

use super::*;

/// Tries each seed in a world of tight pools or of roomy ones.
pub fn for_seeds(usual: u64, test: impl Fn(&World, u64) -> Verdict) {
    let count = std::env::var("TIERGATE_SEEDS").map_or(usual, |count| count.parse().unwrap());
    let worlds = [2, 3, 30].map(World::new);
    let fault =
        |seed| Some(format!("seed {seed}: {}", test(&worlds[seed as usize % 3], seed).err()?));
    let faults: Vec<_> = (0..count).filter_map(fault).take(5).collect();
    assert!(faults.is_empty(), "{faults:#?}");
}

fn locking_holds(usual: u64, scheduler: impl Fn() -> SchedulerFactory) {
    for_seeds(usual, |world, seed| {
        let record = world.run(&Workload::random(seed, Mix::Everything), scheduler());
        assert!(record.schedulers.iter().all(|(_, status)| status.fallback.is_none()));
        check::locking(&record)
    });
}

#[test]
fn locking_holds_under_role_order() {
    locking_holds(150, || role_order("1s"));
}

#[test]
fn locking_holds_under_random_picks() {
    locking_holds(100, factory::<Random>);
}

#[test]
fn locking_holds_under_endless_holds() {
    locking_holds(50, factory::<Endless>);
}

#[test]
fn racing_commits_stay_serializable() {
    let roomy = World::new(64);
    for_seeds(150, |_, seed| check::locking(&roomy.run(&Workload::commit_races(seed), fifo())));
}

#[test]
fn higher_transactions_change_nothing_below() {
    for_seeds(60, |world, seed| {
        let scheduler = || if seed % 2 == 0 { role_order("20ms") } else { factory::<Random>() };
        let workload = Workload::random(seed, Mix::Confined);
        let with = world.run(&workload, scheduler());
        [Low, North, South].into_iter().try_for_each(|label| {
            check::same_below(label, &with, &world.run(&workload.seen_from(label), scheduler()))
        })
    });
}

#[test]
fn whole_transactions_never_deadlock() {
    for_seeds(60, |world, seed| {
        let scheduler = if seed % 2 == 0 { role_order("1s") } else { factory::<Random>() };
        let record = world.run(&Workload::random(seed, Mix::Whole), scheduler);
        check::no_deadlock(&record).and(check::locking(&record))
    });
}

#[test]
fn role_order_makes_subschedules() {
    for_seeds(40, |world, seed| {
        let patience = [30, 1000][seed as usize % 2];
        let record = world.run(
            &Workload::random(seed, Mix::WholeAtOneLabel),
            role_order(&format!("{patience}ms")),
        );
        check::subschedules(&record, ms(patience)).map(drop)
    });
}

#[test]
fn the_workloads_reach_every_ending_and_mostly_commit() {
    let world = World::new(3);
    let records = (0..40).map(|seed| world.run(&Workload::random(seed, Mix::Everything), fifo()));
    let all: Vec<_> = records.flat_map(|record| endings(&record)).collect();
    let evicted = |site: Site| Aborted(Cause::Evicted(site.id()));
    for ending in [RolledBack, TimedOut, Signalled, Stale, DEADLOCK, evicted(A), evicted(File)] {
        assert!(all.contains(&ending), "{ending:?}");
    }
    assert!(all.iter().filter(|&&ending| ending == Committed).count() > all.len() / 2);
}

#[test]
fn no_shipped_scheduler_starves_a_role() {
    let world = World::new(16);
    for name in tiergate_shipped::ALL.map(|plugin| plugin.name()) {
        let record = world.run(&Workload::hot_row(Trial::RUSH), shipped(name, &[]));
        let longest = record.waits().map(|(_, waited)| waited).max().unwrap();
        assert!(longest < Trial::STARVATION, "{name}: {longest:?}");
    }
}
