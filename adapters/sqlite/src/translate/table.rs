//! The parts of a table's definition: columns, constraints and indexes.

use std::rc::Rc;

use pg_query::protobuf::{ColumnDef, ConstrType, Constraint, CreateStmt, SortByDir};
use pg_query::{Node, NodeEnum};
use tiergate_adapters::Reach;

use super::scope::Place;
use super::tree::{self, each, required};
use super::{Translator, list};
use crate::builtin::Volatility;
use crate::database::declared::{self, Storage};
use crate::database::definition::{mentions, usual_name};
use crate::database::schema::{ALWAYS_MARK, Column, KEY_MARK, PRIMARY_MARK, Table};
use crate::error::{Result, fail, refuse_if, unsupported};
use crate::value::stored::quote_name;
use crate::value::{Kind, Type, cast};

/// A constraint, and the column that it was written on.
pub type Rule = (Constraint, Option<String>);

pub fn new_column(table: &str, name: &str, of: Type) -> Column {
    let folded = name.to_ascii_lowercase();
    Column {
        label: format!("{table}.{folded}"),
        name: folded,
        shown: name.to_owned(),
        of,
        storage: Storage::Normal,
        collation: None,
        not_null: false,
        default: None,
        generated: false,
        serial: false,
        indexed: false,
    }
}

/// A column's name and type in CREATE TABLE.
pub fn column_head(name: &str, of: Type) -> String {
    format!(
        "{} {}{}",
        quote_name(name),
        declared::declare(of),
        if of.is(Kind::Bpchar) { " COLLATE RTRIM" } else { "" }
    )
}

/// Reads a column, and moves the constraints that may involve other columns to `rules`.
pub fn read_column(table: &str, definition: &ColumnDef, rules: &mut Vec<Rule>) -> Result<Column> {
    refuse_if(definition.coll_clause.is_some(), "a column's COLLATE")?;
    let type_name = required(&definition.type_name)?;
    let serial = match tree::builtin_name(&type_name.names)? {
        "smallserial" | "serial2" => Some(Kind::Int2),
        "serial" | "serial4" => Some(Kind::Int4),
        "bigserial" | "serial8" => Some(Kind::Int8),
        _ => None,
    };
    let of = serial.map_or_else(|| tree::type_of(type_name), |kind| Ok(kind.into()))?;
    refuse_if(super::system::is_reg(of), "a column that holds an object's name")?;
    let mut column =
        Column { serial: serial.is_some(), ..new_column(table, &definition.colname, of) };
    let count = |kinds: &[ConstrType]| {
        each!(definition.constraints, Constraint).filter(|it| kinds.contains(&it.contype())).count()
    };
    column.generated = count(&[ConstrType::ConstrGenerated]) > 0;
    let sources =
        [ConstrType::ConstrDefault, ConstrType::ConstrIdentity, ConstrType::ConstrGenerated];
    if count(&sources) + usize::from(column.serial) > 1
        || count(&[ConstrType::ConstrNull]) > 0 && count(&[ConstrType::ConstrNotnull]) > 0
    {
        fail!("42601", "conflicting declarations for column \"{}\"", definition.colname);
    }
    for constraint in each!(definition.constraints, Constraint) {
        match (constraint.contype(), rules.last_mut()) {
            (ConstrType::ConstrNotnull, _) => column.not_null = true,
            (ConstrType::ConstrIdentity, _) => {
                refuse_if(
                    !constraint.options.is_empty() || !of.kind.is_integer(),
                    "this identity column",
                )?;
                column.serial = true;
            }
            (ConstrType::ConstrAttrDeferrable, Some((last, _))) => last.deferrable = true,
            (ConstrType::ConstrAttrDeferred, Some((last, _))) => {
                (last.deferrable, last.initdeferred) = (true, true)
            }
            (
                ConstrType::ConstrNull
                | ConstrType::ConstrDefault
                | ConstrType::ConstrGenerated
                | ConstrType::ConstrAttrImmediate
                | ConstrType::ConstrAttrNotDeferrable,
                _,
            ) => {}
            _ => rules.push(((**constraint).clone(), Some(definition.colname.clone()))),
        }
    }
    Ok(column)
}

/// The columns of a key, in the table's spelling.
pub fn key_columns(table: &Table, (constraint, column): &Rule) -> Result<Vec<Rc<Column>>> {
    let written = if constraint.contype() == ConstrType::ConstrForeign {
        &constraint.fk_attrs
    } else {
        &constraint.keys
    };
    let names = column.as_deref().map_or_else(|| tree::strings(written), |name| vec![name]);
    let columns = super::change::listed_columns(table, &names, false)?;
    columns.iter().try_for_each(|column| check_key_type(column.of)).map(|()| columns)
}

/// SQLite's indexes compare stored forms, so equal values must have just one.
pub fn check_key_type(of: Type) -> Result<()> {
    let loose = matches!(of.kind, Kind::Interval | Kind::Json | Kind::Jsonb)
        || of.kind == Kind::Numeric && of.modifier < 0;
    refuse_if(loose, &format!("a key of type {of} with no fixed form"))
}

fn names(columns: &[Rc<Column>]) -> Vec<String> {
    columns.iter().map(|column| column.name.clone()).collect()
}

fn quoted(columns: &[Rc<Column>]) -> String {
    list(columns.iter().map(|column| quote_name(&column.name)))
}

/// Adds a constraint's name to those `taken` in its table. One with none gets `usual`, with a
/// number after it if that is taken or `in_use`.
fn claim_name(
    rule: &Constraint,
    usual: String,
    taken: &mut Vec<String>,
    in_use: impl Fn(&str) -> bool,
) -> Result<String> {
    let mut name = rule.conname.clone();
    if taken.contains(&name) {
        fail!("42710", "constraint \"{name}\" already exists");
    }
    if name.is_empty() {
        name.clone_from(&usual);
        let mut number = 0;
        while taken.contains(&name) || in_use(&name) {
            number += 1;
            name = format!("{usual}{number}");
        }
    }
    taken.push(name.clone());
    Ok(name)
}

pub fn foreign_key_name(table: &Table, rule: &Rule, taken: &mut Vec<String>) -> Result<String> {
    let usual = usual_name(&table.name, "foreign", &names(&key_columns(table, rule)?));
    claim_name(&rule.0, usual, taken, |_| false)
}

/// The index that enforces a PRIMARY KEY or UNIQUE constraint, and can be dropped with it.
pub fn key_index(table: &Table, rule: &Rule, name: &str) -> Result<String> {
    let mark = if rule.0.contype() == ConstrType::ConstrPrimary { PRIMARY_MARK } else { KEY_MARK };
    Ok(format!(
        "CREATE UNIQUE INDEX {} ON {} ({}{mark})",
        quote_name(name),
        quote_name(&table.name),
        quoted(&key_columns(table, rule)?)
    ))
}

/// A primary key inside a table's definition, with its name.
fn primary_key_sql(table: &Table) -> String {
    let name = quote_name(table.key_name.as_deref().unwrap_or_default());
    format!("CONSTRAINT {name} {KEY_MARK} PRIMARY KEY")
}

pub fn check_key_options(key: &Constraint) -> Result<()> {
    let odd = key.deferrable
        || key.nulls_not_distinct
        || key.without_overlaps
        || !key.indexname.is_empty();
    refuse_if(odd, "a key that is DEFERRABLE, NULLS NOT DISTINCT, WITHOUT OVERLAPS or USING INDEX")
}

impl Translator<'_> {
    /// Translates something that the file will keep, in which `table`'s columns are visible.
    fn kept<T>(&mut self, table: &Table, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = (
            std::mem::take(&mut self.levels),
            std::mem::replace(&mut self.in_schema, true),
            self.subqueries,
        );
        self.volatility = Volatility::Immutable;
        let result =
            self.add_range(self.table_range(table, &table.name, "")).and_then(|()| work(self));
        refuse_if(self.subqueries > outer.2, "a subquery in a table's definition")?;
        (self.levels, self.in_schema) = (outer.0, outer.1);
        result
    }

    fn require_immutable(&self) -> Result<()> {
        if self.volatility != Volatility::Immutable {
            fail!("42P17", "functions in an index or a generated column must be marked IMMUTABLE");
        }
        Ok(())
    }

    pub(super) fn column_sql(
        &mut self,
        table: &Table,
        column: &Column,
        definition: &ColumnDef,
    ) -> Result<String> {
        let constraints = || each!(definition.constraints, Constraint);
        if column.serial {
            refuse_if(
                table.primary_key != [column.name.as_str()],
                "a serial or identity column that is not the whole primary key",
            )?;
            let always = constraints().any(|rule| {
                rule.contype() == ConstrType::ConstrIdentity && rule.generated_when == "a"
            });
            let (name, largest) =
                (quote_name(&column.shown), i64::MAX >> (64 - 8 * column.of.size()));
            let check = format!(
                "CONSTRAINT pg_serial_{} CHECK ({name} <= {largest})",
                column.of.kind.name()
            );
            return Ok(format!(
                "{name} INTEGER {} {} AUTOINCREMENT {check}",
                if always { ALWAYS_MARK } else { "" },
                primary_key_sql(table)
            ));
        }
        let mut sql = column_head(&column.shown, column.of);
        if column.not_null || table.primary_key.contains(&column.name) {
            sql += " NOT NULL";
        }
        for constraint in constraints() {
            let value = |this: &mut Self| {
                this.operand(&constraint.raw_expr).and_then(|value| this.assign(value, column))
            };
            match constraint.contype() {
                ConstrType::ConstrDefault => {
                    sql += &format!(" {}", self.default_sql(column, &constraint.raw_expr)?)
                }
                ConstrType::ConstrGenerated => {
                    let value = self.kept(table, |this| {
                        // Here every use of a column is noted, as if outside its group.
                        let value = this.in_place(Place::Groups, value)?;
                        let mut used = this.level().ungrouped.iter().filter_map(|it| table.column(it).ok());
                        if let Some(other) = used.find(|other| other.generated) {
                            fail!(
                                "42P17",
                                "cannot use generated column \"{}\" in column generation expression",
                                other.shown
                            );
                        }
                        if this.level().aggregated {
                            fail!("42803", "aggregate functions are not allowed here");
                        }
                        Ok(value)
                    })?;
                    sql += &format!(" AS ({}) STORED", value.sql);
                    self.require_immutable()?;
                }
                _ => {}
            }
        }
        Ok(sql)
    }

    /// The name of a new PRIMARY KEY or UNIQUE constraint, which no relation may have.
    pub(super) fn key_name(
        &self,
        table: &Table,
        rule: &Rule,
        taken: &mut Vec<String>,
    ) -> Result<String> {
        let kind = if rule.0.contype() == ConstrType::ConstrPrimary { "primary" } else { "unique" };
        let usual = usual_name(&table.name, kind, &names(&key_columns(table, rule)?));
        let in_use = |name: &str| name == table.name || self.database.schema.has_name(name);
        let given = rule.0.conname.to_ascii_lowercase();
        if !given.is_empty() && in_use(&given) {
            fail!("42P07", "relation \"{given}\" already exists");
        }
        Ok(claim_name(&rule.0, usual, taken, in_use)?.to_ascii_lowercase())
    }

    pub(super) fn check_sql(
        &mut self,
        table: &Table,
        (check, _): &Rule,
        taken: &mut Vec<String>,
    ) -> Result<String> {
        let test = self.kept(table, |this| this.condition(required(&check.raw_expr)?))?;
        let (mut used, group) = (names(&table.columns), format!("({test})"));
        used.retain(|name| mentions(&group, name));
        let name = claim_name(check, usual_name(&table.name, "check", &used), taken, |_| false)?;
        Ok(format!("CONSTRAINT {} CHECK ({test})", quote_name(&name)))
    }

    pub(super) fn default_sql(
        &mut self,
        column: &Column,
        value: &Option<Box<Node>>,
    ) -> Result<String> {
        let value = self.kept(&Table::default(), |this| {
            this.operand(value).and_then(|value| this.assign(value, column))
        })?;
        Ok(format!("DEFAULT ({})", value.sql))
    }

    pub(super) fn foreign_key_sql(
        &mut self,
        table: &Table,
        rule: &Rule,
        taken: &mut Vec<String>,
    ) -> Result<String> {
        let (columns, name) = (key_columns(table, rule)?, foreign_key_name(table, rule, taken)?);
        let references = self.references_sql(table, rule)?;
        Ok(format!(
            "CONSTRAINT {} FOREIGN KEY ({}) {references}",
            quote_name(&name),
            quoted(&columns)
        ))
    }

    /// The REFERENCES clause of a foreign key.
    pub(super) fn references_sql(&mut self, table: &Table, rule: &Rule) -> Result<String> {
        let (key, columns) = (&rule.0, key_columns(table, rule)?);
        refuse_if(
            key.fk_matchtype == "f" && columns.len() > 1
                || !key.fk_del_set_cols.is_empty()
                || key.fk_with_period,
            "this foreign key",
        )?;
        let name = required(&key.pktable)?;
        let other = (tree::table_name(name)? != table.name)
            .then(|| self.table(name, Reach::Read))
            .transpose()?;
        let target = other.as_deref().unwrap_or(table);
        let mut wanted: Vec<_> =
            tree::strings(&key.pk_attrs).iter().map(|name| name.to_ascii_lowercase()).collect();
        if wanted.is_empty() {
            wanted.clone_from(&target.primary_key);
        }
        let targets =
            wanted.iter().map(|name| target.column(name).cloned()).collect::<Result<Vec<_>>>()?;
        let same = |key: &[String]| {
            key.len() == wanted.len() && key.iter().all(|name| wanted.contains(name))
        };
        let unique =
            same(&target.primary_key) || target.indexes.iter().any(|index| index.is_key(&wanted));
        if !unique || targets.len() != columns.len() {
            fail!(
                "42830",
                "there is no unique constraint matching given keys for referenced table \"{}\"",
                target.name
            );
        }
        for (from, to) in
            columns.iter().map(|column| column.of).zip(targets.iter().map(|column| column.of))
        {
            if cast::context(from, to) != Some(cast::Context::Implicit)
                && !(from.kind.is_integer() && to.kind.is_integer())
            {
                fail!("42804", "foreign key columns are of incompatible types: {from} and {to}");
            }
            let alike =
                cast::is_free(from, to.unmodified()) || cast::is_free(to, from.unmodified());
            refuse_if(
                !alike
                    || from.kind == Kind::Numeric
                        && from.modifiers().last() != to.modifiers().last(),
                "a foreign key between these types",
            )?;
        }
        let action = |code: &str| match code {
            "r" => "RESTRICT",
            "c" => "CASCADE",
            "n" => "SET NULL",
            "d" => "SET DEFAULT",
            _ => "NO ACTION",
        };
        let deferred = match (key.initdeferred, key.deferrable) {
            (true, _) => " DEFERRABLE INITIALLY DEFERRED",
            (_, true) => " DEFERRABLE INITIALLY IMMEDIATE",
            _ => "",
        };
        let actions = format!(
            "ON DELETE {} ON UPDATE {}",
            action(&key.fk_del_action),
            action(&key.fk_upd_action)
        );
        Ok(format!(
            "REFERENCES {} ({}) {actions}{deferred}",
            quote_name(&target.name),
            quoted(&targets)
        ))
    }

    /// The statements that make a table.
    pub(super) fn create_table(&mut self, name: &str, create: &CreateStmt) -> Result<Vec<String>> {
        let derived = !create.inh_relations.is_empty()
            || create.partspec.is_some()
            || create.of_typename.is_some();
        refuse_if(derived, "an inherited, partitioned or typed table")?;
        let mut table = Table { name: name.to_owned(), ..Table::default() };
        let mut rules = Vec::new();
        for element in &create.table_elts {
            match tree::inner(element)? {
                NodeEnum::ColumnDef(definition) if table.column(&definition.colname).is_ok() => {
                    fail!("42701", "column \"{}\" specified more than once", definition.colname);
                }
                NodeEnum::ColumnDef(definition) => {
                    table.columns.push(Rc::new(read_column(name, definition, &mut rules)?))
                }
                NodeEnum::Constraint(constraint) => rules.push(((**constraint).clone(), None)),
                other => return Err(tree::unsupported_node(other)),
            }
        }
        let (mut constraints, mut indexes, mut taken) = (Vec::new(), Vec::new(), Vec::new());
        // Keys come first, since a foreign key may refer to one.
        let (mut keys, others): (Vec<_>, Vec<_>) = rules.iter().partition(|(rule, _)| {
            matches!(rule.contype(), ConstrType::ConstrPrimary | ConstrType::ConstrUnique)
        });
        keys.sort_by_key(|(rule, _)| rule.contype() != ConstrType::ConstrPrimary);
        for rule in keys {
            check_key_options(&rule.0)?;
            let (columns, primary) =
                (key_columns(&table, rule)?, rule.0.contype() == ConstrType::ConstrPrimary);
            if primary && !std::mem::replace(&mut table.primary_key, names(&columns)).is_empty() {
                fail!("42P16", "multiple primary keys for table \"{name}\" are not allowed");
            }
            let unnamed = rule.0.conname.is_empty();
            if unnamed && table.indexes.iter().any(|key| key.columns == names(&columns)) {
                continue;
            }
            let key_name = self.key_name(&table, rule, &mut taken)?;
            let serial = columns.iter().any(|column| column.serial);
            if primary && (serial || unnamed) {
                table.key_name = Some(key_name);
                if !serial {
                    constraints.push(format!("{} ({})", primary_key_sql(&table), quoted(&columns)));
                }
            } else {
                self.database.wall.check(&key_name, Reach::None)?;
                indexes.push(key_index(&table, rule, &key_name)?);
            }
            table.indexes.push(crate::database::schema::Index {
                unique: true,
                columns: names(&columns),
                ..Default::default()
            });
        }
        for rule in others {
            constraints.push(match rule.0.contype() {
                ConstrType::ConstrCheck => self.check_sql(&table, rule, &mut taken)?,
                ConstrType::ConstrForeign => self.foreign_key_sql(&table, rule, &mut taken)?,
                _ => return Err(unsupported("this constraint")),
            });
        }
        let columns = table.columns.iter().zip(each!(create.table_elts, ColumnDef));
        let columns = columns
            .map(|(column, definition)| self.column_sql(&table, column, definition))
            .collect::<Result<Vec<_>>>()?;
        indexes.insert(
            0,
            format!(
                "CREATE TABLE {} ({})",
                quote_name(name),
                list(columns.into_iter().chain(constraints))
            ),
        );
        Ok(indexes)
    }

    /// An index's terms in parentheses, and its WHERE.
    pub(super) fn index_definition(
        &mut self,
        table: &Table,
        terms: &[Node],
        filter: &Option<Box<Node>>,
        unique: bool,
    ) -> Result<String> {
        let sql = self.kept(table, |this| {
            let terms = each!(terms, IndexElem).map(|term| {
                refuse_if(!term.collation.is_empty(), "an index's COLLATE")?;
                let (sql, of) = match &term.expr {
                    Some(node) => this.expression(node).map(|value| (value.sql, value.of))?,
                    None => table
                        .column(&term.name)
                        .map(|column| (quote_name(&column.name), column.of))?,
                };
                if unique {
                    check_key_type(of)?;
                }
                Ok(if term.ordering() == SortByDir::SortbyDesc {
                    format!("{sql} DESC")
                } else {
                    sql
                })
            });
            let terms = list(terms.collect::<Result<Vec<_>>>()?);
            Ok(format!("({terms}){}", this.clause("WHERE", filter)?))
        })?;
        self.require_immutable().map(|()| sql)
    }
}
