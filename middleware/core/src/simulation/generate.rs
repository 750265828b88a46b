//! Draws workloads from a seed.
//!
//! Each seed first picks its own few labels, sites and keys, and how much of each kind of work
//! there is. Rare interleavings need crowding, and no one setting crowds them all.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use tiergate_config::Protocol;

use super::{Access, Fault, Handler, Kind, Label, Pace, Relation, Role, Script, Site, Workload};
use crate::schedule::{Time, Use};

/// Which workloads to draw from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mix {
    Everything,
    /// As `Everything`, but incomparable labels never write the one SQLite file, where each
    /// would have to wait for the other.
    Confined,
    /// Transactions sent whole, none of which waits inside a site.
    Whole,
    /// As `Whole`, at one label.
    WholeAtOneLabel,
}

struct Generator {
    random: Xoshiro256PlusPlus,
    mix: Mix,
    labels: Vec<Label>,
    sites: Vec<Site>,
    kinds: Vec<Kind>,
    usages: Vec<Use>,
    tables: u8,
    keys: u8,
    /// The clients start within this many milliseconds.
    span: u64,
}

impl Workload {
    pub fn random(seed: u64, mix: Mix) -> Self {
        let mut generator = Generator::new(Xoshiro256PlusPlus::seed_from_u64(seed), mix);
        let clients = generator.random.random_range(6..=30);
        Self { scripts: (0..clients).map(|_| generator.script()).collect() }
    }

    /// Slow commits that overlap, under a crowd of lone reads. Each writer has a key of its own,
    /// so no lock keeps them apart and everything rests on rounds, gates and retakes.
    pub fn commit_races(seed: u64) -> Self {
        use Label::{High, Low, North};
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let labels: &[Label] =
            one_of(random, &[&[Low][..], &[Low, Low, High], &[Low, North, High]]);
        let sites: &[Site] = one_of(random, &[&[Site::A][..], &[Site::A, Site::B]]);
        let writers = random.random_range(3..=16);
        let script = |client: u8| {
            let mut time = |most| Time::from_millis(random.random_range(1..=most));
            let start = time(150);
            let pace = Pace {
                travel: time(3),
                think: time(20),
                prepare: time(100),
                commit: [time(40), time(40), time(1)],
            };
            let is_writer = client < writers;
            let label = if is_writer { one_of(random, labels) } else { High };
            let relation = |site, label| Relation { site, label, number: 0 };
            let mut statements = Vec::new();
            for _ in 0..if is_writer { random.random_range(1..=2) } else { 1 } {
                let site = one_of(random, sites);
                let readable =
                    [Low, North, High].into_iter().filter(|&other| !is_writer || other < label);
                let reads = readable.filter(|_| random.random_ratio(2, 3));
                let mut accesses: Vec<_> =
                    reads.map(|other| relation(site, other).access(Use::Read, None)).collect();
                accesses.extend(
                    is_writer.then(|| relation(site, label).access(Use::Write, Some(client))),
                );
                statements.push(accesses);
            }
            let kind = if is_writer {
                Kind::Interactive
            } else {
                Kind::Lone { pins: client.is_multiple_of(4) }
            };
            let start = if is_writer { start } else { start * 2 };
            Script { statements, start, pace, ..Script::new(label, kind, &[]) }
        };
        Self { scripts: (0..writers + 25).map(script).collect() }
    }

    /// Gives each client one of these protocols and handlers, and some savepoints.
    pub fn under(mut self, seed: u64, protocols: &[Protocol], handlers: &[Handler]) -> Self {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(!seed);
        for script in &mut self.scripts {
            script.protocol = one_of(random, protocols);
            script.handler = one_of(random, handlers);
            script.max_rounds = random.random_range(1..=5);
            script.savepoints =
                (1..script.statements.len()).filter(|_| random.random_ratio(2, 3)).collect();
        }
        self
    }

    /// Makes some steps of some commits go wrong.
    pub fn with_faults(mut self, seed: u64) -> Self {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed.rotate_left(32));
        // A crash of the proxy ends everything, so half of the runs have none.
        let faults = one_of(random, &[&Fault::ALL[..], &Fault::ALL[1..]]);
        let rarity = one_of(random, &[4, 10, 30]);
        for script in &mut self.scripts {
            for step in 0..12 {
                if random.random_ratio(1, rarity) {
                    script.faults.push((step, one_of(random, faults)));
                }
            }
        }
        self
    }

    /// Clients of every role who all update one row, again and again. The managers alone are
    /// enough to keep it busy, so the others get it only if the scheduler sees to that.
    pub fn hot_row(length: Time) -> Self {
        let row =
            Relation { site: Site::A, label: Label::Low, number: 0 }.access(Use::Write, Some(0));
        let crowd = [(Role::Visitor, 3), (Role::Clerk, 8), (Role::Auditor, 2), (Role::Manager, 3)];
        let roles = crowd.into_iter().flat_map(|(role, count)| std::iter::repeat_n(role, count));
        let script = |(role, place)| Script {
            role,
            start: Time::from_millis(place),
            repeat_until: length,
            pace: Pace { travel: Time::from_millis(5), ..Pace::default() },
            ..Script::new(Label::Low, Kind::Whole, &[row])
        };
        Self { scripts: roles.zip(0..).map(script).collect() }
    }
}

impl Generator {
    fn new(mut random: Xoshiro256PlusPlus, mix: Mix) -> Self {
        use Kind::{Interactive, Lone, ReadCommitted, Whole};
        use Label::{High, Low, North};
        use Use::{Define, Insert, Read, Write};
        let labels: &[&[Label]] = match mix {
            Mix::WholeAtOneLabel => &[&[Low]],
            _ => &[&Label::ALL, &Label::ALL, &[Low, North, High], &[Low, High], &[Low]],
        };
        let kinds: &[&[Kind]] = match mix {
            Mix::Whole | Mix::WholeAtOneLabel => &[&[Whole]],
            _ => &[
                &[
                    Interactive,
                    Interactive,
                    Whole,
                    ReadCommitted,
                    Lone { pins: false },
                    Lone { pins: true },
                ],
                &[Interactive, Whole, Lone { pins: false }, Lone { pins: true }],
                &[Interactive, Interactive, ReadCommitted],
            ],
        };
        let usages: [&[Use]; 3] = [
            &[Read, Write],
            &[Read, Read, Write, Insert],
            &[Read, Read, Read, Write, Write, Insert, Insert, Define],
        ];
        let sites: [&[Site]; 4] = [&Site::ALL, &Site::ALL, &[Site::A, Site::B], &[Site::A]];
        Self {
            labels: one_of(&mut random, labels).to_vec(),
            sites: one_of(&mut random, &sites).to_vec(),
            kinds: one_of(&mut random, kinds).to_vec(),
            usages: one_of(&mut random, &usages).to_vec(),
            tables: random.random_range(1..=2),
            keys: random.random_range(1..=5),
            span: one_of(&mut random, &[20, 100, 400]),
            random,
            mix,
        }
    }

    fn script(&mut self) -> Script {
        let label = one_of(&mut self.random, &self.labels);
        let kind = one_of(&mut self.random, &self.kinds);
        let is_lone = matches!(kind, Kind::Lone { .. });
        let length = if is_lone { 1 } else { self.random.random_range(1..=4) };
        Script {
            role: one_of(&mut self.random, &Role::ALL),
            statements: (0..length).map(|_| self.statement(label, is_lone)).collect(),
            start: Time::from_millis(self.random.random_range(0..self.span)),
            pace: Pace {
                travel: self.delay(3),
                think: self.delay(10),
                prepare: self.delay(60),
                commit: [(); 3].map(|()| self.delay(40)),
            },
            timeout: self.random.random_ratio(1, 10).then(|| self.delay(50)),
            rolls_back: self.random.random_ratio(1, 12),
            ..Script::new(label, kind, &[])
        }
    }

    /// Mostly short, and sometimes up to `most` milliseconds.
    fn delay(&mut self, most: u64) -> Time {
        let most = if self.random.random_ratio(1, 3) { most } else { 2 };
        Time::from_millis(self.random.random_range(1..=most))
    }

    fn statement(&mut self, label: Label, is_lone: bool) -> Vec<Access> {
        let mut site = one_of(&mut self.random, &self.sites);
        if (self.mix, label, site) == (Mix::Confined, Label::South, Site::File) {
            site = Site::A;
        }
        let usage = if is_lone { Use::Read } else { one_of(&mut self.random, &self.usages) };
        let mut accesses = vec![self.access(site, label, usage)];
        for _ in 0..self.random.random_range(0..=if is_lone { 3 } else { 1 }) {
            accesses.push(self.access(site, label, Use::Read));
        }
        accesses
    }

    fn access(&mut self, site: Site, own: Label, usage: Use) -> Access {
        let readable: Vec<_> =
            self.labels.iter().copied().filter(|&label| own.dominates(label)).collect();
        let label = if usage == Use::Read { one_of(&mut self.random, &readable) } else { own };
        let relation = Relation { site, label, number: self.random.random_range(0..self.tables) };
        let key = self.random.random_range(0..self.keys);
        let keyed = self.random.random_ratio(2, 3);
        let may_clash = matches!(self.mix, Mix::Everything | Mix::Confined);
        match usage {
            // Two inserts of one key wait for each other inside the site.
            Use::Insert if may_clash => Access { relation, usage, key: Some(key), keyed },
            Use::Insert => relation.access(usage, None),
            Use::Define => relation.access(usage, None),
            Use::Read | Use::Write => relation.access(usage, keyed.then_some(key)),
        }
    }
}

fn one_of<T: Copy>(random: &mut Xoshiro256PlusPlus, choices: &[T]) -> T {
    choices[random.random_range(0..choices.len())]
}
