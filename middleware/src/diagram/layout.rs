//! Places the boxes and lines of a graph without cycles, in rows.
//!
//! A line has a slot of its own in each row that it passes, and slants only between rows, so it
//! never meets a box. Sweeps up and down sort each row by where its slots' neighbours are, and the
//! arrangement with the fewest crossings is kept.

pub const BOX_HEIGHT: f64 = 28.0;
pub const MARGIN: f64 = 12.0;
const SPACING: f64 = 18.0;
const SWEEPS: usize = 12;
/// Divided by the number of slots, how many more starts are tried.
const STARTS: usize = 400;
/// The most steps of lines from one row to the next.
const MOST_STEPS: usize = 4000;

pub struct Layout {
    pub width: f64,
    pub height: f64,
    pub boxes: Vec<Place>,
    /// The corners of each edge's line, from its lower end.
    pub lines: Vec<Vec<(f64, f64)>>,
}

pub struct Place {
    pub centre: f64,
    pub top: f64,
    pub width: f64,
}

/// A box, or with no width, a line on its way through a row.
#[derive(Default)]
struct Slot {
    row: usize,
    width: f64,
    /// Its place in the row while rows are sorted, and then its centre.
    x: f64,
    /// In the row below, and in the row above.
    neighbours: [Vec<usize>; 2],
}

struct Grid {
    slots: Vec<Slot>,
    /// From the bottom up, each from the left.
    rows: Vec<Vec<usize>>,
}

impl Layout {
    /// Each edge goes from a lower box to an upper one. Gives `None` if there is too much to draw.
    pub fn new(widths: &[f64], edges: &[(usize, usize)]) -> Option<Self> {
        if edges.len() > MOST_STEPS {
            return None;
        }
        let rows = rows(widths.len(), edges);
        if edges.iter().map(|&(lower, upper)| rows[upper] - rows[lower]).sum::<usize>() > MOST_STEPS
        {
            return None;
        }
        let slot = |(&row, &width)| Slot { row, width, ..Slot::default() };
        let mut grid = Grid {
            slots: rows.iter().zip(widths).map(slot).collect(),
            rows: vec![Vec::new(); rows.iter().max().map_or(0, |top| top + 1)],
        };
        let routes: Vec<_> = edges.iter().map(|&(lower, upper)| grid.route(lower, upper)).collect();
        grid.arrange();
        let width = grid.spread();
        let (tops, height) = grid.tops();

        let line = |route: &Vec<usize>| {
            let mut corners = Vec::new();
            for step in route.windows(2) {
                let (lower, upper) = (&grid.slots[step[0]], &grid.slots[step[1]]);
                corners.push((lower.port(upper), tops[lower.row]));
                corners.push((upper.port(lower), tops[upper.row] + BOX_HEIGHT));
            }
            corners
        };
        let place = |slot: &Slot| Place { centre: slot.x, top: tops[slot.row], width: slot.width };
        Some(Self {
            width,
            height,
            boxes: grid.slots[..widths.len()].iter().map(place).collect(),
            lines: routes.iter().map(line).collect(),
        })
    }
}

/// Each box's row: as low as it can be, then raised where that shortens more lines than it stretches.
fn rows(count: usize, edges: &[(usize, usize)]) -> Vec<usize> {
    let mut rows = vec![0; count];
    let mut moved = true;
    while std::mem::take(&mut moved) {
        for &(lower, upper) in edges {
            if rows[upper] <= rows[lower] {
                (rows[upper], moved) = (rows[lower] + 1, true);
            }
        }
    }
    let mut highest_first: Vec<_> = (0..count).collect();
    highest_first.sort_by_key(|&node| std::cmp::Reverse(rows[node]));
    for node in highest_first {
        let up = edges.iter().filter(|edge| edge.0 == node).map(|edge| rows[edge.1] - 1);
        if up.clone().count() > edges.iter().filter(|edge| edge.1 == node).count() {
            rows[node] = up.min().unwrap_or(0);
        }
    }
    rows
}

impl Slot {
    /// Where a line to `other` leaves. It leans that way, so that lines fan out.
    fn port(&self, other: &Self) -> f64 {
        let (reach, distance) = (self.width * 0.4, other.x - self.x);
        self.x + reach * distance / (distance.abs() + 150.0)
    }
}

impl Grid {
    /// Joins two boxes, and gives the slots along the way.
    fn route(&mut self, lower: usize, upper: usize) -> Vec<usize> {
        let mut route = vec![lower];
        for row in self.slots[lower].row + 1..self.slots[upper].row {
            route.push(self.slots.len());
            self.slots.push(Slot { row, ..Slot::default() });
        }
        route.push(upper);
        for step in route.windows(2) {
            self.slots[step[0]].neighbours[1].push(step[1]);
            self.slots[step[1]].neighbours[0].push(step[0]);
        }
        route
    }

    /// Sweeps get stuck, so a small graph is tried from many starts.
    fn arrange(&mut self) {
        let count = self.slots.len();
        let far_end = |start| self.breadth_first(start, &mut vec![false; count]).pop();
        let first = (count > 0).then_some(0).and_then(far_end);
        let starts = first.into_iter().chain((0..count).take(STARTS / count.max(1)));
        let tried = starts.map(|start| {
            self.fill_rows(start);
            self.untangle()
        });
        self.rows = tried.min_by_key(|&(crossings, _)| crossings).unwrap_or_default().1;
    }

    /// Fills the rows with one connected part after another.
    fn fill_rows(&mut self, first: usize) {
        self.rows.iter_mut().for_each(Vec::clear);
        let mut placed = vec![false; self.slots.len()];
        for start in std::iter::once(first).chain(0..self.slots.len()) {
            for slot in self.breadth_first(start, &mut placed) {
                self.rows[self.slots[slot].row].push(slot);
            }
        }
        (0..self.rows.len()).for_each(|row| self.number(row));
    }

    fn breadth_first(&self, start: usize, seen: &mut [bool]) -> Vec<usize> {
        let (mut queue, mut found) = (std::collections::VecDeque::from([start]), Vec::new());
        while let Some(slot) = queue.pop_front() {
            if !std::mem::replace(&mut seen[slot], true) {
                found.push(slot);
                queue.extend(self.slots[slot].neighbours.iter().flatten());
            }
        }
        found
    }

    fn number(&mut self, row: usize) {
        for (place, &slot) in self.rows[row].iter().enumerate() {
            self.slots[slot].x = place as f64;
        }
    }

    /// The rows in the order of a sweep, and the side that it comes from.
    fn sweep(&self, turn: usize) -> impl Iterator<Item = (usize, usize)> + use<> {
        let (count, side) = (self.rows.len(), turn % 2);
        (0..count).map(move |step| (if side == 0 { step } else { count - 1 - step }, side))
    }

    /// The mean place of a slot's neighbours on these sides, or its own if it has none.
    fn pull(&self, slot: usize, sides: std::ops::Range<usize>) -> f64 {
        let others = self.slots[slot].neighbours[sides].iter().flatten();
        match others.clone().count() {
            0 => self.slots[slot].x,
            count => others.map(|&other| self.slots[other].x).sum::<f64>() / count as f64,
        }
    }

    /// The fewest crossings that sweeps reach, and the rows then.
    fn untangle(&mut self) -> (usize, Vec<Vec<usize>>) {
        let mut best = (self.crossings(), self.rows.clone());
        for turn in 0..SWEEPS {
            if best.0 == 0 {
                break;
            }
            for (row, side) in self.sweep(turn) {
                let pulled = |&slot: &usize| (self.pull(slot, side..side + 1), slot);
                let mut sorted: Vec<_> = self.rows[row].iter().map(pulled).collect();
                sorted.sort_by(|a, b| a.0.total_cmp(&b.0));
                self.rows[row] = sorted.into_iter().map(|(_, slot)| slot).collect();
                self.number(row);
            }
            self.swap_neighbours();
            best = best.min((self.crossings(), self.rows.clone()));
        }
        best
    }

    fn swap_neighbours(&mut self) {
        for row in 0..self.rows.len() {
            for place in 1..self.rows[row].len() {
                let (a, b) = (self.rows[row][place - 1], self.rows[row][place]);
                if self.crossed(b, a) < self.crossed(a, b) {
                    self.rows[row].swap(place - 1, place);
                    self.slots[a].x += 1.0;
                    self.slots[b].x -= 1.0;
                }
            }
        }
    }

    /// How often the lines of two slots cross, if they stand in this order.
    fn crossed(&self, left: usize, right: usize) -> usize {
        let on = |side: usize| {
            let [left, right] = [left, right].map(|slot| &self.slots[slot].neighbours[side]);
            let passed =
                |a: usize| right.iter().filter(move |&&b| self.slots[b].x < self.slots[a].x);
            left.iter().map(|&a| passed(a).count()).sum::<usize>()
        };
        on(0) + on(1)
    }

    fn crossings(&self) -> usize {
        let mut crossings = 0;
        for row in &self.rows {
            // The upper ends of the lines so far, sorted.
            let mut ends: Vec<f64> = Vec::new();
            for &slot in row {
                let new = self.slots[slot].neighbours[1].iter().map(|&upper| self.slots[upper].x);
                let place = |ends: &[f64], x| ends.partition_point(|&end| end <= x);
                crossings += new.clone().map(|x| ends.len() - place(&ends, x)).sum::<usize>();
                new.for_each(|x| ends.insert(place(&ends, x), x));
            }
        }
        crossings
    }

    /// Moves each slot as near to its neighbours as the others in its row allow, and gives the width.
    fn spread(&mut self) -> f64 {
        self.slots.iter_mut().for_each(|slot| slot.x = 0.0);
        (0..self.rows.len()).for_each(|row| self.settle(row, 0..0));
        for (row, _) in (0..SWEEPS).flat_map(|turn| self.sweep(turn)).collect::<Vec<_>>() {
            self.settle(row, 0..2);
        }
        let left = self.slots.iter().map(|slot| slot.x - slot.width / 2.0).reduce(f64::min);
        self.slots.iter_mut().for_each(|slot| slot.x += MARGIN - left.unwrap_or(0.0));
        self.slots.iter().map(|slot| slot.x + slot.width / 2.0).fold(MARGIN, f64::max) + MARGIN
    }

    /// Slots that would overlap join into a run, which stands where its members want on average.
    fn settle(&mut self, row: usize, sides: std::ops::Range<usize>) {
        let (mut offsets, mut edge) = (Vec::new(), 0.0);
        // The sum of the shifts that a run's slots want, and their number.
        let mut runs: Vec<(f64, usize)> = Vec::new();
        let shift = |run: &(f64, usize)| run.0 / run.1 as f64;
        for &slot in &self.rows[row] {
            let offset = edge + self.slots[slot].width / 2.0;
            edge += self.slots[slot].width + SPACING;
            offsets.push(offset);
            let mut run = (self.pull(slot, sides.clone()) - offset, 1);
            while let Some(before) = runs.pop_if(|before| shift(before) > shift(&run)) {
                run = (before.0 + run.0, before.1 + run.1);
            }
            runs.push(run);
        }
        let shifts = runs.iter().flat_map(|run| std::iter::repeat_n(shift(run), run.1));
        for ((&slot, offset), shift) in self.rows[row].iter().zip(offsets).zip(shifts) {
            self.slots[slot].x = offset + shift;
        }
    }

    /// The top of each row, and the whole height. Rows are further apart where lines run flat.
    fn tops(&self) -> (Vec<f64>, f64) {
        let (mut tops, mut bottom) = (vec![0.0; self.rows.len()], None);
        for (row, slots) in self.rows.iter().enumerate().rev() {
            let runs = slots.iter().map(|&slot| &self.slots[slot]).flat_map(|slot| {
                slot.neighbours[1].iter().map(|&upper| (self.slots[upper].x - slot.x).abs())
            });
            let gap = (runs.fold(0.0, f64::max) / 4.0).clamp(36.0, 160.0).round();
            tops[row] = bottom.map_or(MARGIN, |bottom| bottom + gap);
            bottom = Some(tops[row] + BOX_HEIGHT);
        }
        (tops, bottom.unwrap_or(MARGIN) + MARGIN)
    }
}
