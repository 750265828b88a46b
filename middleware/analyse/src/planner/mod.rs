//! Turns an outline into a plan: routes it, resolves its names, follows what they reach, and
//! authorises each thing as it is found.
//!
//! Labels apply to everything reached, and rights to what the statement names. Following is a
//! work list with a record of what has been seen, so cycles end and no catalog can exhaust the stack.

mod calls;
mod exceptions;
mod namesakes;
mod pinned;
mod reach;
mod route;
mod scans;
mod shared;
mod verdict;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashSet;
use tiergate_adapters::catalog::{Name, Reached, RelationKind};
use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::{Method, Methods, SiteConfig};

pub use self::scans::STEERING;
use self::scans::Scans;
use crate::builtins::{self, Builtin};
use crate::names::{TEMPORARY, Written, shown};
use crate::outline::{Creation, IfMissing, Outline, TableUse, Touch};
use crate::schema::{RelationId, Schema};
use crate::scope::{Found, Scope, SiteView};
use crate::{Access, AccessKind, Analyser, LockWait, Plan, walk};
pub use exceptions::check_explained_execute;
use exceptions::{Met, Passage};
use reach::Step;

/// The schema in which `tiergate provision` keeps its functions.
const OWN_SCHEMA: &str = "tiergate";

type Checked<T = ()> = Result<T, SqlError>;

/// What led to something that the statement does not name: `trigger "audit" of "patients"`.
type Via = Option<Rc<str>>;

struct Planner<'a> {
    analyser: &'a Analyser,
    scope: &'a Scope,
    site: &'a SiteConfig,
    schema: &'a Schema,
    statement: &'a Outline,
    plan: Plan,
    /// That of the work in hand, which whatever it queues inherits.
    passage: Passage,
    met: Met,
    scans: Scans<'a>,
    changes_rows: bool,
    defines_temporary: bool,
    accesses: BTreeMap<Arc<Name>, Access>,
    work: Vec<(Work<'a>, Via, Passage)>,
    seen_steps: HashSet<(Step, Passage)>,
    /// By address.
    seen_reached: HashSet<(*const Reached, Passage)>,
    seen_functions: HashSet<(&'a Name, Passage)>,
}

enum Work<'a> {
    Step(Step),
    Reached(&'a Reached),
}

/// How to read one outline: the statement's own, or that of SQL in the catalog.
struct Context<'c> {
    outline: &'c Outline,
    view: &'c SiteView,
    via: Via,
}

pub fn plan(outline: &Outline, scope: &Scope, analyser: &Analyser) -> Checked<Plan> {
    scope.site(scope.identity.inputs.home).check_path()?;
    let site = route::route(outline, scope)?;
    verdict::check_range(site, scope)?;
    let view = scope.site(site);
    view.check_path()?;
    let schema = view.schema.as_deref().ok_or_else(|| route::unreached(site, scope))?;
    let plan = Plan {
        site,
        accesses: Vec::new(),
        names: BTreeSet::new(),
        whole_site: false,
        writes: outline.defines,
        calls_function: false,
        changes_catalog: outline.defines,
        outside_transaction: outline.outside_transaction,
        copy_in: outline.copy_in,
        takes_snapshot: !outline.skips_snapshot,
        sets: outline.sets.clone(),
        reads_settings: false,
        conceals: false,
        steered: false,
        declassifies: Vec::new(),
        pins: false,
        unpins: false,
        lock_wait: LockWait::Wait,
    };
    let mut planner = Planner {
        analyser,
        scope,
        site: scope.config.site(site),
        schema,
        statement: outline,
        plan,
        passage: Passage::default(),
        met: Met::default(),
        scans: Scans::default(),
        changes_rows: false,
        defines_temporary: false,
        accesses: BTreeMap::new(),
        work: Vec::new(),
        seen_steps: HashSet::default(),
        seen_reached: HashSet::default(),
        seen_functions: HashSet::default(),
    };
    planner.outline(&Context { outline, view, via: None })?;
    while let Some((work, via, passage)) = planner.work.pop() {
        planner.passage = passage;
        match work {
            Work::Step(step) => planner.step(step, &via)?,
            Work::Reached(reached) => planner.reached(reached, via)?,
        }
    }
    planner.check_concealed(outline)?;
    planner.check_scans(outline)?;
    planner.check_shared()?;
    planner.plan.lock_wait = match outline.lock_wait.unwrap_or_default() {
        LockWait::Skip if planner.changes_rows || planner.plan.whole_site => LockWait::Wait,
        wait => wait,
    };
    Ok(Plan { accesses: planner.accesses.into_values().collect(), ..planner.plan })
}

impl<'a> Planner<'a> {
    fn queue(&mut self, work: Work<'a>, via: Via) {
        self.work.push((work, via, self.passage));
    }

    fn outline(&mut self, context: &Context<'_>) -> Checked {
        let Context { outline, view, via } = context;
        let found: Vec<_> = outline.tables.iter().map(|table| view.resolve(&table.name)).collect();
        self.plan.names.extend(outline.tables.iter().map(|table| table.name.name.clone()));
        let may_overload_equality = self.expressions(context, &found)?;
        for (table, found) in outline.tables.iter().zip(&found) {
            match (*found, table.if_missing) {
                (Some(Found::Relation(id)), _) => {
                    self.check_hidden(id, &table.name, view)?;
                    self.named(id, table, via, via.is_none() && !may_overload_equality)?;
                }
                (Some(Found::System(class)), _) => {
                    self.system(&table.name.to_string(), class, table.touch, via)?
                }
                (None, IfMissing::Fail) => return Err(route::missing(&table.name, self.scope)),
                (None, IfMissing::CheckName) => {
                    // It may have been made since the catalog was read.
                    let name = self.new_name(&table.name, view)?;
                    self.authorise(&name, true, table.methods, via)?;
                }
                (None, IfMissing::Skip) => {}
            }
        }
        for creation in &outline.creations {
            self.creation(creation, &found, view)?;
        }
        for (schema, methods) in &outline.schemas {
            self.check_open(&Name { schema: schema.clone(), name: "*".into() }, via)?;
            // A schema has the label that an entry gives to all of its tables.
            match self.site.table(schema, "*") {
                Some(_) => drop(self.authorise(
                    &Name { schema: schema.clone(), name: "*".into() },
                    true,
                    *methods,
                    via,
                )?),
                None => {
                    self.unknown(&format!("schema \"{schema}\", which no entry labels,"), via)?
                }
            }
        }
        if outline.counts_subscriptions
            && !matches!(view.resolve(&Written::bare("pg_subscription")), Some(Found::System(_)))
        {
            return Err(walk::never("counting a table named \"pg_subscription\""));
        }
        if outline.notifies {
            self.builtin("NOTIFY", Builtin::Unlabelled, via)?;
        }
        if let Some(what) = &outline.unknown {
            self.unknown(what, via)?;
        }
        if outline.defines {
            for function in &self.schema.catalog().event_triggers {
                self.user_function(function, false, &Some("an event trigger".into()))?;
            }
        }
        Ok(())
    }

    /// A relation that an outline names. Its pins count only if the values are the statement's own.
    fn named(&mut self, id: RelationId, table: &TableUse, via: &Via, pinned: bool) -> Checked {
        let relation = self.schema.relation(id);
        let mut methods = table.methods;
        if table.mentions.iter().any(|name| self.column(relation, name).is_some()) {
            methods |= Method::Select;
        }
        if relation.replaces && matches!(table.touch, Touch::Insert | Touch::Update) {
            methods |= Method::Delete;
        }
        let owner = relation.owner.as_ref().unwrap_or(&relation.name);
        self.check_clauses(owner, table, via)?;
        if via.is_none() && relation.kind != RelationKind::CompositeType {
            // As in Postgres, either of two rights will do for nextval.
            let advances =
                table.touch == Touch::Advance && self.rights(owner).contains(Method::Update);
            let needed = if advances { Methods::default() } else { methods };
            self.admit(relation, table.touch, via)?;
            self.check_rights("table", owner, needed)?;
        }
        let step = self.first_step(id, table, methods, pinned);
        self.queue(Work::Step(step), via.clone());
        Ok(())
    }

    fn system(&mut self, name: &str, class: Builtin, touch: Touch, via: &Via) -> Checked {
        if touch.writes() {
            let hint = "System catalogs are read-only here. Use DDL, or SET for a setting.";
            return Err(walk::never(&format!("changing or locking \"{name}\"")).with_hint(hint));
        }
        self.builtin(&format!("reading \"{name}\""), class, via)
    }

    fn creation(
        &mut self,
        creation: &Creation,
        found: &[Option<Found>],
        view: &SiteView,
    ) -> Checked {
        let (mut written, mut renamed) = (creation.name.clone(), None);
        if let Some(index) = creation.renames {
            let Some(Some(Found::Relation(id))) = found.get(index) else { return Ok(()) };
            let relation = self.schema.relation(*id);
            let schema = written.schema.get_or_insert_with(|| relation.name.schema.clone());
            match &relation.owner {
                Some(owner) if relation.kind == RelationKind::Sequence => {
                    let name = Name { schema: schema.clone(), name: written.name };
                    return self.check_namesakes(&name, owner, Some(*id));
                }
                Some(_) => return Ok(()),
                None => {}
            }
            renamed = Some(*id);
        }
        let name = self.new_name(&written, view)?;
        self.check_new_name(&name)?;
        self.plan.pins |= name.schema == TEMPORARY;
        let label = self.authorise(&name, true, Method::Create.into(), &None)?;
        self.check_namesakes(&name, &name, renamed)?;
        if let Some(id) = self.schema.id_of(&name).filter(|_| creation.replaces) {
            self.named(
                id,
                &TableUse::new(written, Touch::Alter, Method::Alter.into()),
                &None,
                false,
            )?;
        }
        let (table, methods) = (Arc::new(name), Method::Create.into());
        self.record(Access {
            table,
            label,
            methods,
            also_reads: Vec::new(),
            kind: AccessKind::Define,
            rows: None,
        });
        Ok(())
    }

    /// The name that the site would give to a new relation.
    fn new_name(&self, written: &Written, view: &SiteView) -> Checked<Name> {
        let Some(schema) = written.schema.as_ref().or(view.creates_in.as_ref()) else {
            let error =
                SqlError::new(SqlState::new(b"3F000"), "no schema has been selected to create in");
            return Err(error.with_hint("Name a schema, or set search_path."));
        };
        let mut name = Name { schema: schema.clone(), name: written.name.clone() };
        if self.schema.is_sqlite() {
            if name.schema == TEMPORARY {
                return Err(SqlError::unsupported("a SQLite site has no temporary tables")
                    .with_hint("Use a WITH query, or an ordinary table."));
            }
            name.schema.make_ascii_lowercase();
            name.name.make_ascii_lowercase();
            if builtins::is_sqlite_internal(&name.name) {
                return Err(verdict::internal_table(&name.name));
            }
            if name.schema != "public" {
                let message = format!("schema \"{schema}\" does not exist");
                return Err(SqlError::new(SqlState::new(b"3F000"), message)
                    .with_hint("A SQLite site has only the schema public."));
            }
        }
        if name.schema == TEMPORARY {
            return Ok(name);
        }
        if name.schema.starts_with("pg_") || name.schema == "information_schema" {
            return Err(walk::never(&format!("defining \"{}\"", shown(&name))));
        }
        Ok(name)
    }

    /// Merges an access into what is already known of its table.
    fn record(&mut self, access: Access) {
        // No other session can reach a temporary table.
        if access.table.schema == TEMPORARY {
            self.defines_temporary |= access.kind == AccessKind::Define;
            return;
        }
        let Some(known) = self.accesses.get_mut(&access.table) else {
            self.accesses.insert(Arc::clone(&access.table), access);
            return;
        };
        known.methods |= access.methods;
        // Every use of a table that reads other labels reads the same ones.
        if known.also_reads.is_empty() {
            known.also_reads = access.also_reads;
        }
        known.kind = match (known.kind.min(access.kind), known.kind.max(access.kind)) {
            (AccessKind::Read, AccessKind::Insert) => AccessKind::Write,
            (_, stronger) => stronger,
        };
        known.rows = pinned::union(known.rows.take(), access.rows);
    }
}
