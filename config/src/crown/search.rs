//! Finds a smallest crown in a partial order.
//!
//! Call an element *plain* if at most one lies directly above it and at most one directly below.
//! Removing it keeps the size of the smallest crown, because its neighbour can take its place in
//! any. An order has no crown exactly when such removals empty it (Kelly and Rival's theorem on
//! dismantlable lattices; an order with no crown of four is a lattice, once given two ends).
//!
//! So remove plain elements, and whenever none is left, a lowest one, called a *foot*. Some
//! smallest crown passes through a foot and uses only what remained then. The last foot is in every
//! crown that remained, so searching the feet in reverse finds a crown at once, and then smaller ones.
//!
//! For n elements, the verdict takes about n² steps, and a smallest crown at most n⁴/64.

use crate::bits::Bits;

/// How many words of sets each of the two searches may read before it settles for what it has.
pub const EFFORT: usize = 1 << 29;

/// The elements around a smallest crown, starting with a lower one.
pub fn smallest(
    count: usize,
    dominates: impl Fn(usize, usize) -> bool,
    effort: usize,
) -> Option<Vec<usize>> {
    let mut sorted: Vec<_> = (0..count).collect();
    sorted.sort_by_cached_key(|&a| (0..count).filter(|&b| dominates(a, b)).count());
    let mut order =
        Order { above: vec![Bits::new(count); count], below: vec![Bits::new(count); count] };
    for upper in 0..count {
        for lower in (0..upper).filter(|&lower| dominates(sorted[upper], sorted[lower])) {
            order.above[lower].insert(upper);
            order.below[upper].insert(lower);
        }
    }
    let ring = order.smallest(effort / count.div_ceil(64).max(1))?;
    Some(ring.into_iter().map(|element| sorted[element]).collect())
}

/// A strict order, numbered so that an element comes after all that are below it.
struct Order {
    above: Vec<Bits>,
    below: Vec<Bits>,
}

/// A foot, and what remained when it was removed. That includes it, and nothing numbered lower.
struct Stage {
    foot: usize,
    rest: Bits,
}

impl Order {
    /// `effort` counts operations on whole sets.
    fn smallest(&self, effort: usize) -> Option<Vec<usize>> {
        let stages = self.dismantle();
        let (mut searched, mut left) = (0, effort);
        for stage in stages.iter().rev() {
            if let Some(square) = self.square(stage, &mut left) {
                return Some(square);
            }
            searched += 1;
            if left == 0 {
                break;
            }
        }
        let (mut best, mut left) = (None, effort);
        for stage in stages.iter().rev().take(searched) {
            for start in self.above[stage.foot].and(&stage.rest).iter() {
                let longest = best.as_ref().map_or(usize::MAX, |best: &Vec<_>| best.len() - 2);
                if longest < 6 || (left == 0 && best.is_some()) {
                    return best;
                }
                best = self.ring(stage, start, longest, &mut left).or(best);
            }
        }
        best
    }

    fn dismantle(&self) -> Vec<Stage> {
        let count = self.above.len();
        let mut rest = Bits::from_fn(count, |_| true);
        let mut unsure = rest.clone();
        // An element stays for as long as the two neighbours do that showed it not to be plain.
        let mut kept_by = vec![Vec::new(); count];
        let mut stages = Vec::new();
        while let Some(foot) = rest.first() {
            let removed = if let Some(element) = unsure.and(&rest).first() {
                unsure.remove(element);
                let neighbours = (self.two_highest(self.below[element].and(&rest)))
                    .or_else(|| self.two_lowest(self.above[element].and(&rest)));
                if let Some(neighbours) = neighbours {
                    neighbours.into_iter().for_each(|neighbour| kept_by[neighbour].push(element));
                    continue;
                }
                element
            } else {
                stages.push(Stage { foot, rest: rest.clone() });
                foot
            };
            rest.remove(removed);
            kept_by[removed].drain(..).for_each(|element| unsure.insert(element));
        }
        stages
    }

    /// Two minimal elements of a set, if it has two.
    fn two_lowest(&self, mut set: Bits) -> Option<[usize; 2]> {
        let one = set.first()?;
        set.remove(one);
        set.subtract(&self.above[one]);
        Some([one, set.first()?])
    }

    fn two_highest(&self, mut set: Bits) -> Option<[usize; 2]> {
        let one = set.last()?;
        set.remove(one);
        set.subtract(&self.below[one]);
        Some([one, set.last()?])
    }

    /// A crown of four through the foot: it and another have no least element above both.
    fn square(&self, &Stage { foot, ref rest }: &Stage, left: &mut usize) -> Option<Vec<usize>> {
        let above = self.above[foot].and(rest);
        rest.iter().filter(|&other| other != foot && !above.contains(other)).find_map(|other| {
            *left = left.saturating_sub(1);
            let [one, two] = self.two_lowest(above.and(&self.above[other]))?;
            Some(vec![foot, one, other, two])
        })
    }

    /// A shortest crown, of at most `longest` elements, that goes from the foot up to `start`, and
    /// comes back from an element that meets `start` at the foot. Were they to meet higher up, a
    /// later stage would have a crown as short. The stage must have no crown of four.
    ///
    /// The search goes down and up in turn, breadth first, away from all else above the foot. A
    /// shortest path has no chord, and a cycle of six or more with no chord is a crown.
    fn ring(
        &self,
        &Stage { foot, ref rest }: &Stage,
        start: usize,
        longest: usize,
        left: &mut usize,
    ) -> Option<Vec<usize>> {
        let above = self.above[foot].and(rest);
        let mut ends = above.clone();
        let mut shared = above.and(&self.below[start]);
        shared.insert(start);
        while let Some(lowest) = shared.first() {
            *left = left.saturating_sub(1);
            for set in [&mut ends, &mut shared] {
                set.remove(lowest);
                set.subtract(&self.above[lowest]);
            }
        }
        ends.first()?;

        let mut lowers = rest.clone();
        lowers.remove(foot);
        lowers.subtract(&above);
        let mut uppers = lowers.clone();
        uppers.merge(&ends);
        let mut unseen = [lowers, uppers];
        let ways = [&self.below, &self.above];
        let mut layers = vec![vec![start]];
        while layers.len() + 2 <= longest {
            let way = (layers.len() - 1) % 2;
            let mut next = Bits::new(self.above.len());
            for &element in layers.last()? {
                *left = left.saturating_sub(1);
                next.merge(&ways[way][element]);
            }
            let next = next.and(&unseen[way]);
            next.first()?;
            if let Some(end) = next.and(&ends).first() {
                let mut ring = vec![foot, end];
                for (depth, layer) in layers.iter().enumerate().rev() {
                    let after = *ring.last()?;
                    ring.push(*layer.iter().find(|&&it| ways[depth % 2][it].contains(after))?);
                }
                return Some(ring);
            }
            unseen[way].subtract(&next);
            layers.push(next.iter().collect());
        }
        None
    }
}
