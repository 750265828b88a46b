//! Draws the order of labels.

use tiergate_config::{Crown, LabelId, Labels};

/// An `<svg>` element with the `shown` labels, and `crown` marked.
pub fn svg(_: &Labels, _shown: &[LabelId], _crown: Option<&Crown>) -> String {
    String::new()
}
