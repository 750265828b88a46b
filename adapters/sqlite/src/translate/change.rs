//! INSERT, UPDATE and DELETE.

use std::rc::Rc;

use pg_query::protobuf::{
    CopyStmt, DeleteStmt, InsertStmt, OnConflictAction, OverridingKind, RangeVar, ResTarget,
    ReturningClause, UpdateStmt,
};
use pg_query::{Node, NodeEnum};
use tiergate_adapters::catalog::RelationKind;
use tiergate_adapters::{Exception, Reach};

use super::tree::{self, each, required};
use super::{Expr, Plan, Translator, Verb, list, outputs};
use crate::database::mentions_replace;
use crate::database::schema::{ALWAYS_MARK, Column, Table};
use crate::error::{Result, error, fail, refuse_if, unsupported};
use crate::value::stored::{quote_name, quote_text};

/// The table that a statement changes.
pub struct Subject {
    pub table: Rc<Table>,
    /// What the statement calls it.
    name: String,
    /// What the generated SQL calls it.
    pub alias: String,
    /// The test that a row is at the session's label, if the table has row labels.
    own: Option<String>,
    /// Whether the session cannot read the table.
    blind: bool,
}

impl Subject {
    /// A text that tells apart the rows of the table, which SQLite knows here as `alias`.
    pub fn identity(&self, alias: &str) -> String {
        let key = self.table.primary_key.iter();
        let key: Vec<_> = key.map(|name| format!("quote({alias}.{})", quote_name(name))).collect();
        if key.is_empty() { format!("quote({alias}._rowid_)") } else { key.join(" || ',' || ") }
    }

    /// Overrides a REPLACE in the schema, where it could delete another label's row.
    fn or_abort(&self) -> &'static str {
        let shared = self.blind || self.own.is_some();
        if shared && mentions_replace(&self.table.sql) { " OR ABORT" } else { "" }
    }
}

/// The named columns, or with no names all of them, less the generated ones if `stored_only`.
pub fn listed_columns(table: &Table, names: &[&str], stored_only: bool) -> Result<Vec<Rc<Column>>> {
    if names.is_empty() {
        return Ok(table
            .columns
            .iter()
            .filter(|column| !(stored_only && column.generated))
            .cloned()
            .collect());
    }
    let mut columns: Vec<Rc<Column>> = Vec::new();
    for name in names {
        let column = table.column(name)?;
        if columns.iter().any(|other| other.name == column.name) {
            fail!("42701", "column \"{name}\" specified more than once");
        }
        columns.push(Rc::clone(column));
    }
    Ok(columns)
}

fn target_names(targets: &[Node]) -> Result<Vec<&str>> {
    let names = each!(targets, ResTarget).map(|target| {
        refuse_if(!target.indirection.is_empty(), "assigning to part of a column")
            .map(|()| target.name.as_str())
    });
    names.collect()
}

fn is_default(node: &Node) -> bool {
    matches!(node.node, Some(NodeEnum::SetToDefault(_)))
}

fn default_of(column: &Column) -> String {
    column
        .default
        .as_ref()
        .filter(|_| !column.serial)
        .map_or_else(|| "NULL".to_owned(), |sql| format!("({sql})"))
}

fn fit_width(columns: &mut Vec<Rc<Column>>, width: usize, listed: bool) -> Result<()> {
    if width > columns.len() {
        fail!("42601", "INSERT has more expressions than target columns");
    }
    if width < columns.len() && listed {
        fail!("42601", "INSERT has more target columns than expressions");
    }
    columns.truncate(width);
    Ok(())
}

impl Translator<'_> {
    /// `appends` says that the statement only adds rows, and asks nothing about them.
    fn subject(&mut self, name: &Option<RangeVar>, appends: bool) -> Result<Subject> {
        let name = required(name)?;
        let exception = self.database.wall.exception(&tree::table_name(name)?);
        let blind = appends && matches!(exception, Some(Exception::AppendUp));
        let table = self.table(name, if blind { Reach::None } else { Reach::Write })?;
        // SQLite counts no rows for what an INSTEAD OF trigger does, so the tag would be wrong.
        refuse_if(table.kind == RelationKind::View, "changing rows through a view")?;
        let name = name.alias.as_ref().map_or(&name.relname, |alias| &alias.aliasname).clone();
        let alias = self.new_name();
        let label = self.row_label(&table)?;
        self.guarding.labels.extend(label.iter().map(|label| label.column.label.clone()));
        let own = label.map(|label| label.test(&alias, Reach::Write));
        if blind || own.is_some() {
            self.guarding.passes.write = Some(table.name.clone());
            self.guarding.sources += 1;
        }
        let parents = table.foreign_keys.iter().map(|key| key.target.name.clone());
        let children = self.database.schema.referrers(&table.name).map(|child| child.name.clone());
        self.guarding.key_checks.extend(parents.chain(children));
        self.note_inert(&table, &alias);
        Ok(Subject { table, name, alias, own, blind })
    }

    /// Makes the `values` of a new row carry the session's label, if the table has row labels.
    /// Where `columns` lack the label's, it comes last.
    fn stamp_row(
        &self,
        table: &Table,
        columns: &[Rc<Column>],
        values: &mut Vec<String>,
    ) -> Result<()> {
        let Some(label) = self.row_label(table)? else { return Ok(()) };
        let place = columns.iter().position(|column| column.name == label.column.name);
        match place.and_then(|place| values.get_mut(place)) {
            Some(value) => *value = label.own(&format!("coalesce({value}, {})", self.stamp())),
            None => values.push(label.own(&self.stamp())),
        }
        Ok(())
    }

    /// The column list that goes with [`Self::stamp_row`].
    fn stamped_columns(&self, table: &Table, columns: &[Rc<Column>]) -> Result<String> {
        let label = self.row_label(table)?.map(|label| &label.column.name);
        let missing = label.filter(|&name| columns.iter().all(|column| column.name != *name));
        Ok(list(
            columns.iter().map(|column| &column.name).chain(missing).map(|name| quote_name(name)),
        ))
    }

    fn default_in(&self, table: &Table, column: &Column) -> Result<String> {
        let labels = self.row_label(table)?.is_some_and(|label| label.column.name == column.name);
        Ok(if labels { self.stamp() } else { default_of(column) })
    }

    fn add_subject(&mut self, subject: &Subject) -> Result<String> {
        self.add_range(self.table_range(&subject.table, &subject.name, &subject.alias))?;
        Ok(format!("{} AS {}", quote_name(&subject.table.name), subject.alias))
    }

    /// Converts a value that the statement gives for a column.
    fn given(
        &mut self,
        value: Expr,
        table: &Table,
        column: &Column,
        overriding: bool,
    ) -> Result<Expr> {
        if column.generated || column.serial && !overriding && table.sql.contains(ALWAYS_MARK) {
            fail!("428C9", "column \"{}\" can only take its default value", column.shown);
        }
        let mut value = self.assign(value, column)?;
        if column.serial && crate::database::schema::has_serial_mark(&table.sql) {
            value.sql = format!(
                "pg_required({}, {}, {})",
                value.sql,
                quote_text(&table.name),
                quote_text(&column.name)
            );
        }
        Ok(value)
    }

    /// The statement that inserts one row of a COPY FROM.
    pub fn copy_in(mut self, copy: &CopyStmt) -> Result<Plan> {
        refuse_if(copy.where_clause.is_some(), "COPY with WHERE")?;
        let subject = self.subject(&copy.relation, true)?;
        let table = Rc::clone(&subject.table);
        let columns = listed_columns(&table, &tree::strings(&copy.attlist), true)?;
        let values = (1..).zip(&columns).map(|(number, column)| {
            let value = self.parameter(number)?;
            Ok(self.given(value, &table, column, true)?.sql)
        });
        let mut values = values.collect::<Result<Vec<_>>>()?;
        self.stamp_row(&table, &columns, &mut values)?;
        let sql = format!(
            "INSERT{} INTO {} ({}) VALUES ({})",
            subject.or_abort(),
            quote_name(&table.name),
            self.stamped_columns(&table, &columns)?,
            list(values)
        );
        self.finish(Plan::new(Verb::Insert, sql))
    }

    pub(super) fn insert(&mut self, insert: &InsertStmt) -> Result<Plan> {
        refuse_if(
            insert.r#override() == OverridingKind::OverridingUserValue,
            "OVERRIDING USER VALUE",
        )?;
        let with = self.with(&insert.with_clause)?;
        let appends = insert.on_conflict_clause.is_none() && insert.returning_clause.is_none();
        let subject = self.subject(&insert.relation, appends)?;
        let mut columns = listed_columns(&subject.table, &target_names(&insert.cols)?, false)?;
        let (source, rows) = self.source(insert, &subject.table, &mut columns)?;
        let mut sql = format!(
            "{with}INSERT{} INTO {} {source}",
            subject.or_abort(),
            self.add_subject(&subject)?
        );
        let mut identity = None;
        if let Some(conflict) = &insert.on_conflict_clause {
            let tracks = conflict.action() == OnConflictAction::OnconflictUpdate && rows != Some(1);
            let subqueries = self.subqueries;
            let clause = self.on_conflict(conflict, &subject, tracks)?;
            sql += &clause;
            if tracks {
                refuse_if(
                    self.subqueries > subqueries && self.rereads(&clause, &with, &subject.table),
                    "a subquery on the changed table in ON CONFLICT, with several rows,",
                )?;
                identity = Some(subject.identity(&quote_name(&subject.table.name)));
            }
        }
        let mut plan = self.returning(
            Plan::new(Verb::Insert, sql),
            &insert.returning_clause,
            &subject,
            &with,
        )?;
        if let Some(identity) = identity {
            let lead = if plan.outputs.is_some() { "," } else { " RETURNING" };
            plan.sql += &format!("{lead} pg_touch({identity})");
            plan.tracks_rows = true;
        }
        let serial = |columns: &[Rc<Column>]| columns.iter().any(|column| column.serial);
        let generates_key = serial(&subject.table.columns) && !serial(&columns) && !subject.blind;
        Ok(Plan { generates_key, ..plan })
    }

    /// An INSERT's column list and rows, and how many rows if that is known.
    fn source(
        &mut self,
        insert: &InsertStmt,
        table: &Table,
        columns: &mut Vec<Rc<Column>>,
    ) -> Result<(String, Option<usize>)> {
        let overriding = insert.r#override() == OverridingKind::OverridingSystemValue;
        if insert.select_stmt.is_none() {
            columns.clear();
            let mut values = Vec::new();
            self.stamp_row(table, columns, &mut values)?;
            let source = match values.as_slice() {
                [] => "DEFAULT VALUES".to_owned(),
                _ => {
                    format!("({}) VALUES ({})", self.stamped_columns(table, columns)?, list(values))
                }
            };
            return Ok((source, Some(1)));
        }
        let select = tree::select(&insert.select_stmt)?;
        let plain = select.with_clause.is_none()
            && select.sort_clause.is_empty()
            && select.limit_count.is_none()
            && select.limit_offset.is_none();
        let rows: Vec<_> = select.values_lists.iter().map(tree::items).collect();
        let Some(first) = rows.first().filter(|_| plain) else {
            let mut query = self.select(select)?;
            fit_width(columns, query.outputs.len(), !insert.cols.is_empty())?;
            for (field, column) in query.outputs.iter_mut().zip(&*columns) {
                field.value = self.given(field.value.clone(), table, column, overriding)?;
            }
            let mut values = (0..columns.len()).map(|index| format!("c{index}")).collect();
            self.stamp_row(table, columns, &mut values)?;
            let (names, values) = (self.stamped_columns(table, columns)?, list(values));
            // Without a WHERE, SQLite would read a following ON CONFLICT as a join's ON.
            return Ok((
                format!("({names}) SELECT {values} FROM ({}) WHERE 1", query.render()),
                None,
            ));
        };
        if rows.iter().any(|row| row.len() != first.len()) {
            fail!("42601", "VALUES lists must all be the same length");
        }
        fit_width(columns, first.len(), !insert.cols.is_empty())?;
        // A column that is DEFAULT in every row is left out.
        let mut given: Vec<_> = (0..first.len())
            .filter(|&index| !rows.iter().all(|row| is_default(&row[index])))
            .collect();
        if given.is_empty() {
            given.push(0);
        }
        *columns = given.iter().map(|&index| Rc::clone(&columns[index])).collect();
        let mut tuples = Vec::new();
        for row in &rows {
            let values = given.iter().zip(&*columns).map(|(&index, column)| {
                if is_default(&row[index]) {
                    return self.default_in(table, column);
                }
                let value = self.expression(&row[index])?;
                Ok(self.given(value, table, column, overriding)?.sql)
            });
            let mut values = values.collect::<Result<Vec<_>>>()?;
            self.stamp_row(table, columns, &mut values)?;
            tuples.push(format!("({})", list(values)));
        }
        Ok((
            format!("({}) VALUES {}", self.stamped_columns(table, columns)?, list(tuples)),
            Some(rows.len()),
        ))
    }

    pub(super) fn assignments(&mut self, targets: &[Node], table: &Table) -> Result<String> {
        let names = target_names(targets)?;
        if let Some(at) = (1..names.len()).find(|&at| names[..at].contains(&names[at])) {
            fail!("42601", "multiple assignments to same column \"{}\"", names[at]);
        }
        let columns = listed_columns(table, &names, false)?;
        let assignments = each!(targets, ResTarget).zip(columns).map(|(target, column)| {
            let node = assigned_node(target)?;
            refuse_if(
                is_default(node) && (column.serial || column.generated),
                "setting a serial or generated column to DEFAULT",
            )?;
            let value = match is_default(node) {
                true => self.default_in(table, &column)?,
                false => {
                    self.expression(node)
                        .and_then(|value| self.given(value, table, &column, false))?
                        .sql
                }
            };
            let value = match self.row_label(table)? {
                Some(label) if label.column.name == column.name => label.own(&value),
                _ => value,
            };
            Ok(format!("{} = {value}", quote_name(&column.name)))
        });
        Ok(list(assignments.collect::<Result<Vec<_>>>()?))
    }

    pub(super) fn update(&mut self, update: &UpdateStmt) -> Result<Plan> {
        let with = self.with(&update.with_clause)?;
        let subject = self.subject(&update.relation, false)?;
        let mut from = self.tables(&update.from_clause)?;
        let target = self.add_subject(&subject)?;
        let filter = self.filter(&update.where_clause, subject.own.as_deref())?;
        let subqueries = self.subqueries;
        let assignments = self.assignments(&update.target_list, &subject.table)?;
        // With a FROM, SQLite works out every new value first, so a subquery sees no changed row.
        if from.is_empty() && self.subqueries > subqueries {
            from = " FROM (SELECT 1)".to_owned();
        }
        let sql =
            format!("{with}UPDATE{} {target} SET {assignments}{from}{filter}", subject.or_abort());
        let end = sql.len();
        let plan = Plan::new(Verb::Update, sql);
        let plan = self.returning(plan, &update.returning_clause, &subject, &with)?;
        let columns = listed_columns(&subject.table, &target_names(&update.target_list)?, false)?;
        let one_row = self.disturbs(&subject.table, &columns, &(assignments + &plan.sql[end..]));
        Ok(Plan { one_row, ..plan })
    }

    pub(super) fn delete(&mut self, delete: &DeleteStmt) -> Result<Plan> {
        let with = self.with(&delete.with_clause)?;
        let subject = self.subject(&delete.relation, false)?;
        let using = self.tables(&delete.using_clause)?;
        let target = self.add_subject(&subject)?;
        let mut filter = self.filter(&delete.where_clause, subject.own.as_deref())?;
        if !using.is_empty() {
            let fence = if self.guarding.sources > 0 { super::guard::FENCE } else { "" };
            let exists = format!("EXISTS (SELECT 1{using}{filter}{fence})");
            filter = match &subject.own {
                Some(own) => format!(" WHERE CASE WHEN {own} THEN {exists} END"),
                None => format!(" WHERE {exists}"),
            };
        }
        let sql = format!("{with}DELETE FROM {target}{filter}");
        let (end, volatile) = (sql.len(), self.volatile_calls > 0);
        let plan = Plan::new(Verb::Delete, sql);
        let mut plan = self.returning(plan, &delete.returning_clause, &subject, &with)?;
        // SQLite would miss the rows that an earlier row's action deleted, and show what it set.
        // A trigger that can spare a row leaves only SQLite's own account.
        let table = &subject.table;
        let spares = table
            .triggers
            .iter()
            .map(|sql| sql.to_ascii_lowercase())
            .any(|sql| sql.contains("raise") && sql.contains("ignore"));
        if subject.own.is_none() && !spares && self.acts_on_itself(table) {
            refuse_if(volatile, "a volatile DELETE from a table whose foreign keys act on itself")?;
            let values = plan.sql[end..].strip_prefix(" RETURNING ").unwrap_or("NULL");
            let (rows, name) = (self.new_name(), quote_name(&table.name));
            plan.preview = Some(format!(
                "{with}SELECT * FROM (WITH {rows} AS MATERIALIZED (SELECT {values} \
                 FROM (SELECT * FROM {target}{filter}) AS {name}) SELECT * FROM {rows})"
            ));
            plan.sql.truncate(end);
        }
        Ok(plan)
    }

    fn returning(
        &mut self,
        mut plan: Plan,
        returning: &Option<ReturningClause>,
        subject: &Subject,
        with: &str,
    ) -> Result<Plan> {
        let Some(returning) = returning else { return Ok(plan) };
        refuse_if(!returning.options.is_empty(), "RETURNING WITH")?;
        // SQLite knows the table here only by its own name, and refuses the other tables' columns.
        let others = std::mem::take(self.level())
            .ranges
            .into_iter()
            .filter(|range| range.name != subject.name && range.name != "excluded");
        self.add_range(self.table_range(
            &subject.table,
            &subject.name,
            &quote_name(&subject.table.name),
        ))?;
        others.into_iter().try_for_each(|range| self.add_range(range))?;
        let subqueries = self.subqueries;
        let targets = self.targets(&returning.exprs)?;
        let mut fields =
            targets.iter().map(|target| self.target(target)).collect::<Result<Vec<_>>>()?;
        self.settle_outputs(&mut fields)?;
        let values = list(fields.iter().map(|field| field.value.raw()));
        refuse_if(
            self.subqueries > subqueries && self.rereads(&values, with, &subject.table),
            "a subquery on the changed table in RETURNING",
        )?;
        plan.sql += &format!(" RETURNING {values}");
        Ok(Plan { outputs: Some(outputs(&fields)), ..plan })
    }
}

/// The value for one column of a SET, which may be a member of `(a, b) = (1, 2)`.
fn assigned_node(target: &ResTarget) -> Result<&Node> {
    let node = required(&target.val)?;
    let NodeEnum::MultiAssignRef(multiple) = tree::inner(node)? else { return Ok(node) };
    let NodeEnum::RowExpr(row) = tree::inner(required(&multiple.source)?)? else {
        return Err(unsupported("assigning several columns from one subquery"));
    };
    let member = usize::try_from(multiple.colno - 1).ok().and_then(|index| row.args.get(index));
    let member = member.filter(|_| usize::try_from(multiple.ncolumns) == Ok(row.args.len()));
    member.ok_or_else(|| error!("42601", "number of columns does not match number of values"))
}
