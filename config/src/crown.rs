//! Crowns in the order of labels. Proxies that are joined by one-way feeds agree on an order of
//! transactions exactly when there is none.

mod search;
#[cfg(test)]
mod tests;

use crate::{LabelId, Labels};

/// The most names that an explanation lists in a row.
const MOST_LISTED: usize = 12;

/// Lower and upper labels in a ring: `upper[i]` is above `lower[i]` and the next lower one only.
/// With two of each, no label lies between the lower and the upper ones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Crown {
    pub lower: Vec<LabelId>,
    pub upper: Vec<LabelId>,
}

impl Crown {
    /// A crown, whenever there is one. Up to 400 labels it is always a smallest. With more, the
    /// search for a smaller one than it has found ends after a fixed amount of work.
    pub fn smallest(labels: &Labels) -> Option<Self> {
        let dominates = |a, b| labels.dominates(LabelId::from_index(a), LabelId::from_index(b));
        let ring = search::smallest(labels.count(), dominates, search::EFFORT)?;
        let side =
            |first| ring[first..].iter().step_by(2).map(|&at| LabelId::from_index(at)).collect();
        Some(Self { lower: side(0), upper: side(1) })
    }

    /// The labels around the ring: a lower one, an upper one, the next lower one, and so on.
    pub fn ring(&self) -> impl Iterator<Item = LabelId> {
        self.lower.iter().zip(&self.upper).flat_map(|(&lower, &upper)| [lower, upper])
    }

    /// What goes wrong with feeds, and which labels to add or merge.
    pub fn explain(&self, labels: &Labels) -> String {
        let names = |side: &[LabelId]| list(side.iter().map(|&label| quote(labels.name(label))));
        let (lower, upper) = (names(&self.lower), names(&self.upper));
        let choices = list(self.upper.iter().enumerate().map(|(at, &upper)| {
            let [upper, first, second] =
                [upper, self.lower[at], self.lower[(at + 1) % self.lower.len()]]
                    .map(|label| quote(labels.name(label)));
            match at {
                0 => format!("{upper} could apply a transaction of {first} before one of {second}"),
                _ => format!("{upper} that of {first} before that of {second}"),
            }
        }));
        let merge = format!("merge {upper} into {}", between(labels, &self.upper, &[]));
        let remedy = match self.lower.len() {
            2 => format!(
                "add {} between them, to choose the order for both; or {merge}",
                between(labels, &self.lower, &self.upper)
            ),
            _ => format!("{merge}; or stop using any one of them. Adding a label cannot help"),
        };
        format!(
            "the labels {upper} form a crown over {lower}. With one-way feeds, {choices}, so that \
             no single order of transactions fits what they all show. To remove this crown, {remedy}"
        )
    }
}

/// Describes a label above all of `lower` and below all of `upper`.
fn between(labels: &Labels, lower: &[LabelId], upper: &[LabelId]) -> String {
    let (label, has_level) = labels.between(lower, upper);
    let levels = |side: &[LabelId]| {
        let mut names: Vec<_> = side.iter().map(|&label| labels.level_name(label)).collect();
        names.sort_unstable();
        names.dedup();
        list(names.into_iter().map(quote))
    };
    let label = format!("the label {}", quote(&label));
    match (has_level, upper) {
        (true, _) => label,
        (false, []) => format!("{label} (NEW is a new level above {})", levels(lower)),
        (false, _) => {
            format!("{label} (NEW is a new level above {}, below {})", levels(lower), levels(upper))
        }
    }
}

fn quote(name: &str) -> String {
    format!("{name:?}")
}

fn list(mut items: impl Iterator<Item = String>) -> String {
    let mut shown: Vec<_> = items.by_ref().take(MOST_LISTED).collect();
    let last = match items.count() {
        0 => shown.pop().unwrap_or_default(),
        more => format!("{more} more"),
    };
    if shown.is_empty() { last } else { format!("{} and {last}", shown.join(", ")) }
}
