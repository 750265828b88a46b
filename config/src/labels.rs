//! Labels and the order among them.
//!
//! A label is a level from a partial order, a set of categories and an integrity level. Only the
//! labels that the configuration names have ids, so dominance is worked out once for every pair.

use std::collections::HashMap;

use crate::LabelId;
use crate::bits::Bits;
use crate::order;
use crate::problem::unknown;
use crate::reader::{Item, Place, Section};

/// Bounds each of levels, categories, integrity levels and named labels.
const MOST: usize = 10_000;

/// Every label that the configuration names. Each bare level counts as named.
#[derive(Clone, Debug, Default)]
pub struct Labels {
    levels: Words,
    categories: Words,
    integrity: Words,
    /// For each level, those at or below it.
    levels_below: Vec<Bits>,
    parts: Vec<Parts>,
    names: Vec<String>,
    ids: HashMap<Parts, LabelId>,
    /// By label. One that only an earlier configuration named keeps its id, but cannot be found.
    named: Vec<bool>,
    /// For each label, those that it dominates. Filled by [`Labels::seal`].
    dominated: Vec<Bits>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Parts {
    level: usize,
    categories: Bits,
    integrity: usize,
}

/// A floor, or one end of a site's range.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bound {
    pub label: LabelId,
    /// Whether it was written with an integrity. If not, it does not bound integrity.
    pub has_integrity: bool,
}

impl From<LabelId> for Bound {
    fn from(label: LabelId) -> Self {
        Self { label, has_integrity: true }
    }
}

impl Labels {
    /// The label that this text stands for, or why there is none.
    pub fn find(&self, text: &str) -> Result<LabelId, String> {
        let (parts, _) = self.parse(text)?;
        self.ids.get(&parts).copied().filter(|&label| self.is_named(label)).ok_or_else(|| {
            format!("no table, site or user has the label \"{}\"", self.spell(&parts))
        })
    }

    /// The one spelling of a label: categories in their declared order, and no integrity if it is
    /// the lowest.
    pub fn name(&self, label: LabelId) -> &str {
        &self.names[label.index()]
    }

    /// Whether `a` is at or above `b`, so that a session at `a` may read data at `b`.
    pub fn dominates(&self, a: LabelId, b: LabelId) -> bool {
        self.dominated[a.index()].contains(b.index())
    }

    pub(crate) fn lowest_integrity(&self) -> Option<&str> {
        self.integrity.names.first().map(String::as_str)
    }

    /// False for a label that a reload has dropped.
    pub fn is_named(&self, label: LabelId) -> bool {
        self.named.get(label.index()) == Some(&true)
    }

    /// How many ids have been given out.
    pub fn count(&self) -> usize {
        self.parts.len()
    }

    pub fn ids(&self) -> impl Iterator<Item = LabelId> {
        self.all_ids().filter(|&label| self.is_named(label))
    }

    /// With those that a reload has dropped.
    pub fn all_ids(&self) -> impl Iterator<Item = LabelId> + use<> {
        (0..self.count()).map(LabelId::from_index)
    }

    /// The labels of `earlier` keep their ids.
    pub(crate) fn read(mut section: Section, earlier: Option<&Self>) -> Self {
        let mut labels = Self::default();
        let declare = |item: Option<Item>| item.map(|item| Words::read(&item)).unwrap_or_default();
        let (chain, above) = (section.take("levels"), section.take("above"));
        labels.categories = declare(section.take("categories"));
        labels.integrity = declare(section.take("integrity"));
        if let (Some(_), Some(above)) = (&chain, &above) {
            above.place.error("give `levels` or `above`, not both");
        }
        let edges = match above {
            Some(above) if chain.is_none() => labels.read_above(above.section()),
            _ => {
                labels.levels = declare(chain);
                let levels = 0..labels.levels.names.len();
                levels.map(|level| level.checked_sub(1).into_iter().collect()).collect()
            }
        };
        if edges.is_empty() {
            let cause = "no level is declared; add, for example, levels = [\"public\", \"secret\"]";
            section.place.child("levels").error(cause);
        }
        labels.levels_below = order::closure(&edges).unwrap_or_else(|cycle| {
            let names: Vec<_> = cycle.iter().map(|&level| &*labels.levels.names[level]).collect();
            let cause = format!("a level cannot be above itself: {}", names.join(" > "));
            section.place.child("above").error(cause);
            order::unrelated(edges.len())
        });
        match earlier {
            Some(earlier) if earlier.has_words_of(&labels) => {
                labels = Self { named: vec![false; earlier.count()], ..earlier.clone() };
            }
            Some(_) => section.place.error(crate::reload::NEEDS_RESTART),
            None => {}
        }
        for level in 0..edges.len() {
            let categories = Bits::new(labels.categories.names.len());
            section.place.check(labels.intern(Parts { level, categories, integrity: 0 }));
        }
        section.finish();
        labels
    }

    fn has_words_of(&self, other: &Self) -> bool {
        self.levels.names == other.levels.names
            && self.categories.names == other.categories.names
            && self.integrity.names == other.integrity.names
            && self.levels_below == other.levels_below
    }

    /// Declares the levels of `above`, and gives those directly beneath each.
    fn read_above(&mut self, above: Section) -> Vec<Vec<usize>> {
        let mut entries = above.entries();
        entries.retain(|(name, item)| self.levels.declare(name, &item.place));
        let beneath = |item: &Item| {
            let find = |name: &String| item.place.check(self.levels.find("level", name));
            item.texts().iter().filter_map(find).collect()
        };
        entries.iter().map(|(_, item)| beneath(item)).collect()
    }

    /// Reads a label from the file, which makes it a named one.
    pub(crate) fn read_label(&mut self, item: &Item) -> Option<LabelId> {
        self.read_bound(item).map(|bound| bound.label)
    }

    pub(crate) fn read_bound(&mut self, item: &Item) -> Option<Bound> {
        // With no levels, every label would repeat that one error.
        if self.levels.names.is_empty() {
            return None;
        }
        item.parse(|text| {
            let (parts, has_integrity) = self.parse(text)?;
            Ok(Bound { label: self.intern(parts)?, has_integrity })
        })
    }

    /// Works out dominance, once no more labels will be named.
    pub(crate) fn seal(&mut self) {
        let row = |a: LabelId| {
            Bits::from_fn(self.count(), |b| self.at_or_above(a, LabelId::from_index(b)))
        };
        self.dominated = self.all_ids().map(row).collect();
    }

    /// Dominance, except that a bound written without integrity leaves integrity out.
    pub(crate) fn at_or_above(&self, upper: impl Into<Bound>, lower: impl Into<Bound>) -> bool {
        let (upper, lower) = (upper.into(), lower.into());
        self.as_secret(upper.label, lower.label)
            && (!(upper.has_integrity && lower.has_integrity)
                || self.as_trusted(lower.label, upper.label))
    }

    /// Whether `a` has at least the level and the categories of `b`.
    pub(crate) fn as_secret(&self, a: LabelId, b: LabelId) -> bool {
        let (a, b) = (&self.parts[a.index()], &self.parts[b.index()]);
        self.levels_below[a.level].contains(b.level) && a.categories.includes(&b.categories)
    }

    /// Whether `a` has at least the integrity of `b`.
    pub(crate) fn as_trusted(&self, a: LabelId, b: LabelId) -> bool {
        self.parts[a.index()].integrity >= self.parts[b.index()].integrity
    }

    /// Like [`Labels::name`], but shows the lowest integrity too when the bound states it.
    pub(crate) fn bound_name(&self, bound: Bound) -> String {
        match self.integrity.names.first() {
            Some(lowest)
                if bound.has_integrity && self.parts[bound.label.index()].integrity == 0 =>
            {
                format!("{}/{lowest}", self.name(bound.label))
            }
            _ => self.name(bound.label).to_owned(),
        }
    }

    /// A lowest label, named or not, that dominates all of `lower` and is dominated by all of
    /// `upper`, each of which must dominate all of `lower`. If no declared level will do, the text
    /// starts with `NEW`, and the second value is false.
    pub(crate) fn between(&self, lower: &[LabelId], upper: &[LabelId]) -> (String, bool) {
        let parts = |label: &LabelId| &self.parts[label.index()];
        let mut categories = Bits::new(self.categories.names.len());
        lower.iter().for_each(|label| categories.merge(&parts(label).categories));
        let integrity = lower.iter().map(|label| parts(label).integrity).min().unwrap_or(0);
        let reaches = |a: usize, b: usize| self.levels_below[a].contains(b);
        let level = (0..self.levels.names.len())
            .filter(|&level| lower.iter().all(|label| reaches(level, parts(label).level)))
            .filter(|&level| upper.iter().all(|label| reaches(parts(label).level, level)))
            .reduce(|lowest, level| if reaches(lowest, level) { level } else { lowest });
        let name = level.map_or("NEW", |level| &self.levels.names[level]);
        (self.spell_at(name, &categories, integrity), level.is_some())
    }

    pub(crate) fn level_name(&self, label: LabelId) -> &str {
        &self.levels.names[self.parts[label.index()].level]
    }

    /// A label's parts, and whether it states an integrity.
    fn parse(&self, text: &str) -> Result<(Parts, bool), String> {
        let (text, integrity) = text.split_once('/').map_or((text, None), |(a, b)| (a, Some(b)));
        let (level, list) = text.split_once(':').map_or((text, None), |(a, b)| (a, Some(b)));
        let level = self.levels.find("level", level)?;
        let mut categories = Bits::new(self.categories.names.len());
        for category in list.into_iter().flat_map(|list| list.split(',')) {
            categories.insert(self.categories.find("category", category)?);
        }
        let stated = integrity.map(|word| self.integrity.find("integrity", word)).transpose()?;
        Ok((Parts { level, categories, integrity: stated.unwrap_or(0) }, stated.is_some()))
    }

    fn spell(&self, parts: &Parts) -> String {
        self.spell_at(&self.levels.names[parts.level], &parts.categories, parts.integrity)
    }

    fn spell_at(&self, level: &str, categories: &Bits, integrity: usize) -> String {
        let mut name = level.to_owned();
        for (position, category) in categories.iter().enumerate() {
            name.push(if position == 0 { ':' } else { ',' });
            name.push_str(&self.categories.names[category]);
        }
        if integrity > 0 {
            name.push('/');
            name.push_str(&self.integrity.names[integrity]);
        }
        name
    }

    fn intern(&mut self, parts: Parts) -> Result<LabelId, String> {
        if let Some(&id) = self.ids.get(&parts) {
            self.named[id.index()] = true;
            return Ok(id);
        }
        if self.count() == MOST {
            return Err(format!("a configuration may name at most {MOST} different labels"));
        }
        let id = LabelId::from_index(self.count());
        self.names.push(self.spell(&parts));
        self.parts.push(parts.clone());
        self.named.push(true);
        self.ids.insert(parts, id);
        Ok(id)
    }
}

/// The declared words for one part of a label. Case and spaces do not tell words apart.
#[derive(Clone, Debug, Default)]
struct Words {
    names: Vec<String>,
    positions: HashMap<String, usize>,
}

impl Words {
    fn read(item: &Item) -> Self {
        let mut words = Self::default();
        for name in item.texts() {
            words.declare(&name, &item.place);
        }
        words
    }

    /// Adds a word, or reports why not.
    fn declare(&mut self, name: &str, place: &Place) -> bool {
        let folded = Self::fold(name);
        let reserved = |c: char| c.is_control() || ":,/".contains(c);
        if folded.is_empty() || name.contains(reserved) {
            place.error(format!(
                "{name:?} cannot be part of a label: it is empty or holds : , or /"
            ));
        } else if self.positions.contains_key(&folded) {
            place.error(format!("{name:?} is declared twice (case and spaces do not matter)"));
        } else if self.names.len() == MOST {
            place.error(format!("{name:?} is past the limit of {MOST}"));
        } else {
            self.positions.insert(folded, self.names.len());
            self.names.push(name.trim().to_owned());
            return true;
        }
        false
    }

    fn find(&self, kind: &str, word: &str) -> Result<usize, String> {
        let found = self.positions.get(&Self::fold(word)).copied();
        found.ok_or_else(|| unknown(kind, word.trim(), self.names.iter().map(String::as_str)))
    }

    fn fold(word: &str) -> String {
        word.chars().filter(|c| !c.is_whitespace()).flat_map(char::to_lowercase).collect()
    }
}
