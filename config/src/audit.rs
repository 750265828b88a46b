//! The `[audit]` section.

use crate::reader::Section;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Audit {}

impl Audit {
    pub(crate) fn read(section: Section) -> Self {
        section.finish();
        Self {}
    }
}
