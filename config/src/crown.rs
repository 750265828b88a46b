//! Crowns in the order of labels.

use crate::{LabelId, Labels};

/// Lower and upper labels in a ring: `upper[i]` is above `lower[i]` and the next lower one only.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Crown {
    pub lower: Vec<LabelId>,
    pub upper: Vec<LabelId>,
}

impl Crown {
    pub fn smallest(_: &Labels) -> Option<Self> {
        None
    }

    /// What goes wrong with feeds, and which labels to add or merge.
    pub fn explain(&self, _: &Labels) -> String {
        String::new()
    }
}
