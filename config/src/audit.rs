//! The `[audit]` section.

use crate::reader::{Item, Section};
use crate::units;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Audit {
    /// The bytes that a file may reach before it is rotated.
    pub max_size: usize,
    /// How many rotated files are kept.
    pub keep: usize,
    /// The lines that one label may write in a second.
    pub rate: usize,
    /// The lines that one label may have waiting.
    pub queue: usize,
}

impl Audit {
    pub(crate) fn read(mut section: Section) -> Self {
        let up_to = |most| move |item: &Item| item.count(1..=most);
        let audit = Self {
            max_size: section
                .get_or("max_size", 64 << 20, |item| item.quantity(|text| units::size(text, 64))),
            keep: section.get_or("keep", 16, up_to(1000)),
            rate: section.get_or("rate", 1000, up_to(1_000_000)),
            queue: section.get_or("queue", 20_000, up_to(1_000_000)),
        };
        section.finish();
        audit
    }
}
