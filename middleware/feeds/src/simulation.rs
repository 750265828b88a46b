//! Runs the production merge at every label of an order, with seeded delays and late starts.

use std::collections::{BTreeMap, HashSet};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{FeedId, Head, Merge, Step};

/// An origin and its sequence number.
type Transaction = (usize, u64);

/// For each label, those strictly below it, which all come before it.
#[derive(Debug)]
struct Order(Vec<Vec<usize>>);

impl Order {
    /// Closes a list of the labels that each is above.
    fn new(above: &[&[usize]]) -> Self {
        let mut below: Vec<Vec<usize>> = Vec::new();
        for beneath in above {
            let all = beneath.iter().flat_map(|&low| below[low].iter().copied().chain([low]));
            let mut all: Vec<_> = all.collect();
            all.sort_unstable();
            all.dedup();
            below.push(all);
        }
        Self(below)
    }

    fn random(random: &mut StdRng) -> Self {
        let (size, density) = (random.random_range(4..=8), random.random_range(0.2..0.6));
        let mut pick = |label| (0..label).filter(|_| random.random_bool(density)).collect();
        let above: Vec<Vec<usize>> = (0..size).map(&mut pick).collect();
        Self::new(&above.iter().map(Vec::as_slice).collect::<Vec<_>>())
    }

    fn is_above(&self, high: usize, low: usize) -> bool {
        self.0[high].contains(&low)
    }

    fn beneath(&self, label: usize) -> Vec<usize> {
        let below = &self.0[label];
        let direct = |&low: &usize| !below.iter().any(|&mid| self.is_above(mid, low));
        below.iter().copied().filter(direct).collect()
    }

    /// By the definition: tries every set of labels for a ring with no other relation in it.
    fn has_crown(&self) -> bool {
        let size = self.0.len();
        (0..1_u32 << size).filter(|set| set.count_ones() >= 4).any(|set| {
            let members: Vec<_> = (0..size).filter(|label| set >> label & 1 == 1).collect();
            let count =
                |test: &dyn Fn(usize) -> bool| members.iter().filter(|&&it| test(it)).count();
            let degrees = |a| (count(&|b| self.is_above(a, b)), count(&|b| self.is_above(b, a)));
            let mut ring = vec![members[0]];
            while let Some(&next) = members.iter().find(|&&a| {
                !ring.contains(&a)
                    && ring.iter().any(|&b| self.is_above(a, b) || self.is_above(b, a))
            }) {
                ring.push(next);
            }
            let is_between = |mid| {
                count(&|it| self.is_above(mid, it)) == 2 && count(&|it| self.is_above(it, mid)) == 2
            };
            members.iter().all(|&it| matches!(degrees(it), (2, 0) | (0, 2)))
                && ring.len() == members.len()
                && (members.len() > 4 || !(0..size).any(is_between))
        })
    }
}

#[derive(Default)]
struct Proxy {
    merge: Option<Merge>,
    /// For each feed beneath: how much of it has been copied here.
    copied: Vec<usize>,
    /// For each: how much of it has been taken.
    taken: Vec<usize>,
    /// Once it is level: what it had then. Its feed starts there.
    base: Option<BTreeMap<FeedId, u64>>,
    log: Vec<Transaction>,
    written: u64,
    stuck: bool,
}

impl Proxy {
    /// What its snapshot holds after this much of its log.
    fn snapshot(&self, position: usize) -> Option<BTreeMap<FeedId, u64>> {
        let mut counts = self.base.clone()?;
        counts.extend(self.log[..position].iter().map(|&(at, count)| (FeedId(at as u64), count)));
        Some(counts)
    }
}

struct World<'a> {
    order: &'a Order,
    proxies: Vec<Proxy>,
    random: StdRng,
}

impl World<'_> {
    /// Loads a snapshot from anywhere in each feed, if all have one.
    fn load(&mut self, label: usize) -> Option<()> {
        let (mut snapshots, mut taken) = (Vec::new(), Vec::new());
        for low in self.order.beneath(label) {
            taken.push(self.random.random_range(0..=self.proxies[low].log.len()));
            snapshots.push(self.proxies[low].snapshot(*taken.last()?)?);
        }
        let merge = Some(Merge::new(snapshots));
        self.proxies[label] = Proxy { merge, copied: taken.clone(), taken, ..Proxy::default() };
        Some(())
    }

    /// Takes one step of a label's merge. Says whether that did anything.
    fn merge(&mut self, label: usize) -> bool {
        let (lower, [proxy, ..]) = self.proxies.split_at_mut(label) else { unreachable!() };
        let Some(merge) = &mut proxy.merge else { return self.load(label).is_some() };
        if proxy.base.is_none() && merge.is_level() {
            let seen = self.order.0[label].iter().chain([&label]).map(|&it| FeedId(it as u64));
            proxy.base = Some(seen.map(|origin| (origin, merge.applied(origin))).collect());
            return true;
        }
        let head = |(feed, low): (usize, usize)| {
            let &(origin, sequence) =
                lower[low].log[..proxy.copied[feed]].get(proxy.taken[feed])?;
            // Clocks disagree, so any head that can go may be the one that does.
            let committed = (origin as i64 * 7 + sequence as i64 * 13 + label as i64 * 5) % 11;
            Some(Head { origin: FeedId(origin as u64), sequence, digest: 0, committed })
        };
        let heads: Vec<_> = self.order.beneath(label).into_iter().enumerate().map(head).collect();
        match merge.step(&heads) {
            Step::Apply(feeds) => {
                let head = heads[feeds[0]].unwrap();
                proxy
                    .log
                    .extend(proxy.base.as_ref().map(|_| (head.origin.0 as usize, head.sequence)));
                feeds.into_iter().for_each(|feed| proxy.taken[feed] += 1);
            }
            Step::Skip(feed) => proxy.taken[feed] += 1,
            Step::Wait => return false,
            Step::Conflict(_) => {
                proxy.stuck = true;
                return false;
            }
            Step::OutOfSequence(feed) => panic!("feed {feed} of {label} is out of sequence"),
        }
        true
    }

    fn copy(&mut self, label: usize, feed: usize) {
        let low = self.order.beneath(label).get(feed).copied();
        let length = low.map_or(0, |low| self.proxies[low].log.len());
        self.proxies[label].copied.get_mut(feed).into_iter().for_each(|copied| *copied = length);
    }

    /// With `late`, labels start at random times. Otherwise all do before the first write.
    fn run(order: &Order, seed: u64, late: bool) -> Vec<Proxy> {
        let size = order.0.len();
        let proxies = (0..size).map(|_| Proxy::default()).collect();
        let mut world = World { order, proxies, random: StdRng::seed_from_u64(seed) };
        for label in (0..size).filter(|_| !late) {
            while world.merge(label) {}
        }
        for _ in 0..size * 120 {
            let label = world.random.random_range(0..size);
            let (proxy, feed) = (&mut world.proxies[label], world.random.random_range(0..4));
            match world.random.random_range(0..10) {
                0 if proxy.base.is_some() => {
                    proxy.written += 1;
                    proxy.log.push((label, proxy.written));
                }
                1..=3 => world.copy(label, feed),
                _ if proxy.merge.is_none() && world.random.random_bool(0.9) => {}
                _ => drop(world.merge(label)),
            }
        }
        for label in 0..size {
            world.merge(label);
            (0..size).for_each(|feed| world.copy(label, feed));
            while world.merge(label) {}
        }
        world.proxies
    }
}

/// Whether one order of all transactions contains every log.
fn agree(logs: &[&[Transaction]]) -> bool {
    let mut logs = logs.to_vec();
    let mut pending = HashSet::<Transaction>::new();
    loop {
        pending.clear();
        pending.extend(logs.iter().flat_map(|log| log.iter().skip(1)));
        let free = |log: &&[Transaction]| log.first().copied().filter(|it| !pending.contains(it));
        let Some(first) = logs.iter().find_map(free) else {
            return logs.iter().all(|log| log.is_empty());
        };
        logs.iter_mut().for_each(|log| *log = log.strip_prefix(&[first]).unwrap_or(log));
    }
}

fn logs(proxies: &[Proxy]) -> Vec<&[Transaction]> {
    proxies.iter().map(|proxy| &proxy.log[..]).collect()
}

/// Checks that each label has everything below it, once and in each lower label's order.
fn check(order: &Order, proxies: &[Proxy]) -> Result<(), String> {
    for (high, upper) in proxies.iter().enumerate() {
        let Some(base) = upper.base.as_ref().filter(|_| !upper.stuck) else {
            return Err(format!("{high} is stuck"));
        };
        for &low in &order.0[high] {
            let is_new = |it: &&Transaction| it.1 > base[&FeedId(it.0 as u64)];
            let is_lower = |it: &&Transaction| it.0 == low || order.is_above(low, it.0);
            let (before, after) = proxies[low].log.split_at(
                proxies[low]
                    .log
                    .iter()
                    .position(|it| is_new(&it))
                    .unwrap_or(proxies[low].log.len()),
            );
            if !after.iter().eq(upper.log.iter().filter(is_lower)) {
                return Err(format!("{high} departs from the order of {low} after {before:?}"));
            }
        }
    }
    agree(&logs(proxies)).then_some(()).ok_or_else(|| "no one order has them all".into())
}

#[test]
fn every_label_agrees_in_an_order_with_no_crown() {
    let (mut random, mut tried, mut merged) = (StdRng::seed_from_u64(1), 0, 0);
    for seed in 0..300 {
        let order = Order::random(&mut random);
        if !order.has_crown() {
            let proxies = World::run(&order, seed, seed % 2 == 0);
            check(&order, &proxies).unwrap_or_else(|why| panic!("seed {seed}, {order:?}: {why}"));
            tried += 1;
            merged += proxies.iter().map(|it| it.log.len() - it.written as usize).sum::<usize>();
        }
    }
    assert!(tried > 150 && merged > 10_000, "{tried} orders, {merged} transactions applied");
}

#[test]
fn two_stacked_diamonds_agree() {
    let order = Order::new(&[&[], &[0], &[0], &[1, 2], &[3], &[3], &[4, 5]]);
    assert!(!order.has_crown());
    (0..20).for_each(|seed| check(&order, &World::run(&order, seed, seed % 2 == 0)).unwrap());
}

#[test]
fn the_upper_labels_of_a_crown_disagree_and_a_label_above_them_stalls() {
    let two: &[&[usize]] = &[&[], &[], &[0, 1], &[0, 1], &[2, 3]];
    let three: &[&[usize]] = &[&[], &[], &[], &[0, 1], &[1, 2], &[2, 0], &[3, 4, 5]];
    for order in [two, three].map(Order::new) {
        assert!(order.has_crown());
        let mut disagreements = 0;
        for seed in 0..20 {
            let proxies = World::run(&order, seed, false);
            let (top, crown) = proxies.split_last().unwrap();
            assert!(crown.iter().all(|proxy| !proxy.stuck));
            assert_eq!(top.stuck, !agree(&logs(crown)), "seed {seed}");
            disagreements += usize::from(top.stuck);
        }
        assert!(disagreements >= 10, "{order:?} disagreed only {disagreements} times");
    }
}

#[test]
fn the_checker_catches_a_swap_a_loss_and_a_repeat() {
    let order = Order::new(&[&[], &[0], &[0], &[1, 2]]);
    let spoilers: [fn(&mut Vec<Transaction>, usize, usize); 3] = [
        |log, base, north| log.swap(base, north),
        |log, base, _| _ = log.remove(base),
        |log, base, _| log.push(log[base]),
    ];
    for spoil in spoilers {
        let mut proxies = World::run(&order, 1, false);
        assert_eq!(check(&order, &proxies), Ok(()));
        let log = &mut proxies[3].log;
        let [base, north] = [0, 1].map(|origin| log.iter().position(|it| it.0 == origin).unwrap());
        spoil(log, base, north);
        assert!(check(&order, &proxies).unwrap_err().contains("3 departs"));
    }
    assert!(!agree(&[&[(0, 1), (1, 1)], &[(1, 1), (2, 1)], &[(2, 1), (0, 1)]]));
}

#[test]
fn a_head_that_skips_a_number_or_differs_between_paths_is_never_applied() {
    let head = |sequence, digest| Some(Head { origin: FeedId(0), sequence, digest, committed: 0 });
    let mut merge = Merge::new(vec![BTreeMap::from([(FeedId(0), 0)]); 2]);
    assert_eq!(merge.step(&[head(1, 7), None]), Step::Wait);
    assert_eq!(merge.step(&[head(1, 7), head(2, 7)]), Step::OutOfSequence(1));
    assert_eq!(merge.step(&[head(1, 7), head(1, 8)]), Step::Conflict(vec![0, 1]));
    assert_eq!(merge.step(&[head(1, 7), head(1, 7)]), Step::Apply(vec![0, 1]));
    assert_eq!(merge.step(&[head(1, 7), None]), Step::OutOfSequence(0));
}
