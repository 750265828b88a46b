//! What names mean: the tables of each query level, and which columns its grouping allows.

use std::rc::Rc;

use pg_query::protobuf::WindowDef;

use super::{Expr, Form, Translator};
use crate::database::declared::Storage;
use crate::database::schema::{Column, Table};
use crate::error::{Result, error, fail, unsupported};
use crate::value::Kind;
use crate::value::stored::{quote_name, quote_text};

/// A named value: a column of a table, a join or a query.
#[derive(Clone)]
pub struct Field {
    pub name: String,
    pub value: Expr,
}

/// Something in FROM.
#[derive(Clone)]
pub struct Range {
    pub name: String,
    pub fields: Vec<Field>,
    /// The SQL of the primary key's columns, which determine the others.
    pub key: Vec<String>,
}

#[derive(Clone)]
pub struct Cte {
    pub name: String,
    /// Empty until its turn comes in a WITH RECURSIVE, where its name is known from the start.
    pub sqlite_name: String,
    pub fields: Vec<Field>,
    pub used: bool,
}

/// Which calls the clause being translated allows.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Place {
    /// Sees single rows: WHERE, ON, GROUP BY, or an aggregate's arguments.
    #[default]
    Rows,
    /// Sees groups: HAVING, or a window function's arguments.
    Groups,
    /// The output list or ORDER BY.
    Outputs,
}

#[derive(Default)]
pub struct Level {
    pub ranges: Vec<Range>,
    /// What an unqualified name or `*` sees.
    pub fields: Vec<Field>,
    /// Set while translating a subquery in FROM, which cannot see its neighbours.
    pub hidden: bool,
    pub place: Place,
    pub windows: Vec<WindowDef>,
    /// The SQL of each value that is the same throughout a group.
    pub groups: Vec<String>,
    pub aggregated: bool,
    /// The columns used outside aggregates that grouping would leave without one value.
    pub ungrouped: Vec<String>,
    pub references: usize,
    /// For each table with row labels, the test that its row is not hidden.
    pub guards: Vec<String>,
}

impl Field {
    pub fn new(name: &str, value: Expr) -> Self {
        Self { name: name.to_owned(), value }
    }

    /// The same field, as column `index` of the subquery `alias`.
    pub fn through(&self, alias: &str, index: usize) -> Self {
        let raw = format!("{alias}.c{index}");
        let value = match &self.value.form {
            Form::Stored { column, not_null, .. } => {
                Expr { of: self.value.of, ..Expr::stored(raw, column, *not_null) }
            }
            _ => Expr::new(raw, self.value.of),
        };
        Self::new(&self.name, value)
    }

    /// Marks it as on the side of an outer join that may be missing.
    pub fn make_nullable(&mut self) {
        if let Form::Stored { not_null, .. } = &mut self.value.form {
            *not_null = false;
        }
    }
}

/// The one field of that name. SQLite's own names also match in any case.
pub fn find<'a>(fields: &'a [Field], name: &str) -> Result<Option<&'a Field>> {
    let stored = |field: &Field| {
        field.value.column().is_some_and(|column| column.name.eq_ignore_ascii_case(&field.name))
    };
    let mut found = fields.iter().filter(|field| {
        field.name == name || field.name.eq_ignore_ascii_case(name) && stored(field)
    });
    match (found.next(), found.next()) {
        (first, None) => Ok(first),
        _ => fail!("42702", "column reference \"{name}\" is ambiguous"),
    }
}

/// The SQL that puts a stored value in normal form.
pub fn read(raw: &str, column: &Column) -> String {
    format!("pg_read({raw}, {}, {})", column.of.code(), quote_text(&column.label))
}

impl Expr {
    pub(super) fn stored(raw: String, column: &Rc<Column>, not_null: bool) -> Self {
        // Text affinity leaves nothing to put in normal form.
        let plain =
            column.storage == Storage::Normal && column.of.scalar().is_some_and(Kind::is_string);
        let sql = if plain {
            raw.clone()
        } else if column.storage == Storage::Computed {
            format!("pg_text({raw}, {})", quote_text(&column.label))
        } else {
            read(&raw, column)
        };
        Self { sql, of: column.of, form: Form::Stored { raw, column: Rc::clone(column), not_null } }
    }
}

impl Translator<'_> {
    pub(super) fn level(&mut self) -> &mut Level {
        if self.levels.is_empty() {
            self.levels.push(Level::default());
        }
        let last = self.levels.len() - 1;
        &mut self.levels[last]
    }

    /// Runs `work` in a new level. The CTEs that it defines end with it.
    pub(super) fn in_level<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let ctes = self.ctes.len();
        self.levels.push(Level::default());
        let result = self.deeper(work);
        self.levels.pop();
        self.ctes.truncate(ctes);
        result
    }

    pub(super) fn in_place<T>(
        &mut self,
        place: Place,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let before = std::mem::replace(&mut self.level().place, place);
        let result = work(self);
        self.level().place = before;
        result
    }

    /// A column of the table that SQLite knows as `alias`, or unqualified if that is empty.
    pub(super) fn column_field(&self, alias: &str, column: &Rc<Column>) -> Field {
        let name = quote_name(&column.name);
        let mut value = Expr::stored(
            if alias.is_empty() { name } else { format!("{alias}.{name}") },
            column,
            column.not_null,
        );
        if alias.is_empty() && column.storage == Storage::Normal {
            value.sql = value.raw().to_owned();
        }
        Field::new(&column.shown, value)
    }

    pub(super) fn table_range(&self, table: &Table, name: &str, alias: &str) -> Range {
        let fields: Vec<_> =
            table.columns.iter().map(|column| self.column_field(alias, column)).collect();
        let key = table
            .columns
            .iter()
            .zip(&fields)
            .filter(|(column, _)| table.primary_key.contains(&column.name));
        Range {
            name: name.to_owned(),
            key: key.map(|(_, field)| field.value.sql.clone()).collect(),
            fields,
        }
    }

    /// Makes a range's name visible.
    pub(super) fn add_name(&mut self, range: Range) -> Result<()> {
        let ranges = &mut self.level().ranges;
        if !range.name.is_empty() && ranges.iter().any(|other| other.name == range.name) {
            fail!("42712", "table name \"{}\" specified more than once", range.name);
        }
        ranges.push(range);
        Ok(())
    }

    /// Makes a range and its columns visible.
    pub(super) fn add_range(&mut self, range: Range) -> Result<()> {
        self.level().fields.extend(range.fields.iter().cloned());
        self.add_name(range)
    }

    /// The level and fields of the range that `qualifier` names.
    pub(super) fn range(&self, qualifier: &[&str]) -> Result<(usize, &[Field])> {
        let name = qualifier.last().copied().unwrap_or_default();
        if let [.., schema, _] = qualifier
            && !["public", "pg_catalog", "information_schema"].contains(schema)
        {
            fail!("42P01", "invalid reference to FROM-clause entry for table \"{name}\"");
        }
        let ranges = || {
            let levels = self.levels.iter().enumerate().rev().filter(|(_, level)| !level.hidden);
            levels.flat_map(|(index, level)| level.ranges.iter().map(move |range| (index, range)))
        };
        let found = ranges()
            .find(|(_, range)| range.name == name)
            .or_else(|| ranges().find(|(_, range)| range.name.eq_ignore_ascii_case(name)));
        let found = found.map(|(index, range)| (index, range.fields.as_slice()));
        found.ok_or_else(|| error!("42P01", "missing FROM-clause entry for table \"{name}\""))
    }

    pub(super) fn resolve(&mut self, path: &[&str]) -> Result<Expr> {
        let (name, qualifier) = path.split_last().ok_or_else(|| unsupported("* in this place"))?;
        let mut found = None;
        if qualifier.is_empty() {
            for (index, level) in
                self.levels.iter().enumerate().rev().filter(|(_, level)| !level.hidden)
            {
                found = find(&level.fields, name)?.map(|field| (index, field.clone()));
                if found.is_some() {
                    break;
                }
            }
        } else {
            let (index, fields) = self.range(qualifier)?;
            found = find(fields, name)?.map(|field| (index, field.clone()));
        }
        match found {
            Some((index, field)) => Ok(self.use_field(index, field)),
            None if qualifier.is_empty() && self.range(path).is_ok() => {
                Err(unsupported("a whole row as a value"))
            }
            None if self
                .catalogs
                .ranges
                .iter()
                .any(|range| qualifier.last().is_none_or(|last| last == range)) =>
            {
                Err(unsupported(format!("column \"{name}\" of the system catalog")))
            }
            None if qualifier.is_empty() => fail!("42703", "column \"{name}\" does not exist"),
            None => fail!("42703", "column {} does not exist", path.join(".")),
        }
    }

    pub(super) fn use_field(&mut self, level: usize, field: Field) -> Expr {
        let untyped = field.value.column().filter(|column| column.storage == Storage::Computed);
        self.untyped.extend(untyped.cloned());
        if let Some(level) = self.levels.get_mut(level) {
            level.references += 1;
            if level.place != Place::Rows && !level.groups.contains(&field.value.sql) {
                level.ungrouped.push(field.name);
            }
        }
        field.value
    }
}
