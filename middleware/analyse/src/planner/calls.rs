//! Functions, however they are called: by name, as a field, or behind an operator, cast or domain.
//!
//! The planner does not infer types, so it takes every overload that could be chosen as called.

use foldhash::HashSet;
use tiergate_adapters::catalog::{Function, Name, Operator, Reached, RelationKind};
use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::Method;

use super::{Checked, Context, Planner, Via, Work, verdict};
use crate::builtins::{self, ANY_ARGUMENTS, Builtin};
use crate::names::{Written, shown};
use crate::outline::{Field, Holder, OperatorUse, Outline, Touch};
use crate::scope::Found;

/// The user-defined types that a statement's values may have.
#[derive(Default)]
struct InPlay<'a> {
    all: bool,
    names: HashSet<&'a Name>,
}

impl InPlay<'_> {
    fn has(&self, name: &Name) -> bool {
        let element =
            || Name { schema: name.schema.clone(), name: name.name.trim_start_matches('_').into() };
        self.all || is_system(name) || self.names.contains(name) || self.names.contains(&element())
    }
}

fn is_system(name: &Name) -> bool {
    matches!(name.schema.as_str(), "pg_catalog" | "information_schema")
}

/// `age` of a transaction id counts the transactions since, and the catalogs hold such ids.
fn reads_transaction_ids(outline: &Outline, found: &[Option<Found>]) -> bool {
    let mut types = outline.types.iter().map(|name| name.name.trim_start_matches('_'));
    let takes_age = outline.calls.iter().any(|(name, count)| name.name == "age" && *count == 1)
        || outline.fields.iter().any(|field| field.name == "age" && field.of == Holder::Any);
    outline.reads_transaction_ids
        || types
            .any(|name| matches!(name, "xid" | "xid8") || (takes_age && name.starts_with("pg_")))
        || (takes_age && found.iter().any(|found| matches!(found, Some(Found::System(_)))))
}

fn accepts(function: &Function, count: usize) -> bool {
    count == ANY_ARGUMENTS
        || (usize::from(function.min_arguments) <= count
            && function.max_arguments.is_none_or(|most| count <= usize::from(most)))
}

impl<'a> Planner<'a> {
    /// Checks what an outline's expressions call. Says whether `=` may be a user's own operator.
    pub(super) fn expressions(
        &mut self,
        context: &Context<'_>,
        found: &[Option<Found>],
    ) -> Checked<bool> {
        let Context { outline, view, via } = context;
        let schema = self.schema;
        let mut types = InPlay::default();
        for found in found {
            let Some(Found::Relation(id)) = *found else { continue };
            let relation = schema.relation(id);
            types.names.insert(&relation.name);
            for name in relation.columns.iter().filter_map(|column| column.user_type.as_ref()) {
                self.bring_into_play(name, &mut types);
                // A literal or JSON can become a column's type with no cast written. That runs
                // the type's checks, but draws on no sequence.
                if outline.has_values || !outline.calls.is_empty() {
                    self.follow_type(name, |reached| !matches!(reached, Reached::Relation(..)));
                }
            }
        }
        let mut casts_to_user_type = false;
        for name in &outline.types {
            casts_to_user_type |= self.written_type(name, context, &mut types);
        }
        if reads_transaction_ids(outline, found) {
            self.builtin("reading transaction ids", Builtin::TransactionIds, via)?;
        }
        for (name, count) in &outline.calls {
            self.call(name, *count, context, &mut types)?;
        }
        for field in &outline.fields {
            self.field(field, context, found, &mut types)?;
        }
        // What one operator returns may suit another, so a second pass has every type in play.
        let mut overloads_equality = false;
        for _ in 0..2 {
            for used in &outline.operators {
                let visible = |operator: &&Operator| {
                    view.searched(&used.name).contains(&operator.name.schema)
                };
                for operator in schema.operators(&used.name.name).filter(visible) {
                    if self.may_choose(operator, used, &types) {
                        let via = Some(format!("operator {}", operator.name.name).into());
                        self.resolved_function(&operator.function, &via)?;
                        operator.operands.iter().for_each(|operand| self.make_value(operand));
                        overloads_equality |=
                            used.name.name == "=" && operator.operands.iter().any(is_system);
                        types.all = true;
                    }
                }
            }
        }
        for cast in &schema.catalog().casts {
            let target = cast.target.name.trim_start_matches('_');
            // The functions that make JSON look for a cast to it.
            let applies = cast.automatic
                || matches!(target, "json" | "jsonb")
                || casts_to_user_type
                || outline.types.iter().any(|name| name.name.trim_start_matches('_') == target);
            if applies && types.has(&cast.source) && types.has(&cast.target) {
                let via = format!("the cast from {} to {}", cast.source.name, cast.target.name);
                self.resolved_function(&cast.function, &Some(via.into()))?;
            }
        }
        Ok(overloads_equality)
    }

    fn bring_into_play(&self, name: &'a Name, types: &mut InPlay<'a>) {
        types.all |= !self.schema.types(&name.name).any(|each| each.name == *name && each.simple);
        types.names.insert(name);
    }

    /// Follows a type that the statement names. Says whether it may be a user's.
    fn written_type(
        &mut self,
        name: &Written,
        context: &Context<'_>,
        types: &mut InPlay<'a>,
    ) -> bool {
        let spaces = context.view.searched(name);
        let mut is_users = false;
        for each in self.schema.types(&name.name).filter(|each| spaces.contains(&each.name.schema))
        {
            self.bring_into_play(&each.name, types);
            self.make_value(&each.name);
            is_users = true;
        }
        let row = name.name.trim_start_matches('_');
        let is_row = spaces.iter().any(|space| {
            [&name.name, row].iter().any(|name| self.schema.find(space, name).is_some())
        });
        types.all |= is_row;
        is_users || is_row
    }

    /// Follows what making a value of a type runs.
    pub(super) fn make_value(&mut self, name: &Name) {
        self.follow_type(name, |_| true);
    }

    fn follow_type(&mut self, name: &Name, applies: fn(&Reached) -> bool) {
        for each in self.schema.types(&name.name).filter(|each| each.name == *name) {
            let via: Via = Some(format!("type \"{}\"", shown(name)).into());
            for reached in each.reaches.iter().filter(|reached| applies(reached)) {
                self.queue(Work::Reached(reached), via.clone());
            }
        }
    }

    fn may_choose(&self, operator: &Operator, used: &OperatorUse, types: &InPlay<'_>) -> bool {
        let name = &used.name.name;
        if !builtins::is_operator(name) {
            return true;
        }
        let both_text = used.untyped == [true; 2] && builtins::is_text_operator(name);
        let fits = |operand, untyped: bool| {
            types.has(operand) || self.schema.is_coercible(operand) || (untyped && !both_text)
        };
        match &operator.operands[..] {
            [left, right] => fits(left, used.untyped[0]) && fits(right, used.untyped[1]),
            // A prefix operator, or one whose two operands have the same type.
            [only] => {
                fits(only, used.untyped[1]) && (fits(only, used.untyped[0]) || used.is_prefix)
            }
            _ => true,
        }
    }

    fn call(
        &mut self,
        name: &Written,
        count: usize,
        context: &Context<'_>,
        types: &mut InPlay<'a>,
    ) -> Checked {
        let via = &context.via;
        let spaces = context.view.searched(name);
        let searches = |schema: &str| spaces.iter().any(|space| space == schema);
        let what = format!("function \"{name}\"");
        if self.schema.is_sqlite() {
            let name = name.name.to_ascii_lowercase();
            // SQLite reads a virtual table when it is called.
            if let Some(id) = self.schema.find("public", &name)
                && self.schema.relation(id).kind == RelationKind::Opaque
            {
                return Err(verdict::explain(not_on_sqlite(&what), via));
            }
            return match builtins::function(&name) {
                Some(class) => self.builtin(&what, class, via),
                None if builtins::is_sqlite_function(&name) || builtins::is_type(&name) => Ok(()),
                // Even the owner of a uniform site may not see what other clients left on a connection.
                None if builtins::is_closed_on_sqlite(&name) => {
                    Err(verdict::explain(not_on_sqlite(&what), via))
                }
                None => Err(verdict::explain(undefined(&what), via)),
            };
        }
        let class = builtins::function(&name.name).filter(|_| searches("pg_catalog"));
        if let Some(class) = class {
            self.builtin(&what, class, via)?;
        }
        // pgcrypto has this too, with the same signature, so the one earlier in the path is called.
        if name.name == "gen_random_uuid"
            && count == 0
            && spaces.first().is_some_and(|first| first == "pg_catalog")
        {
            return Ok(());
        }
        let mut is_known = class.is_some()
            || (searches("pg_catalog") && builtins::is_type(&name.name))
            || (searches("information_schema") && name.name.starts_with("_pg_"));
        for function in self.schema.functions(&name.name) {
            if searches(&function.name.schema) && accepts(function, count) {
                self.user_function(&function.name, via.is_none(), via)?;
                (is_known, types.all) = (true, true);
            }
        }
        // A type's name can be called to cast to it.
        is_known |= count == 1 && self.written_type(name, context, types);
        if is_known || self.takes_whole_site() {
            self.plan.writes |= !is_known;
            self.plan.calls_function |= !is_known;
            return Ok(());
        }
        let built_in = &self.schema.catalog().built_in_functions;
        let may_exist = built_in.is_empty() || built_in.contains(&name.name);
        if !(may_exist && (searches("pg_catalog") || searches("information_schema"))) {
            return Err(verdict::explain(undefined(&what), via));
        }
        let error = SqlError::refused(format!(
            "{what} does not exist, or is a built-in that is not allowed"
        ))
        .with_hint("Check its name, its schema and its number of arguments.");
        Err(verdict::explain(error, via))
    }

    fn field(
        &mut self,
        field: &Field,
        context: &Context<'_>,
        found: &[Option<Found>],
        types: &mut InPlay<'a>,
    ) -> Checked {
        let Field { name, of } = field;
        if let Holder::Table(index) = *of
            && let Some(Some(Found::Relation(id))) = found.get(index)
            && self.column(self.schema.relation(*id), name).is_some()
        {
            return Ok(());
        }
        // Of the built-ins that take a whole row, only `concat` and `count` have a one-word name.
        let takes_row = (name.contains('_') || name == "concat")
            && self.schema.catalog().built_in_functions.binary_search(name).is_ok();
        self.scans.field_call |= *of != Holder::Row || takes_row;
        if *of == Holder::Any {
            let what = format!("function \"{name}\", written as a field,");
            match builtins::function(name) {
                Some(Builtin::ByArguments) => self.unknown(&what, &context.via)?,
                Some(class) => self.builtin(&what, class, &context.via)?,
                None => {}
            }
            self.written_type(&Written::bare(name), context, types);
        }
        for function in self.schema.functions(name) {
            let fits = accepts(function, 1) && (function.takes_row || *of == Holder::Any);
            if fits && context.view.path.contains(&function.name.schema) {
                let via =
                    context.via.clone().or_else(|| Some(format!("the field \".{name}\"").into()));
                self.user_function(&function.name, context.via.is_none(), &via)?;
                (types.all, self.scans.field_call) = (true, true);
            }
        }
        Ok(())
    }

    /// A function that the catalog says is called. It may be a built-in.
    pub(super) fn resolved_function(&mut self, name: &'a Name, via: &Via) -> Checked {
        if name.schema == super::OWN_SCHEMA {
            return Ok(());
        }
        if !is_system(name) || self.schema.functions(&name.name).any(|each| each.name == *name) {
            return self.user_function(name, false, via);
        }
        let what = format!("function \"{}\"", name.name);
        match builtins::function(&name.name) {
            None if name.schema == "information_schema" => Ok(()),
            None | Some(Builtin::ByArguments) => self.unknown(&what, via),
            Some(class) => self.builtin(&what, class, via),
        }
    }

    /// Follows a function's declared footprint. One that the statement names needs the right too.
    pub(super) fn user_function(&mut self, name: &'a Name, is_named: bool, via: &Via) -> Checked {
        self.check_open(name, via)?;
        let site = self.site;
        if self.schema.is_harmless(name) {
            return Ok(());
        }
        self.plan.calls_function = true;
        let Some(entry) = site.function(&name.schema, &name.name) else {
            self.plan.writes = true;
            return if self.takes_whole_site() {
                Ok(())
            } else {
                Err(verdict::explain(self.undeclared(name), via))
            };
        };
        if is_named {
            self.check_rights("function", name, Method::Execute.into())?;
        }
        if !self.seen_functions.insert((name, self.passage)) {
            return Ok(());
        }
        let caller = self.passage;
        let mut overloads = self.schema.functions(&name.name).filter(|each| each.name == *name);
        self.passage.unbound_caller |= overloads.any(|each| each.owner_bypasses);
        self.passage.unbound_owner = false;
        let via: Via = Some(format!("function \"{}\"", shown(name)).into());
        let reads = entry.reads.iter().map(|table| (table, &[Touch::Select][..]));
        let writes = entry
            .writes
            .iter()
            .map(|table| (table, &[Touch::Insert, Touch::Update, Touch::Delete][..]));
        for (table, touches) in reads.chain(writes) {
            let (schema, table) = table.split_once('.').unwrap_or(("public", table));
            let table = Name { schema: schema.into(), name: table.into() };
            // To declare a write to a higher table that takes appends is to say that it only inserts.
            let appends = touches.contains(&Touch::Insert) && self.appends_up(&table);
            let touches = if appends { &[Touch::Insert] } else { touches };
            touches.iter().try_for_each(|&touch| self.follow(&table, touch, via.clone()))?;
        }
        self.passage = caller;
        Ok(())
    }

    fn undeclared(&self, name: &Name) -> SqlError {
        SqlError::refused(format!(
            "permission denied for function \"{}\": what it touches is not declared",
            shown(name)
        ))
        .with_hint(format!(
            "An administrator can declare its reads and writes under [sites.{}.functions].",
            self.site.name
        ))
    }
}

fn undefined(what: &str) -> SqlError {
    SqlError::new(SqlState::new(b"42883"), format!("{what} does not exist"))
        .with_hint("Check its name, its schema and its number of arguments.")
}

fn not_on_sqlite(what: &str) -> SqlError {
    SqlError::refused(format!("{what} does not exist, or is not allowed at a SQLite site"))
        .with_hint("Check its name. For a new row's key, use RETURNING.")
}
