//! The `[feeds]` section.

use std::path::Path;

use crate::problem::Report;
use crate::reader::Section;
use crate::{Cluster, Labels, SiteConfig};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Feeds {}

impl Feeds {
    pub(crate) fn read(
        section: Section,
        _: &mut Labels,
        _: &[SiteConfig],
        _: &Path,
    ) -> Option<Self> {
        section.finish();
        Some(Self {})
    }

    /// Checks what depends on dominance.
    pub(crate) fn seal(&mut self, _: &Labels, _: &[SiteConfig], _: &Cluster, _: &Report) {}
}
