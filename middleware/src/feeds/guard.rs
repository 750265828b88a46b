//! What feeds forbid a session, beyond its label and its rights.

use std::collections::HashMap;
use std::sync::atomic::Ordering;

use tiergate_adapters::catalog::Name;
use tiergate_adapters::feed::shown;
use tiergate_adapters::{SqlError, SqlState};
use tiergate_analyse::{Access, AccessKind, Plan};
use tiergate_config::{Config, LabelId, Method};

use super::apply::local_name;
use super::notes::Copies;
use super::{Context, Feeds, Shared, tables};

/// The published tables and their partitions, each with the table that the feed knows it as.
pub type Guarded = HashMap<Name, Name>;

impl Context<'_> {
    pub(super) fn guard<'a>(&self, published: impl Iterator<Item = &'a Name>) {
        let schema = self.proxy.sites.schema(self.shared.config.site);
        let mut guarded = Guarded::new();
        for table in published {
            let parts = schema.iter().flat_map(|it| tables::partitions(it.catalog(), table));
            guarded.extend(parts.chain([table]).map(|part| (part.clone(), table.clone())));
        }
        *self.shared.guarded.write() = guarded;
    }

    pub(super) fn guard_copies(&self, copies: &Copies) {
        let tables = copies.origins.iter().flat_map(|origin| &origin.tables);
        *self.shared.copies.write() = tables.map(|table| local_name(self, &table.name)).collect();
    }
}

impl Feeds {
    #[inline]
    pub fn permit(&self, config: &Config, session: LabelId, plan: &Plan) -> Result<(), SqlError> {
        self.0.as_ref().map_or(Ok(()), |shared| shared.permit(config, session, plan))
    }
}

impl Shared {
    fn permit(&self, config: &Config, session: LabelId, plan: &Plan) -> Result<(), SqlError> {
        let (labels, own) = (&config.labels, self.config.label);
        if plan.writes && session != own {
            let (session, own) = (labels.name(session), labels.name(own));
            return Err(SqlError::refused(format!(
                "a session at \"{session}\" is read-only here: this proxy stands for \"{own}\""
            ))
            .with_hint(format!("Write through the proxy of \"{session}\".")));
        }
        if plan.site != self.config.site {
            return Ok(());
        }
        let is_copy = |it: &&Access| it.label != own && labels.dominates(own, it.label);
        if !self.level.load(Ordering::Acquire)
            && let Some(copy) = plan.accesses.iter().find(is_copy)
        {
            let message = format!("the copy of {} is not loaded yet", shown(&copy.table));
            return Err(SqlError::new(SqlState::NOT_IN_PREREQUISITE_STATE, message)
                .with_hint("SHOW tiergate.feeds gives the progress."));
        }
        let mut changed = plan.accesses.iter().filter(|access| access.kind != AccessKind::Read);
        if let Some(copy) = changed.find(|access| self.copies.read().contains(&access.table)) {
            let message = format!("table {} is a feed's copy, and read-only", shown(&copy.table));
            return Err(SqlError::refused(message).with_hint(
                "To take it over, stop publishing it below, and raise feeds.generation.",
            ));
        }
        match plan.writes && self.config.publish.is_some() {
            true => self.protect_capture(plan),
            false => Ok(()),
        }
    }

    /// Refuses what would change published rows in a way that the site does not capture.
    fn protect_capture(&self, plan: &Plan) -> Result<(), SqlError> {
        if plan.whole_site {
            let message = "cannot tell whether this would alter the capture of the site's feed";
            return Err(SqlError::refused(message)
                .with_hint("An administrator can run it on the site directly."));
        }
        let truncates = |access: &&Access| access.methods.contains(Method::Truncate);
        let risky = |access: &&Access| match plan.changes_catalog {
            true => access.kind != AccessKind::Read,
            false => truncates(access),
        };
        for access in plan.accesses.iter().filter(risky) {
            let guarded = self.guarded.read();
            let Some(table) = guarded.get(&access.table) else { continue };
            if plan.changes_catalog {
                let message =
                    format!("table {} is published, so its schema is fixed", shown(table));
                return Err(SqlError::refused(message).with_hint(
                    "An administrator can add an index on the site directly. Any other change \
                     ends the feed, and needs a higher feeds.generation here and above.",
                ));
            }
            let goes =
                |part: &Name| plan.accesses.iter().filter(truncates).any(|it| *it.table == *part);
            if !guarded.iter().all(|(part, whole)| whole != table || goes(part)) {
                let message = format!("a feed cannot carry a TRUNCATE of part of {}", shown(table));
                return Err(SqlError::refused(message).with_hint("Use DELETE."));
            }
        }
        Ok(())
    }
}
