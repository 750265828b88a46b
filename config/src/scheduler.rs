//! The `[scheduler]` section. The plugin itself checks its options.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::problem::unknown;
use crate::reader::Section;
use crate::settings::path;

/// The first is the default.
const SHIPPED: [&str; 4] = ["role-order", "priority", "timestamp", "fifo"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scheduler {
    pub source: SchedulerSource,
    pub options: Vec<(String, String)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SchedulerSource {
    Shipped(&'static str),
    Library(PathBuf),
}

impl Scheduler {
    pub(crate) fn read(mut section: Section, folder: &Path) -> Self {
        let shipped = |text: &str| {
            let found = SHIPPED.into_iter().find(|&name| name == text);
            found.map(SchedulerSource::Shipped).ok_or_else(|| unknown("scheduler", text, SHIPPED))
        };
        let source = match (section.take("name"), section.take("library")) {
            (Some(name), None) => name.parse(shipped),
            (None, Some(library)) => {
                library.parse(|text| path(text, folder)).map(SchedulerSource::Library)
            }
            (Some(_), Some(library)) => {
                library.parse(|_| Err("give `name` or `library`, not both".into()))
            }
            (None, None) => None,
        };
        let options = section.section("options").spellings();
        section.finish();
        Self { source: source.unwrap_or(SchedulerSource::Shipped(SHIPPED[0])), options }
    }
}

impl fmt::Display for Scheduler {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.source {
            SchedulerSource::Shipped(name) => out.write_str(name),
            SchedulerSource::Library(path) => path.display().fmt(out),
        }
    }
}
