//! Adds and drops the constraints of an existing table.

use std::rc::Rc;

use pg_query::protobuf::{AlterTableCmd, ConstrType, DropBehavior};
use tiergate_adapters::Reach;
use tiergate_adapters::catalog::RelationKind;

use super::Ddl;
use crate::database::definition::{self, Clause};
use crate::database::schema::Table;
use crate::error::{Result, error, fail, refuse_if, unsupported};
use crate::translate::table::{self, Rule};
use crate::translate::tree::{self, required};
use crate::value::stored::quote_name;

/// A table's checks and foreign keys.
pub(super) fn rules(table: &Table) -> Result<Vec<Clause>> {
    let mut clauses =
        definition::clauses(table).ok_or_else(|| unsupported("changing this table"))?;
    clauses.retain(|clause| {
        ["check", "foreign"].contains(&clause.kind.as_str())
            && !clause.name.starts_with("pg_serial_")
    });
    Ok(clauses)
}

/// The names of a table's constraints.
pub(super) fn names(table: &Table) -> Result<Vec<String>> {
    let keys = table.indexes.iter().filter(|index| index.constraint).map(|key| key.name.clone());
    let rules = rules(table)?.into_iter().map(|rule| rule.name);
    Ok(rules.chain(keys).chain(table.key_name.clone()).collect())
}

impl Ddl<'_> {
    /// The table as it is after the changes so far.
    pub(super) fn current(&mut self, table: &Table) -> Result<Rc<Table>> {
        let found = self.existing(&table.name, RelationKind::Table, false)?;
        found.ok_or_else(|| unsupported("changing this table"))
    }

    pub(super) fn add_rule(&mut self, table: &Table, rule: &Rule) -> Result<()> {
        refuse_if(rule.0.skip_validation, "a constraint that is NOT VALID")?;
        let mut taken = names(table)?;
        let primary = match rule.0.contype() {
            ConstrType::ConstrCheck => {
                let check = self.translate(|it| it.check_sql(table, rule, &mut taken))?;
                return self.validate(table, &format!("ADD {check}"), || {
                    error!("23514", "a row of table \"{}\" violates the new check", table.name)
                });
            }
            ConstrType::ConstrForeign => return self.add_foreign_key(table, rule, &mut taken),
            ConstrType::ConstrPrimary if !table.primary_key.is_empty() => {
                fail!(
                    "42P16",
                    "multiple primary keys for table \"{}\" are not allowed",
                    table.name
                );
            }
            ConstrType::ConstrPrimary => true,
            ConstrType::ConstrUnique => false,
            _ => return Err(unsupported("adding this constraint to an existing table")),
        };
        table::check_key_options(&rule.0)?;
        self.apply(|translator| {
            let name = translator.key_name(table, rule, &mut taken)?;
            translator.database.wall.check(&name, Reach::None)?;
            Ok(vec![table::key_index(table, rule, &name)?])
        })?;
        let columns = table::key_columns(table, rule)?;
        let mut nullable = columns.iter().filter(|column| primary && !column.not_null);
        nullable.try_for_each(|column| self.set_not_null(table, &column.name))
    }

    pub(super) fn set_not_null(&mut self, table: &Table, name: &str) -> Result<()> {
        let change = format!("ALTER COLUMN {} SET NOT NULL", quote_name(&table.column(name)?.name));
        self.validate(table, &change, || {
            error!("23502", "column \"{name}\" of relation \"{}\" contains null values", table.name)
        })
    }

    /// Makes a change that tests the rows, for which SQLite's own error says nothing.
    fn validate(
        &self,
        table: &Table,
        change: &str,
        violation: impl FnOnce() -> crate::error::SqlError,
    ) -> Result<()> {
        self.alter_table(table, change)
            .map_err(|cause| if cause.state.as_str() == "23000" { violation() } else { cause })
    }

    fn add_foreign_key(
        &mut self,
        table: &Table,
        rule: &Rule,
        taken: &mut Vec<String>,
    ) -> Result<()> {
        let key = self.translate(|translator| translator.foreign_key_sql(table, rule, taken))?;
        let target = tree::table_name(required(&rule.0.pktable)?)?;
        self.database.wall.check_unlabelled(&target, "adding a foreign key")?;
        let sql = definition::with_constraint(&table.sql, &key)
            .ok_or_else(|| unsupported("adding a foreign key to this table"))?;
        self.database.redefine(&table.name, &sql)?;
        // SQLite numbers a table's keys from the last, so the new one is 0.
        let check = format!("PRAGMA main.foreign_key_check({})", quote_name(&table.name));
        let mut violated = false;
        self.database.rows(&check, |row| violated |= row.integer(3) == 0)?;
        if violated {
            fail!("23503", "a row of table \"{}\" violates the new foreign key", table.name);
        }
        Ok(())
    }

    pub(super) fn drop_rule(&mut self, table: &Table, rule: &Clause) -> Result<()> {
        // SQLite only counts deferred violations, so those of a dropped key would never clear.
        if rule.kind == "foreign" {
            self.require_no_pending(table)?;
        }
        self.database.redefine(&table.name, &definition::without(&table.sql, rule))
    }

    pub(super) fn require_no_pending(&self, table: &Table) -> Result<()> {
        refuse_if(
            self.database.check_deferred().is_err(),
            &format!("changing \"{}\" while a deferred foreign key is violated", table.name),
        )
    }

    pub(super) fn drop_constraint(&mut self, table: &Table, command: &AlterTableCmd) -> Result<()> {
        let name = &command.name;
        let rules = rules(table)?;
        if let Some(rule) = rules.iter().find(|rule| rule.name == *name) {
            return self.drop_rule(table, rule);
        }
        let mut keys = table.indexes.iter().filter(|index| index.constraint);
        if let Some(key) = keys.find(|key| key.name.eq_ignore_ascii_case(name)) {
            return self.remove_index(table, key, command.behavior() == DropBehavior::DropCascade);
        }
        // Postgres may know a constraint that has no name in the file by this one.
        let clauses = definition::clauses(table).unwrap_or_default();
        let doubtful = clauses.iter().any(|clause| {
            ["check", "foreign", "primary", "unique"].contains(&clause.kind.as_str())
                && (!clause.named || clause.name.eq_ignore_ascii_case(name))
        });
        // It also shortens a default name to 63 bytes, and numbers one that another table has.
        let stem = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
        let renamed =
            names(table)?.iter().any(|own| own.len() > 63 || own.eq_ignore_ascii_case(stem));
        refuse_if(doubtful || renamed, "dropping this constraint")?;
        let missing =
            error!("42704", "constraint \"{name}\" of relation \"{}\" does not exist", table.name);
        self.skip::<()>(command.missing_ok, missing).map(drop)
    }
}
