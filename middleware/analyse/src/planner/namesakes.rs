//! Relations of one name in several schemas. The site resolves a name again when it runs the
//! statement, and by then another session's DDL may have hidden its relation or uncovered the next.

use tiergate_adapters::SqlError;
use tiergate_adapters::catalog::{Name, RelationKind};

use super::{Checked, Planner};
use crate::builtins::Builtin;
use crate::names::{TEMPORARY, Written, shown};
use crate::schema::RelationId;
use crate::scope::{Found, SiteView};

impl Planner<'_> {
    /// Refuses a new relation that could hide one with another label. A statement that has been
    /// checked against that one, and has yet to run, would reach this one. No lock can prevent it,
    /// since a lower session takes none on a higher name. A provisioned site stops it by itself.
    pub(super) fn check_namesakes(
        &self,
        name: &Name,
        owner: &Name,
        renamed: Option<RelationId>,
    ) -> Checked {
        let terms = |name: &Name| {
            let entry = self.site.table(&name.schema, &name.name);
            let entry = entry.filter(|_| name.schema != TEMPORARY)?;
            Some((entry.label, entry.declassifies, entry.append_up, entry.row_label.is_some()))
        };
        let Some(own) = terms(owner) else { return Ok(()) };
        if self.schema.catalog().provisioned || self.schema.id_of(name).is_some() {
            return Ok(());
        }
        let others = self.schema.namesakes(name).filter(|&id| Some(id) != renamed);
        let clash = others.map(|id| self.schema.relation(id)).find(|other| {
            terms(other.owner.as_ref().unwrap_or(&other.name)).is_some_and(|terms| terms != own)
        });
        let Some(other) = clash else { return Ok(()) };
        let (name, other) = (shown(name), shown(&other.name));
        Err(SqlError::refused(format!(
            "\"{name}\" could hide \"{other}\", which is labelled differently"
        ))
        .with_hint("Choose another name, or run tiergate provision on the site."))
    }

    /// Refuses a name that would mean something forbidden if relation `id` were dropped or renamed.
    /// A read need hold no lock that prevents that, and a sequence has no lock at all.
    pub(super) fn check_hidden(
        &self,
        id: RelationId,
        written: &Written,
        view: &SiteView,
    ) -> Checked {
        let (first, session) = (self.schema.relation(id), self.scope.identity.inputs.label);
        if first.name.schema == TEMPORARY || self.schema.is_sqlite() {
            return Ok(());
        }
        let unlocked = matches!(first.kind, RelationKind::Sequence | RelationKind::CompositeType);
        let is_harmless = |other: RelationId| {
            let other = self.schema.relation(other);
            let name = other.owner.as_ref().unwrap_or(&other.name);
            let entry = self.site.table(&name.schema, &name.name);
            other.name.schema == TEMPORARY
                || self.schema.catalog().provisioned
                || entry.is_some_and(|entry| {
                    let below = self.scope.config.labels.dominates(session, entry.label);
                    !entry.declassifies && (entry.label == session || (below && !unlocked))
                })
        };
        let is_safe = |found| match found {
            Found::Relation(other) => other == id || is_harmless(other),
            Found::System(class) => class == Builtin::Harmless,
        };
        if view.matches(written).all(is_safe) {
            return Ok(());
        }
        Err(SqlError::refused(format!(
            "\"{written}\" also names a relation later in search_path, which is labelled differently"
        ))
        .with_hint(format!("Write {}.{written}, or shorten the path.", first.name.schema)))
    }
}
