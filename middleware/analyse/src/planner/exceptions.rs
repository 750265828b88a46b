//! The table entries that depart from "read down, write at your own label": `row_label`,
//! `declassifies` and `append_up`. The site filters and stamps rows. This refuses the ways round that.

use std::collections::HashSet;

use tiergate_adapters::SqlError;
use tiergate_adapters::catalog::{Effect, ForeignKey, Name, Reached, Relation, RelationKind};
use tiergate_config::{Config, LabelId, Method, Methods, TableEntry};

use super::verdict::explain;
use super::{Checked, Planner, Via};
use crate::names::shown;
use crate::outline::{Outline, TableUse, Touch};
use crate::schema::RelationId;
use crate::scope::Found;

/// What the way to a relation means for its use.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Passage {
    /// Within a `declassifies` view.
    declassified: bool,
    /// Within a fenced view there, which keeps the statement's conditions out.
    shielded: bool,
    /// Within a materialized view, whose rows were read by whoever refreshed it.
    stored: bool,
    /// Within a function that runs as a role which row security does not bind.
    pub unbound_caller: bool,
    /// Read directly by a view or a rule whose owner row security does not bind.
    pub unbound_owner: bool,
    /// Set off by an append upward, to a table with this label.
    appending: Option<LabelId>,
}

/// What has been met so far that matters once the whole statement has been followed.
#[derive(Default)]
pub struct Met {
    /// A view or a policy that drops hidden rows, perhaps only after the statement's conditions have
    /// seen them.
    open_filter: bool,
    /// A relation outside any view that declassifies.
    ordinary: bool,
}

/// The labels of a use that is allowed.
pub struct Admitted {
    pub label: LabelId,
    pub also_reads: Vec<LabelId>,
}

/// The built-in booleans, strings, numbers, times, UUIDs and JSON. Arrays and rows are left out,
/// since Postgres finds out only at the first comparison that their parts have no equality.
const SCALARS: [u32; 20] = [
    16, 17, 19, 20, 21, 23, 25, 114, 700, 701, 1042, 1043, 1082, 1083, 1114, 1184, 1186, 1700,
    2950, 3802,
];

const DIRECTLY: &str = "An administrator can run it on the site directly.";

fn denied(name: &Name, why: &str, hint: &str, via: &Via) -> SqlError {
    let message = format!("permission denied for table \"{}\": {why}", shown(name));
    explain(SqlError::refused(message).with_hint(hint), via)
}

fn hidden_rows(name: &Name, what: &str, hint: &str, via: &Via) -> SqlError {
    denied(name, &format!("it has row labels, and {what} would reach hidden rows"), hint, via)
}

fn is_view(relation: &Relation) -> bool {
    matches!(relation.kind, RelationKind::View | RelationKind::MaterializedView)
}

/// A prepared statement is planned apart from the EXPLAIN around its EXECUTE, so that is refused
/// wherever an EXPLAIN could be.
pub fn check_explained_execute(outline: &Outline, config: &Config) -> Checked {
    let hides = |(_, entry): (_, &TableEntry)| {
        entry.declassifies || entry.append_up || entry.row_label.is_some()
    };
    if outline.explains && config.sites.iter().any(|site| site.tables().any(hides)) {
        let message = "cannot tell whether this EXPLAIN of EXECUTE would describe hidden rows";
        return Err(SqlError::refused(message).with_hint("Write the query in place of EXECUTE."));
    }
    Ok(())
}

impl<'a> Planner<'a> {
    fn entry(&self, name: &Name) -> Option<&'a TableEntry> {
        self.site.table(&name.schema, &name.name).filter(|_| name.schema != crate::names::TEMPORARY)
    }

    fn session(&self) -> LabelId {
        self.scope.identity.inputs.label
    }

    fn dominates(&self, upper: LabelId, lower: LabelId) -> bool {
        self.scope.config.labels.dominates(upper, lower)
    }

    fn row_label(&self, name: &Name) -> Option<&'a str> {
        self.entry(name)?.row_label.as_deref().filter(|_| !self.passage.declassified)
    }

    fn declassifies(&self, relation: &Relation) -> bool {
        is_view(relation) && self.entry(&relation.name).is_some_and(|entry| entry.declassifies)
    }

    /// Whether a write to this table would be an append upward.
    pub(super) fn appends_up(&self, name: &Name) -> bool {
        self.entry(name).is_some_and(|entry| {
            entry.append_up
                && entry.label != self.session()
                && self.dominates(entry.label, self.session())
        })
    }

    fn labels_below(&self, top: LabelId) -> impl Iterator<Item = LabelId> + use<'_, 'a> {
        let labels = self.scope.config.labels.ids();
        labels.filter(move |&label| label != top && self.dominates(top, label))
    }

    /// Checks the label of one use. A use within a `declassifies` view has none, and takes no lock.
    pub(super) fn admit(
        &mut self,
        relation: &'a Relation,
        touch: Touch,
        via: &Via,
    ) -> Checked<Option<Admitted>> {
        let name = relation.owner.as_ref().unwrap_or(&relation.name);
        self.check_open(name, via)?;
        let (entry, session) = (self.entry(name), self.session());
        let readable = entry.filter(|entry| self.dominates(session, entry.label));
        if touch.writes() && (self.passage.declassified || self.declassifies(relation)) {
            let why = "a view that declassifies can only be read, and may only read";
            return Err(denied(name, why, DIRECTLY, via));
        }
        if self.passage.declassified {
            self.plan.conceals |= readable.is_none_or(|entry| entry.row_label.is_some());
            return Ok(None);
        }
        let own = Admitted { label: session, also_reads: Vec::new() };
        let is_sequence = relation.kind == RelationKind::Sequence;
        if let Some(above) = self.passage.appending.filter(|_| touch.writes()) {
            if is_sequence && entry.is_some_and(|entry| entry.label == above) {
                return Ok(Some(own));
            }
            // The new row holds its defaults, such as a serial number, which count higher rows.
            if !is_sequence && !self.appends_up(name) {
                let why = "an append to a higher table would write to it too";
                let hint = "Insert at that table's own label, or remove what makes this write.";
                return Err(denied(name, why, hint, via));
            }
        }
        if touch == Touch::Insert && !is_sequence && self.appends_up(name) {
            self.check_indirect_append(name, via)?;
            self.plan.conceals = true;
            return Ok(Some(own));
        }
        if let Some(entry) = readable.filter(|entry| entry.row_label.is_some()) {
            self.check_rows(relation, entry, touch, via)?;
            if matches!(touch, Touch::Select | Touch::Update | Touch::Delete | Touch::Lock { .. }) {
                self.scans.search(relation);
            }
            let below = self.labels_below(session);
            let held = below.filter(|&label| !touch.writes() && self.dominates(label, entry.label));
            return Ok(Some(Admitted { also_reads: held.collect(), ..own }));
        }
        let label = self.authorise(name, touch.writes(), Methods::default(), via)?;
        let reads_appends = touch != Touch::Insert && entry.is_some_and(|entry| entry.append_up);
        let appenders = reads_appends.then(|| self.labels_below(label)).into_iter().flatten();
        let also_reads = appenders.filter(|&label| self.site.serves(label)).collect();
        Ok(Some(Admitted { label, also_reads }))
    }

    /// Refuses a use of a table with row labels that the site would not confine to the right rows.
    fn check_rows(
        &self,
        relation: &Relation,
        entry: &TableEntry,
        touch: Touch,
        via: &Via,
    ) -> Checked {
        let name = relation.owner.as_ref().unwrap_or(&relation.name);
        let refuse = |what: &str, hint: &str| Err(hidden_rows(name, what, hint, via));
        match touch {
            Touch::Select | Touch::Inspect | Touch::Insert | Touch::Update | Touch::Delete => {}
            Touch::Advance => return Ok(()),
            Touch::Lock { .. } if self.plan.takes_snapshot => {}
            Touch::Lock { .. } => return refuse("LOCK", "Use SELECT ... FOR UPDATE."),
            Touch::Truncate { .. } => return refuse("TRUNCATE", "Use DELETE."),
            Touch::Measure => return refuse("its size", "Use count(*)."),
            _ => return refuse("DDL or maintenance", DIRECTLY),
        }
        if relation.owner.is_some() {
            return Ok(());
        }
        self.check_secured(relation, entry, via)?;
        let Passage { stored, unbound_caller, unbound_owner, .. } = self.passage;
        let is_system = |column: &&String| {
            (self.schema.is_sqlite() || !["oid", "rowid", "_rowid_"].contains(&column.as_str()))
                && self.column(relation, column).is_none()
        };
        if stored || self.statement.materializes {
            refuse("a materialized view", "Use an ordinary view.")
        } else if unbound_owner {
            let hint = "Set security_invoker on the view, or give the view or rule an owner that \
                        is no superuser and lacks BYPASSRLS.";
            refuse("a view or rule whose owner bypasses row security", hint)
        } else if unbound_caller {
            let hint = "Make the function SECURITY INVOKER, or give it an owner that is no \
                        superuser and lacks BYPASSRLS.";
            refuse("a function whose owner bypasses row security", hint)
        } else if self.statement.merges_blindly && touch.writes() {
            let hint = "In ON, test a column of the target, and qualify it with the target's name.";
            refuse("this MERGE", hint)
        } else if self.statement.explains {
            refuse("the estimates of EXPLAIN", DIRECTLY)
        } else if let Some(column) = self.statement.system_columns.iter().find(is_system) {
            refuse(&format!("system column \"{column}\""), "Use the primary key.")
        } else if relation.replaces && matches!(touch, Touch::Insert | Touch::Update) {
            refuse("ON CONFLICT REPLACE", "Remove that clause from the table's definition.")
        } else {
            Ok(())
        }
    }

    fn check_secured(&self, relation: &Relation, entry: &TableEntry, via: &Via) -> Checked {
        let name = &relation.name;
        let column = entry.row_label.as_deref().unwrap_or_default();
        if relation.kind != RelationKind::Table || self.column(relation, column).is_none() {
            let why = format!("it has row labels, but is not a table with a column \"{column}\"");
            return Err(denied(name, &why, "An administrator can correct its row_label.", via));
        }
        if self.schema.is_sqlite() {
            return Ok(());
        }
        let digest = self.scope.config.row_policy_digest(self.plan.site, entry);
        let installed =
            relation.row_security.as_deref().and_then(|name| name.strip_prefix("tiergate_rows_"));
        if self.schema.catalog().provisioned && installed == Some(digest.as_str()) {
            return Ok(());
        }
        let why = "it has row labels, but its row security is missing or out of date";
        Err(denied(name, why, "An administrator can run `tiergate provision --apply`.", via))
    }

    /// Checks the clauses that an outline has on a table.
    pub(super) fn check_clauses(&self, name: &Name, table: &TableUse, via: &Via) -> Checked {
        let reads = table.reports || table.arbiter.is_some();
        if reads && self.appends_up(name) {
            let why = "a lower session may append to it, but learn nothing back";
            let hint = "Use a plain INSERT or COPY, with no RETURNING, ON CONFLICT or WHERE.";
            return Err(denied(name, why, hint, via));
        }
        let Some(column) = self.row_label(name) else { return Ok(()) };
        let is_lowest = self.entry(name).is_some_and(|entry| entry.label == self.session());
        if table.touch == Touch::Advance && table.methods.contains(Method::Update) && !is_lowest {
            let why = "it has row labels, and lower sessions share its sequence";
            return Err(denied(name, why, "Call setval() at the table's own label.", via));
        }
        self.check_conflict(name, column, table, via)
    }

    /// Postgres tests the WHERE of DO UPDATE before it asks whether the row may be seen.
    fn check_conflict(&self, name: &Name, column: &str, table: &TableUse, via: &Via) -> Checked {
        let meets_own_rows = table.arbiter.iter().flatten().any(|key| self.same_name(key, column));
        if table.tests_conflict && !meets_own_rows && !self.schema.is_sqlite() {
            let hint = format!("Leave out the WHERE, or use a unique key with \"{column}\" in it.");
            return Err(hidden_rows(name, "ON CONFLICT DO UPDATE ... WHERE", &hint, via));
        }
        Ok(())
    }

    /// A write through a view meets the rows of its table, whose conflicts cannot be told here.
    pub(super) fn check_view_conflict(&self, name: &Name, via: &Via) -> Checked {
        let site = self.scope.site(self.plan.site);
        let through_view = |table: &TableUse| match site.resolve(&table.name) {
            Some(Found::Relation(id)) => table.tests_conflict && is_view(self.schema.relation(id)),
            _ => false,
        };
        if self.row_label(name).is_some() && self.statement.tables.iter().any(through_view) {
            let hint = "Leave out the WHERE, or insert into the table itself.";
            return Err(hidden_rows(name, "ON CONFLICT DO UPDATE ... WHERE", hint, via));
        }
        Ok(())
    }

    /// A foreign key's checks and actions ignore row security. One that pairs the two tables'
    /// label columns stays among rows of one label.
    pub(super) fn check_referrer(&self, referrer: &Relation, key: &ForeignKey) -> Checked {
        let Some(own) = self.row_label(&referrer.name) else { return Ok(()) };
        let pairs_labels = self.row_label(&key.target).is_some_and(|its| {
            let mut pairs = key.columns.iter().zip(&key.target_columns);
            pairs.any(|(from, to)| self.same_name(from, own) && self.same_name(to, its))
        });
        if pairs_labels {
            return Ok(());
        }
        let what = format!("its foreign key to \"{}\"", shown(&key.target));
        let hint = "Put both tables' row labels in the foreign key, or drop it.";
        Err(hidden_rows(&referrer.name, &what, hint, &None))
    }

    /// The site applies only the policies of the table that is named, so a family must agree.
    pub(super) fn check_relative(&self, name: &Name, relative: RelationId) -> Checked {
        let other = &self.schema.relation(relative).name;
        let has_rows = self.row_label(name).or(self.row_label(other)).is_some();
        if has_rows && self.entry(name) != self.entry(other) {
            let why = format!("it shares rows with \"{}\", whose row labels differ", shown(other));
            let hint = "Give a table and its partitions or children the same label and row_label.";
            return Err(denied(name, &why, hint, &None));
        }
        Ok(())
    }

    /// RETURNING on a parent or a view would show a row that was appended upward through it.
    fn check_indirect_append(&self, name: &Name, via: &Via) -> Checked {
        let (schema, site) = (self.schema, self.scope.site(self.plan.site));
        for table in self.statement.tables.iter().filter(|it| it.reports || it.arbiter.is_some()) {
            let Some(Found::Relation(id)) = site.resolve(&table.name) else { continue };
            let (mut left, mut seen) = (vec![id], HashSet::new());
            while let Some(id) = left.pop() {
                let relation = schema.relation(id);
                if relation.name == *name {
                    self.check_clauses(name, table, via)?;
                }
                let effects = relation.effects.iter().filter(|_| is_view(relation));
                let bases = effects.filter_map(|effect| match &effect.reaches {
                    Reached::Relation(base, _) => schema.id_of(base),
                    _ => None,
                });
                let next = bases.chain(schema.children(id).iter().copied());
                left.extend(next.filter(|&id| seen.insert(id)));
            }
        }
        Ok(())
    }

    /// Notes a use of a relation, and gives the passage to whatever that reaches.
    pub(super) fn enter(&mut self, relation: &'a Relation, touch: Touch) -> Passage {
        let mut passage = self.passage;
        if self.declassifies(relation) {
            passage.declassified = true;
            if !self.plan.declassifies.contains(&relation.name) {
                self.plan.declassifies.push(relation.name.clone());
            }
        }
        passage.stored |= relation.kind == RelationKind::MaterializedView;
        if passage.declassified {
            passage.shielded |= relation.fenced || passage.stored;
            let drops_rows =
                relation.has_policies || (is_view(relation) && !relation.keeps_all_rows);
            if drops_rows && !passage.shielded {
                self.met.open_filter = true;
            }
        } else {
            self.met.ordinary = true;
            if relation.kind == RelationKind::View {
                self.scans.pass(relation);
            }
        }
        if touch == Touch::Insert && self.appends_up(&relation.name) {
            passage.appending = self.entry(&relation.name).map(|entry| entry.label);
        }
        passage
    }

    /// Refuses a name that only an administrator may give to a relation.
    pub(super) fn check_new_name(&self, name: &Name) -> Checked {
        self.check_open(name, &None)?;
        if self.entry(name).is_some_and(|entry| entry.declassifies) {
            let why = "a view of that name declassifies, so no session may define it";
            return Err(denied(name, why, DIRECTLY, &None));
        }
        Ok(())
    }

    /// Refuses anything in the schema that `tiergate provision` keeps.
    pub(super) fn check_open(&self, name: &Name, via: &Via) -> Checked {
        if name.schema != super::OWN_SCHEMA {
            return Ok(());
        }
        let error = SqlError::refused("permission denied for schema \"tiergate\": it is reserved");
        Err(explain(error.with_hint("Use another schema."), via))
    }

    /// Refuses what would tell of the rows that a statement touches but may not read.
    pub(super) fn check_concealed(&self, statement: &Outline) -> Checked {
        if !self.plan.conceals {
            return Ok(());
        }
        if statement.explains {
            let message = "EXPLAIN would describe rows that this session may not read";
            return Err(SqlError::refused(message).with_hint("Run it at a label that reads them."));
        }
        // Another relation may bring expressions that the statement does not show.
        let may_fail =
            statement.may_fail_early || self.met.ordinary || !self.uses_plain_columns(statement);
        match self.plan.declassifies.first().filter(|_| self.met.open_filter && may_fail) {
            None => Ok(()),
            Some(view) => Err(SqlError::refused(format!(
                "permission denied for view \"{}\": this statement could fail on a row that it hides",
                shown(view)
            ))
            .with_hint(
                "Read it alone, and only compare its columns with literals. An administrator can \
                 lift this by ending the view's query with OFFSET 0.",
            )),
        }
    }

    /// Whether each name is a column's, rather than a whole row or a function of it, and any column
    /// that it could compare has a type whose comparisons never fail.
    fn uses_plain_columns(&self, statement: &Outline) -> bool {
        let site = self.scope.site(self.plan.site);
        statement.tables.iter().all(|table| match site.resolve(&table.name) {
            Some(Found::Relation(id)) => {
                let view = self.schema.relation(id);
                let scalar = view.columns.iter().all(|it| SCALARS.contains(&it.type_oid));
                (scalar || !statement.has_operation)
                    && statement.column_names.iter().all(|name| self.column(view, name).is_some())
            }
            _ => false,
        })
    }
}

impl Passage {
    /// The passage to what one effect of a relation reaches. A view's query and a rule's actions
    /// run as the relation's owner.
    pub fn through(self, relation: &Relation, effect: &Effect) -> Self {
        let is_rule = effect.source.starts_with("rule");
        if !is_rule && !is_view(relation) {
            return self;
        }
        let as_owner = is_rule || !relation.security_invoker;
        Self { unbound_owner: as_owner && relation.owner_bypasses, ..self }
    }
}
