//! The search, against the definition of a crown.

use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::search::{EFFORT, smallest};
use crate::bits::Bits;
use crate::order::closure;

/// For each element, itself and those below it.
struct Order(Vec<Bits>);

impl Order {
    /// The closure of `above(a, b)`, which is asked only where `a` is the greater number.
    fn new(count: usize, mut above: impl FnMut(usize, usize) -> bool) -> Self {
        let edges: Vec<_> = (0..count).map(|a| (0..a).filter(|&b| above(a, b)).collect()).collect();
        Self(closure(&edges).unwrap())
    }

    fn of_sets(sets: &[u32]) -> Self {
        let below = |a: &u32| Bits::from_fn(sets.len(), |b| sets[b] & !a == 0);
        Self(sets.iter().map(below).collect())
    }

    fn above(&self, a: usize, b: usize) -> bool {
        a != b && self.0[a].contains(b)
    }

    fn is_crown(&self, ring: &[usize]) -> bool {
        let size = ring.len();
        let fits = |i: usize, j: usize| {
            let wanted = i % 2 == 1 && (j + 1 == i || j == (i + 1) % size);
            self.above(ring[i], ring[j]) == wanted && (i == j || ring[i] != ring[j])
        };
        let is_between = |middle| {
            [0, 2]
                .iter()
                .all(|&at| self.above(middle, ring[at]) && self.above(ring[at + 1], middle))
        };
        size >= 4
            && size.is_multiple_of(2)
            && (0..size).all(|i| (0..size).all(|j| fits(i, j)))
            && (size > 4 || !(0..self.0.len()).any(is_between))
    }

    /// The size of the smallest crown, by trying every zigzag.
    fn exhaustively(&self) -> Option<usize> {
        (4..=self.0.len()).step_by(2).find(|&size| self.completes(&mut Vec::new(), size))
    }

    fn completes(&self, ring: &mut Vec<usize>, size: usize) -> bool {
        if ring.len() == size {
            return self.is_crown(ring);
        }
        (0..self.0.len()).any(|next| {
            let is_upper = ring.len() % 2 == 1;
            let fits = ring.iter().enumerate().all(|(at, &other)| {
                if at + 1 == ring.len() || (at == 0 && ring.len() + 1 == size) {
                    if is_upper { self.above(next, other) } else { self.above(other, next) }
                } else {
                    !self.0[next].contains(other) && !self.0[other].contains(next)
                }
            });
            ring.push(next);
            let found = fits && self.completes(ring, size);
            ring.pop();
            found
        })
    }

    /// The size of what the search finds, which must be a crown.
    fn search(&self, effort: usize) -> Option<usize> {
        let ring = smallest(self.0.len(), |a, b| self.0[a].contains(b), effort)?;
        assert!(self.is_crown(&ring), "{ring:?} in {:?}", self.0);
        Some(ring.len())
    }

    fn compare(&self) -> Option<usize> {
        let size = self.exhaustively();
        assert_eq!(self.search(EFFORT), size, "{:?}", self.0);
        assert_eq!(self.search(0).is_some(), size.is_some(), "{:?}", self.0);
        size
    }
}

fn ring(half: usize) -> Order {
    Order::new(2 * half, |a, b| a >= half && (b == a - half || b == (a + 1) % half))
}

fn grid(side: usize) -> Order {
    Order::new(side * side, |a, b| b + side == a || (b + 1 == a && a % side > 0))
}

#[test]
fn the_definition_rejects_near_misses() {
    assert!(ring(3).is_crown(&[0, 3, 1, 4, 2, 5]));
    assert!(!ring(3).is_crown(&[0, 3, 1, 4]) && !ring(3).is_crown(&[3, 1, 4, 2, 5, 0]));
    assert!(Order::of_sets(&[1, 7, 2, 11]).is_crown(&[0, 1, 2, 3]));
    assert!(!Order::of_sets(&[1, 7, 2, 11, 3]).is_crown(&[0, 1, 2, 3]), "3 lies between");
    assert!(!Order::of_sets(&[1, 3, 2, 15, 4, 5]).is_crown(&[0, 1, 2, 3, 4, 5]), "a chord");
}

#[test]
fn every_order_of_up_to_six_agrees_with_an_exhaustive_search() {
    let mut seen = std::collections::HashSet::new();
    for count in 0..=6_usize {
        for edges in 0..1_u32 << (count * count.saturating_sub(1) / 2) {
            let order = Order::new(count, |a, b| edges >> (a * (a - 1) / 2 + b) & 1 == 1);
            if seen.insert(order.0.clone()) {
                order.compare();
            }
        }
    }
    assert_eq!(seen.len(), 1 + 1 + 2 + 7 + 40 + 357 + 4824, "the naturally labelled orders");
}

#[test]
fn random_orders_agree_with_an_exhaustive_search() {
    let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, &[1; 32]);
    let mut sizes = std::collections::BTreeSet::new();
    for round in 0..3000 {
        let count = random.random_range(7..15);
        let order = match round % 3 {
            0 => Order::new(count, |_, _| random.random_bool(0.25)),
            // A graph's vertices and edges, with a little more, have long crowns.
            1 => {
                let mut pick = |a| [0; 2].map(|_| random.random_range(0..a));
                let ends: Vec<_> = (0..count + 4)
                    .map(|a| pick(if a % 4 == 0 { a.max(1) } else { count / 2 + 1 }))
                    .collect();
                Order::new(ends.len(), |a, b| a > count / 2 && ends[a].contains(&b))
            }
            // Sets that are closed under intersection have no crown of four.
            _ => {
                let mut sets = std::collections::BTreeSet::new();
                while sets.len() < count + 3 {
                    let new = random.random_range(0..256) & random.random_range(0..256_u32);
                    sets.extend(sets.clone().iter().map(|old| old & new).chain([new]));
                }
                Order::of_sets(&Vec::from_iter(sets))
            }
        };
        sizes.insert(order.compare().unwrap_or(0));
    }
    assert!([0, 4, 6, 8, 10].iter().all(|size| sizes.contains(size)), "{sizes:?}");
}

#[test]
fn large_orders_of_known_shapes() {
    for half in [100, 1000] {
        assert_eq!(ring(half).search(EFFORT), Some(2 * half));
        assert_eq!(Order::new(2 * half, |a, b| a >= half && b < half).search(EFFORT), Some(4));
        assert_eq!(Order::new(2 * half, |a, b| a == b + 1).search(EFFORT), None);
        assert_eq!(grid((2 * half).isqrt()).search(EFFORT), None);
    }
    assert_eq!(Order::of_sets(&Vec::from_iter(0..256)).search(EFFORT), Some(6));
}

#[test]
fn with_no_effort_to_spare_the_crown_may_be_larger() {
    let (small, large) = (ring(3), ring(5));
    // The large ring is stacked on the small one, with one element between.
    let order = Order::new(17, |a, b| match a {
        0..6 => small.above(a, b),
        _ => b <= 6 || large.above(a - 7, b - 7),
    });
    assert_eq!((order.search(EFFORT), order.search(0)), (Some(6), Some(10)));
}
