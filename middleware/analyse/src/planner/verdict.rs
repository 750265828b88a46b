//! The decisions: labels, rights, a site's range, and the exception for uniform sites.

use tiergate_adapters::SqlError;
use tiergate_adapters::catalog::Name;
use tiergate_config::{LabelId, Methods, SiteId};

use super::{Checked, Planner, Via};
use crate::builtins::Builtin;
use crate::names::{TEMPORARY, shown};
use crate::scope::Scope;
use crate::walk::{never, pooled_state};

/// A statement's text may itself be secret, so it goes only to a site that serves its label.
pub fn check_range(site: SiteId, scope: &Scope) -> Checked {
    let (site, label) = (scope.config.site(site), scope.identity.inputs.label);
    if site.serves(label) {
        return Ok(());
    }
    Err(SqlError::refused(format!(
        "site \"{}\" does not serve sessions at \"{}\": its range is {}",
        site.name,
        scope.config.labels.name(label),
        site.range_text()
    ))
    .with_hint("Connect at a label in that range, with options=-c tiergate.label=..., or use another site."))
}

pub fn internal_table(name: &str) -> SqlError {
    SqlError::refused(format!(
        "permission denied for table \"{name}\": a SQLite site keeps that name for itself"
    ))
    .with_hint("SHOW tiergate.tables lists the tables that you may use.")
}

/// Says what led to the thing refused, if the statement does not name it.
pub fn explain(error: SqlError, via: &Via) -> SqlError {
    match via {
        Some(via) => error.with_detail(format!("The statement reaches it through {via}.")),
        None => error,
    }
}

impl Planner<'_> {
    pub(super) fn rights(&self, name: &Name) -> Methods {
        self.scope.config.rights(&self.scope.identity.inputs.roles, &name.schema, &name.name)
    }

    /// Checks a table's label, then these rights on it.
    pub(super) fn authorise(
        &self,
        name: &Name,
        writes: bool,
        needed: Methods,
        via: &Via,
    ) -> Checked<LabelId> {
        if name.schema == TEMPORARY {
            return Ok(self.scope.identity.inputs.label);
        }
        let label = self.check_label(name, writes).map_err(|error| explain(error, via))?;
        self.check_rights("table", name, needed).map_err(|error| explain(error, via))?;
        Ok(label)
    }

    fn check_label(&self, name: &Name, writes: bool) -> Checked<LabelId> {
        let (labels, session) = (&self.scope.config.labels, self.scope.identity.inputs.label);
        let denied = |why: String| {
            SqlError::refused(format!("permission denied for table \"{}\": {why}", shown(name)))
        };
        let Some(entry) = self.site.table(&name.schema, &name.name) else {
            return Err(denied("it has no label, so it is closed to everyone".into()).with_hint(
                format!(
                    "An administrator can give it a label under [sites.{}.tables].",
                    self.site.name
                ),
            ));
        };
        let label = entry.label;
        if label == session || (!writes && labels.dominates(session, label)) {
            return Ok(label);
        }
        let (table, own) = (labels.name(label), labels.name(session));
        let rule = if writes {
            "writes only at its own label"
        } else {
            "reads only what its label dominates"
        };
        let hint = if labels.dominates(label, session) {
            format!("If your clearance allows, run SET tiergate.label = '{table}'.")
        } else {
            format!("If you may take that label, connect with options=-c tiergate.label={table}.")
        };
        Err(denied(format!("it is labelled \"{table}\", and a session at \"{own}\" {rule}"))
            .with_hint(hint))
    }

    pub(super) fn check_rights(&self, noun: &str, name: &Name, needed: Methods) -> Checked {
        if needed.is_empty() {
            return Ok(());
        }
        let held = self.rights(name);
        let Some(missing) = needed.iter().find(|&method| !held.contains(method)) else {
            return Ok(());
        };
        let name = shown(name);
        Err(SqlError::refused(format!(
            "permission denied for {noun} \"{name}\": no role in force has the right \"{missing}\" on it"
        ))
        .with_hint(format!(
            "Check SHOW tiergate.roles, or ask an administrator for a role with \"{missing}\" on \"{name}\"."
        )))
    }

    /// Whether the session may run what cannot be analysed. If so, that counts as the whole site.
    pub(super) fn takes_whole_site(&mut self) -> bool {
        let inputs = &self.scope.identity.inputs;
        let owns = |&role| self.scope.config.role(role).has_all_on_everything();
        let allowed = self.site.uniform() == Some(inputs.label) && inputs.roles.iter().any(owns);
        self.plan.whole_site |= allowed;
        allowed
    }

    /// Something that may read or write anything at the site.
    pub(super) fn unknown(&mut self, what: &str, via: &Via) -> Checked {
        self.plan.writes = true;
        self.plan.calls_function = true;
        self.unknown_read(what, via)
    }

    fn unknown_read(&mut self, what: &str, via: &Via) -> Checked {
        if self.takes_whole_site() {
            return Ok(());
        }
        let error = SqlError::refused(format!("cannot tell what {what} would touch")).with_hint(
            "Only a session with \"all\" on \"*\" may run this, at a site whose min and max are \
             the same label. Otherwise an administrator can run it on the site directly.",
        );
        Err(explain(error, via))
    }

    /// A use of a built-in function or a system relation.
    pub(super) fn builtin(&mut self, what: &str, class: Builtin, via: &Via) -> Checked {
        let error = match class {
            Builtin::Harmless | Builtin::ByArguments => return Ok(()),
            Builtin::ReadsSettings => {
                self.plan.reads_settings = true;
                return Ok(());
            }
            Builtin::TransactionIds if self.site.uniform().is_some() => return Ok(()),
            Builtin::TransactionIds if self.schema.is_sqlite() => return Ok(()),
            Builtin::TransactionIds => {
                SqlError::refused(format!("{what} is not allowed at a site with several labels"))
                    .with_detail("Transaction ids show the work of sessions at other labels.")
                    .with_hint("Keep a version number in a column of your own.")
            }
            Builtin::Statistics => return self.unknown_read(what, via),
            Builtin::WithinSite => return self.unknown(what, via),
            Builtin::PooledState => pooled_state(what, "Use RETURNING for a new key."),
            Builtin::Unlabelled | Builtin::SessionLock | Builtin::Unlock => {
                // Nothing with such an effect may run twice, as a lone read can.
                self.plan.calls_function = true;
                self.plan.pins |= class == Builtin::SessionLock;
                self.plan.unpins |= class == Builtin::Unlock;
                let (label, labels) = (self.scope.identity.inputs.label, &self.scope.config.labels);
                if class == Builtin::Unlock || self.site.is_lowest(label, labels) {
                    return Ok(());
                }
                SqlError::refused(format!(
                    "{what} is only for sessions at the lowest label that the site serves"
                ))
                .with_detail(
                    "Notifications and advisory locks have no label, so every session sees them.",
                )
                .with_hint("Connect at that label, or give this label a site of its own.")
            }
            Builtin::BeyondSite => never(what),
        };
        Err(explain(error, via))
    }
}
