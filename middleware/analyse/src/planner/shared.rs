//! What is refused while several proxies serve the same sites.

use tiergate_adapters::SqlError;

use super::{Checked, Planner};
use crate::AccessKind;

impl Planner<'_> {
    /// Another proxy would judge statements by the old definitions until it next read the catalog,
    /// and could not be made to end a higher reader that stood in the way of an exclusive lock.
    /// Neither matters where there is one label.
    pub(super) fn check_shared(&self) -> Checked {
        if !self.scope.config.cluster.is_shared() {
            return Ok(());
        }
        let is_proxys = |name: &str| name == "lock_timeout" || name.ends_with("_isolation");
        if let Some(set) = self.plan.sets.iter().find(|set| is_proxys(&set.name)) {
            let message =
                format!("set_config cannot set \"{}\" while several proxies serve", set.name);
            return Err(SqlError::unsupported(message).with_hint("Use SET."));
        }
        let only_temporary = self.defines_temporary && self.statement.schemas.is_empty();
        let defines = (self.plan.changes_catalog && !only_temporary)
            || self.accesses.values().any(|access| access.kind == AccessKind::Define);
        if !defines || self.site.uniform().is_some() {
            return Ok(());
        }
        Err(SqlError::unsupported(format!(
            "definitions cannot change, nor tables be locked exclusively, at site \"{}\" while \
             several proxies serve it",
            self.site.name
        ))
        .with_detail("The site has several labels, and the other proxies would learn of it late.")
        .with_hint(
            "Use DELETE for TRUNCATE. Run migrations with one proxy, in another cluster.mode.",
        ))
    }
}
