//! Row labels in generated SQL.
//!
//! SQLite tests the terms of a WHERE in any order, so a filter alone would let a client's
//! expression fail on a hidden row. Three things prevent that. Each condition is put inside a CASE
//! that first tests the labels. Comparisons that cannot fail are repeated outside it, for indexes
//! to serve. And the query ends in an OFFSET, so SQLite moves no outer condition into it.

use pg_query::protobuf::{AExprKind, BoolExprType};
use pg_query::{Node, NodeEnum};
use tiergate_adapters::catalog::RelationKind;
use tiergate_adapters::{Exception, Reach};

use super::expression::connect;
use super::{Expr, Form, Translator, list, tree};
use crate::database::Passes;
use crate::database::schema::{Column, Table};
use crate::error::{Result, SqlError, refuse_if};
use crate::value::stored::{quote_name, quote_text};

/// Keeps SQLite from merging a query with the one around it.
pub const FENCE: &str = " LIMIT -1 OFFSET 0";

/// What a statement's translation has done about the grant's exceptions.
#[derive(Default)]
pub struct Guarding {
    pub passes: Passes,
    /// How many times it has read something that holds hidden rows.
    pub sources: usize,
    /// The aliases whose columns can be read without evaluating anything.
    pub inert: Vec<String>,
    /// The label columns that it tests, as `table.column`.
    pub labels: Vec<String>,
    /// The tables that its foreign-key checks may read.
    pub key_checks: Vec<String>,
    pub volatile_join: bool,
    /// Whether it is a view's definition, which is filtered when it is read.
    pub deferred: bool,
}

/// A table's label column.
pub struct RowLabel<'a> {
    table: &'a Table,
    pub column: &'a Column,
}

impl RowLabel<'_> {
    fn call(&self, function: &str, label: &str) -> String {
        format!("{function}({}, {label})", quote_text(&self.table.name))
    }

    fn of(&self, alias: &str) -> String {
        format!("{alias}.{}", quote_name(&self.column.name))
    }

    /// Whether the row of `alias` is within `needed`. It is never NULL.
    pub fn test(&self, alias: &str, needed: Reach) -> String {
        format!("({} >= {})", self.call("pg_row_reach", &self.of(alias)), needed as u8)
    }

    /// `label`, or an error unless it is the session's.
    pub fn own(&self, label: &str) -> String {
        self.call("pg_row_own", label)
    }

    /// True, or an error unless the row of `alias` is at the session's label.
    pub fn require_own(&self, alias: &str) -> String {
        format!("({} IS NOT NULL)", self.own(&self.of(alias)))
    }

    /// The visible rows, with `more` after their columns.
    pub fn visible(&self, more: &str) -> String {
        let name = quote_name(&self.table.name);
        format!("SELECT *{more} FROM main.{name} AS t WHERE {}", self.test("t", Reach::Read))
    }
}

fn is_simple(node: &Node) -> bool {
    let mut node = node;
    while let Some(NodeEnum::TypeCast(cast)) = &node.node {
        let Some(inner) = &cast.arg else { return false };
        node = inner;
    }
    matches!(node.node, Some(NodeEnum::ColumnRef(_) | NodeEnum::AConst(_) | NodeEnum::ParamRef(_)))
}

impl Translator<'_> {
    pub(super) fn row_label<'t>(&self, table: &'t Table) -> Result<Option<RowLabel<'t>>> {
        let Some(Exception::Rows { column, .. }) = self.database.wall.exception(&table.name) else {
            return Ok(None);
        };
        match table.column(&column) {
            Ok(column) if !column.generated && table.kind == RelationKind::Table => {
                Ok(Some(RowLabel { table, column }))
            }
            _ => Err(SqlError::refused(format!(
                "\"{}\" has no stored column \"{column}\" to hold its row labels",
                table.name
            ))
            .with_hint("Set row_label to an ordinary column of a table.")),
        }
    }

    /// The session's label, as a literal.
    pub(super) fn stamp(&self) -> String {
        quote_text(&self.database.wall.grant.label)
    }

    /// What to put in FROM, under `alias`, to read a table or view.
    pub(super) fn readable(&mut self, table: &Table, alias: &str) -> Result<String> {
        if self.guarding.deferred {
            return Ok(quote_name(&table.name));
        }
        let label = self.row_label(table)?;
        if table.kind == RelationKind::View {
            return self.view(table, alias);
        }
        self.note_inert(table, alias);
        let Some(label) = label else { return Ok(quote_name(&table.name)) };
        self.guarding.sources += 1;
        self.guarding.labels.push(label.column.label.clone());
        self.guarding.passes.reads.insert(table.name.clone());
        // It is NULL where an outer join finds no row.
        self.level().guards.push(format!("({alias}.tiergate_seen IS NOT 0)"));
        let seen = format!(", {} AS tiergate_seen", label.test("t", Reach::Read));
        Ok(format!("({})", label.visible(&seen)))
    }

    pub(super) fn note_inert(&mut self, table: &Table, alias: &str) {
        if table.kind == RelationKind::Table {
            self.guarding.inert.push(alias.to_owned());
        }
    }

    /// The statement's passes, once all of it has been translated.
    pub(super) fn passes(&mut self) -> Result<Passes> {
        let Guarding { passes, sources, key_checks, volatile_join, .. } =
            std::mem::take(&mut self.guarding);
        // SQLite could test it in the loop over any table, ahead of that table's filter.
        refuse_if(volatile_join && sources > 0, "a volatile join condition beside hidden rows")?;
        for table in key_checks.iter().filter(|&table| passes.reads.contains(table)) {
            self.database.wall.check(table, Reach::Read)?;
        }
        Ok(passes)
    }

    /// The WHERE clause of the current level. `own` limits the table being changed.
    pub(super) fn filter(&mut self, node: &Option<Box<Node>>, own: Option<&str>) -> Result<String> {
        let mut terms: Vec<_> = own.map(str::to_owned).into_iter().collect();
        self.level().guards.extend(terms.clone());
        if let Some(node) = node {
            let condition = self.condition(node)?;
            if !self.level().guards.is_empty() {
                terms.extend(self.harmless_terms(node, true)?);
            }
            terms.push(self.guarded(0, condition));
        }
        Ok(if terms.is_empty() {
            String::new()
        } else {
            format!(" WHERE {}", connect(&terms, "AND"))
        })
    }

    /// `condition`, evaluated only on rows that pass the level's guards from `first` on.
    pub(super) fn guarded(&mut self, first: usize, condition: String) -> String {
        match &self.level().guards[first..] {
            [] => condition,
            guards => format!("CASE WHEN {} THEN {condition} END", connect(guards, "AND")),
        }
    }

    /// Tests that `node` implies and that cannot fail on any row.
    pub(super) fn harmless_terms(&mut self, node: &Node, in_where: bool) -> Result<Vec<String>> {
        let (mut terms, mut pending) = (Vec::new(), vec![node]);
        while let Some(node) = pending.pop() {
            let operation = match &node.node {
                Some(NodeEnum::BoolExpr(all)) if all.boolop() == BoolExprType::AndExpr => {
                    pending.extend(all.args.iter().rev());
                    continue;
                }
                Some(NodeEnum::AExpr(operation)) => operation,
                _ => continue,
            };
            let (Some(left), Some(right)) = (&operation.lexpr, &operation.rexpr) else { continue };
            let (one, items) = (std::slice::from_ref(&**right), tree::items(right));
            let tests = match (operation.kind(), tree::builtin_name(&operation.name)?) {
                (AExprKind::AexprOp, operator @ ("=" | "<" | "<=" | ">" | ">=")) => {
                    vec![(operator, one)]
                }
                (AExprKind::AexprIn, "=") => vec![("=", items)],
                (AExprKind::AexprBetween, _) => {
                    [">=", "<="].into_iter().zip(items.chunks(1)).collect()
                }
                _ => continue,
            };
            for (operator, others) in tests {
                if is_simple(left) && others.iter().all(is_simple) {
                    let mut values = vec![self.expression(left)?];
                    values.extend(self.expressions(others)?);
                    // In a list, a column of another type is compared on its own.
                    let apart =
                        |it: &Expr| it.column().is_some() && it.of.kind != values[0].of.kind;
                    if others.len() > 1 && values.iter().any(apart) {
                        continue;
                    }
                    terms.extend(self.harmless(operator, values, in_where)?);
                }
            }
        }
        Ok(terms)
    }

    /// Tests that cannot fail on any row, and hold if the first value compares so with another.
    pub(super) fn harmless(
        &mut self,
        mut operator: &str,
        values: Vec<Expr>,
        in_where: bool,
    ) -> Result<Vec<String>> {
        let Ok(mut values) = self.alike(values, operator) else { return Ok(Vec::new()) };
        let mut terms = Vec::new();
        for value in &values {
            match &value.form {
                Form::Constant(_) | Form::Parameter(_) => {}
                // SQLite tests a constant term of a WHERE before it reads any row, so a cast that
                // fails does so whatever the rows.
                Form::Converted if in_where => terms.push(format!("(typeof({}) <> '')", value.sql)),
                _ if self.is_inert(value) => {}
                _ => return Ok(Vec::new()),
            }
        }
        if values.len() == 2 && values[0].column().is_none() {
            values.swap(0, 1);
            operator = match operator {
                "<" => ">",
                "<=" => ">=",
                ">" => "<",
                ">=" => "<=",
                same => same,
            };
        }
        let Some((left, others)) = values.split_first() else { return Ok(terms) };
        // Given a bare `column = constant`, SQLite puts the constant in the column's place
        // elsewhere, which would defeat a guard. So a label gets no probe, and text a COLLATE.
        let is_label =
            left.column().is_some_and(|column| self.guarding.labels.contains(&column.label));
        if let ([other], "=", false) = (others, operator, is_label) {
            terms.extend(left.probe(other));
        }
        let unchecked = |value: &Expr| value.comparable_by(operator) == value.raw();
        if values.iter().all(unchecked) {
            let bare = left.raw();
            let (left, others) = self.sides(left.clone(), others.to_vec(), operator)?;
            let collation = left.strip_prefix(bare).unwrap_or_default();
            terms.push(match others.as_slice() {
                [other] => format!("({left} {operator} {other}{collation})"),
                _ => format!("({left} IN ({}))", list(others)),
            });
        }
        Ok(terms)
    }

    fn is_inert(&self, value: &Expr) -> bool {
        let Some((alias, name)) = value.raw().split_once('.') else { return false };
        let plain = match value.column() {
            Some(column) => !column.generated,
            None => name.strip_prefix('c').is_some_and(|index| index.parse::<u16>().is_ok()),
        };
        plain && self.guarding.inert.iter().any(|inert| inert == alias)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tiergate_adapters::{Exception, Grant, Reach};

    use super::Translator;
    use crate::database::Database;
    use crate::shared::Shared;

    #[test]
    fn lookups_on_a_table_with_row_labels_use_its_indexes() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let rows = Exception::Rows { column: "marking".into(), reach: Arc::new(|_| Reach::Write) };
        let grant = Grant {
            exception: Arc::new(move |_, table| (table == "notes").then(|| rows.clone())),
            ..Grant::plain("low", |_, _| Reach::Write)
        };
        let mut database = Database::open(file.path(), &Arc::new(Shared::new("s")), grant).unwrap();
        for sql in [
            "CREATE TABLE notes (id integer PRIMARY KEY, code text UNIQUE, body text, marking text)",
            "CREATE TABLE wards (id integer PRIMARY KEY, note integer)",
        ] {
            database.run(sql).unwrap();
        }
        for (sql, scans) in [
            ("SELECT * FROM notes WHERE id = $1 AND body::int > 0", false),
            ("SELECT * FROM notes WHERE 'a' = code", false),
            ("SELECT * FROM notes WHERE id IN (1, 2)", false),
            ("SELECT * FROM notes WHERE id BETWEEN 1 AND $1", false),
            ("SELECT * FROM wards w LEFT JOIN notes n ON n.id = w.note WHERE w.id = 1", false),
            ("SELECT * FROM wards JOIN notes USING (id) WHERE code = $1", false),
            (
                "SELECT 1 FROM wards w WHERE id = 1 AND EXISTS (SELECT FROM notes WHERE id = w.note)",
                false,
            ),
            ("UPDATE notes SET body = '' WHERE id = 1", false),
            ("DELETE FROM notes WHERE code = $1", false),
            ("SELECT * FROM notes WHERE body = 'a'", true),
        ] {
            let parsed = pg_query::parse(sql, 0).unwrap().protobuf.stmts.remove(0);
            let node = parsed.stmt.unwrap().node.unwrap();
            let steps = database.with_schema(|database| {
                let plan = Translator::new(database, &[]).statement(&node)?;
                database.rows(&format!("EXPLAIN QUERY PLAN {}", plan.sql), |row| row.text(3))
            });
            let steps = steps.unwrap().join("; ");
            assert_eq!(
                steps.contains("SCAN") || steps.contains("AUTOMATIC"),
                scans,
                "{sql}: {steps}"
            );
        }
    }
}
