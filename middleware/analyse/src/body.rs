//! What the body of a SQL or PL/pgSQL function uses at first hand, for drafting its footprint.
//!
//! It errs on the side of too much: every overload counts as called, and a bare name means that
//! name in every schema unless the function fixes its own `search_path`.

mod plpgsql;

use std::collections::BTreeSet;

use tiergate_adapters::catalog::{Event, Name, Reached};

use crate::builtins::{self, Builtin};
use crate::names::{Written, split_identifiers};
use crate::outline::{Holder, Outline, TableUse, Touch};
use crate::{Analyser, Command, Schema, parser};

const MAX_DEPTH: usize = 1000;

/// A function's source, as Postgres keeps it.
pub struct Body<'a> {
    pub language: &'a str,
    /// The whole CREATE FUNCTION statement.
    pub definition: &'a str,
    /// The body alone.
    pub source: &'a str,
    /// The defaults of its arguments, as a list of expressions.
    pub defaults: Option<&'a str>,
    /// The `search_path` that it sets for itself.
    pub search_path: Option<&'a str>,
}

/// The relations and the user-defined functions that a body names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Uses {
    pub reads: BTreeSet<Name>,
    pub writes: BTreeSet<Name>,
    pub calls: BTreeSet<Name>,
}

/// The error is a clause that says what stands in the way: `it runs dynamic SQL`.
type Drafted<T = ()> = Result<T, String>;

impl Body<'_> {
    pub fn uses(&self, schema: &Schema) -> Drafted<Uses> {
        let mut texts = match self.language {
            "sql" => vec![sql_statements(self.source)],
            "plpgsql" => plpgsql::statements(self.source)?,
            other => return Err(format!("it is written in {other}")),
        };
        texts.extend(self.defaults.map(|list| format!("SELECT {list}")));
        // `$user` depends on who calls.
        let path = self.search_path.filter(|path| !path.contains("$user"));
        let path = path.and_then(|path| split_identifiers(path, ','));
        let mut reader = Reader { schema, path, uses: Uses::default() };
        let analyser = Analyser::new(MAX_DEPTH);
        for text in texts {
            for statement in analyser.parse(&text).map_err(|_| unreadable())? {
                match statement.command() {
                    Command::Data => reader.outline(&statement.parsed.outline)?,
                    Command::Refused(_) => return Err("it runs what the proxy refuses".into()),
                    _ => return Err("it changes the session or the transaction".into()),
                }
            }
        }
        reader.types(self.definition)?;
        Ok(reader.uses)
    }
}

fn unreadable() -> String {
    "its body could not be parsed".into()
}

/// Postgres prints a body in the standard's form as `RETURN x` or `BEGIN ATOMIC ... END`.
fn sql_statements(source: &str) -> String {
    let block = source.strip_prefix("BEGIN ATOMIC").and_then(|rest| rest.strip_suffix("END"));
    let text = block.unwrap_or(source);
    let mut statements = text.to_owned();
    for token in parser::scan(text).unwrap_or_default() {
        let range = token.start as usize..token.end as usize;
        if text.get(range.clone()) == Some("RETURN") {
            // Both words are the same length, so later ranges hold.
            statements.replace_range(range, "SELECT");
        }
    }
    statements
}

struct Reader<'a> {
    schema: &'a Schema,
    /// None if the caller chooses it.
    path: Option<Vec<String>>,
    uses: Uses,
}

impl Reader<'_> {
    fn may_mean(&self, written: &Written, schema: &str) -> bool {
        match (&written.schema, &self.path) {
            (Some(named), _) => named == schema,
            (None, Some(path)) => schema == "pg_catalog" || path.iter().any(|each| each == schema),
            (None, None) => true,
        }
    }

    fn outline(&mut self, outline: &Outline) -> Drafted {
        if let Some(what) = &outline.unknown {
            return Err(format!("it holds {what}"));
        }
        if outline.defines || !outline.creations.is_empty() {
            return Err("it runs DDL".into());
        }
        if !outline.sets.is_empty() {
            return Err("it changes a setting".into());
        }
        if outline.reads_transaction_ids {
            return Err("it reads transaction ids".into());
        }
        outline.tables.iter().try_for_each(|table| self.table(table))?;
        outline.calls.iter().try_for_each(|(name, _)| self.call(name))?;
        for field in &outline.fields {
            let of_any = field.of == Holder::Any;
            if of_any && builtins::function(&field.name).is_some_and(|it| it != Builtin::Harmless) {
                return Err(format!("it may call {}", field.name));
            }
            let functions = self.schema.functions(&field.name).filter(|it| it.takes_row || of_any);
            self.uses.calls.extend(functions.map(|function| function.name.clone()));
        }
        for used in &outline.operators {
            for operator in self.schema.operators(&used.name.name) {
                self.resolved(&operator.function)?;
            }
        }
        Ok(())
    }

    fn table(&mut self, table: &TableUse) -> Drafted {
        let TableUse { name: written, touch, .. } = table;
        let system = written.schema.as_deref().unwrap_or("pg_catalog");
        let mut is_known = match builtins::relation(system, &written.name) {
            None => false,
            Some(Builtin::Harmless | Builtin::ReadsSettings) if !touch.writes() => true,
            Some(_) => return Err(format!("it uses {written}")),
        };
        for relation in &self.schema.catalog().relations {
            if relation.name.name != written.name || !self.may_mean(written, &relation.name.schema)
            {
                continue;
            }
            // A declared write is followed as INSERT, UPDATE and DELETE, which miss these.
            if let Touch::Truncate { cascade } = *touch
                && (cascade || relation.effects.iter().any(|it| it.on.contains(&Event::Truncate)))
            {
                return Err(format!("it truncates {written}, which reaches further"));
            }
            let list = if touch.writes() { &mut self.uses.writes } else { &mut self.uses.reads };
            list.insert(relation.name.clone());
            is_known = true;
        }
        if is_known { Ok(()) } else { Err(format!("it uses {written}, which does not exist")) }
    }

    fn call(&mut self, written: &Written) -> Drafted {
        let name = &written.name;
        let mut is_known = builtins::is_type(name) || self.schema.types(name).next().is_some();
        for function in self.schema.functions(name) {
            if self.may_mean(written, &function.name.schema) {
                self.uses.calls.insert(function.name.clone());
                is_known = true;
            }
        }
        match builtins::function(name).filter(|_| self.may_mean(written, "pg_catalog")) {
            Some(Builtin::Harmless | Builtin::ReadsSettings | Builtin::ByArguments) => Ok(()),
            None if is_known => Ok(()),
            _ => Err(format!("it calls {written}")),
        }
    }

    fn resolved(&mut self, function: &Name) -> Drafted {
        if self.schema.functions(&function.name).any(|each| each.name == *function) {
            self.uses.calls.insert(function.clone());
        } else if !is_harmless(&function.name) {
            return Err(format!("it may call {}", function.name));
        }
        Ok(())
    }

    /// Arguments and variables have types too, so any type that the text mentions counts.
    fn types(&mut self, definition: &str) -> Drafted {
        let text = definition.to_lowercase();
        let mentions = |name: &Name| text.contains(&name.name.to_lowercase().replace('"', "\"\""));
        let catalog = self.schema.catalog();
        for cast in catalog.casts.iter().filter(|cast| cast.automatic || mentions(&cast.target)) {
            self.resolved(&cast.function)?;
        }
        for of in catalog.types.iter().filter(|of| mentions(&of.name)) {
            for reached in &of.reaches {
                match reached {
                    Reached::Function(function) => self.resolved(function)?,
                    _ => return Err(format!("it uses the type {}", of.name.name)),
                }
            }
        }
        Ok(())
    }
}

/// Whether a function of `pg_catalog` reaches nothing but its arguments.
pub fn is_harmless(name: &str) -> bool {
    matches!(builtins::function(name), Some(Builtin::Harmless | Builtin::ReadsSettings))
}
