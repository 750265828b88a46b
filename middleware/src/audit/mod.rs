//! The audit log.

use tiergate_config::{Config, LabelId};

pub struct Audit {}

impl Audit {
    pub fn open(_: &Config) -> anyhow::Result<Self> {
        Ok(Self {})
    }

    /// Records a reload: the configuration now in force, or why the file was refused.
    pub fn reloaded(&self, _: Result<&Config, &str>) {}

    /// Records that a label's scheduler has been replaced by `fifo`.
    pub fn scheduler_failed(&self, config: &Config, label: LabelId, why: &str) {
        let label = config.labels.name(label);
        tracing::error!("the scheduler at {label} has been replaced by fifo: {why:?}");
    }

    /// Waits, within a limit, until all that has been recorded is in the file.
    pub async fn flush(&self) {}
}
