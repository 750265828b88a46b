//! The `[cluster]` section: how this proxy shares its sites with others.

use std::path::Path;

use crate::reader::Section;
use crate::{SiteConfig, Transactions};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {}

impl Cluster {
    pub(crate) fn read(section: Section, _: &[SiteConfig], _: &Transactions, _: &Path) -> Self {
        section.finish();
        Self {}
    }

    /// Whether other proxies serve the same sites at the same time.
    pub fn is_shared(&self) -> bool {
        false
    }
}
