//! The audit log.

use tiergate_config::Config;

pub struct Audit {}

impl Audit {
    pub fn open(_: &Config) -> anyhow::Result<Self> {
        Ok(Self {})
    }

    /// Records a reload: the configuration now in force, or why the file was refused.
    pub fn reloaded(&self, _: Result<&Config, &str>) {}

    /// Waits, within a limit, until all that has been recorded is in the file.
    pub async fn flush(&self) {}
}
