//! ALTER TABLE.

use std::rc::Rc;

use pg_query::protobuf::{
    AlterTableCmd, AlterTableStmt, AlterTableType, ConstrType, ObjectType, RangeVar, RenameStmt,
};
use pg_query::{Node, NodeEnum};
use tiergate_adapters::Reach;

use super::{Ddl, definition};
use crate::database::schema::Table;
use crate::error::{Result, error, fail, refuse_if, unsupported};
use crate::translate::table::{self, Rule};
use crate::translate::tree::{self, each, required};
use crate::value::stored::quote_name;

impl Ddl<'_> {
    pub(super) fn rename(&mut self, rename: &RenameStmt) -> Result<()> {
        refuse_if(
            !matches!(rename.rename_type(), ObjectType::ObjectTable | ObjectType::ObjectColumn),
            "renaming this kind of object",
        )?;
        let Some(table) = self.table(&rename.relation, rename.missing_ok)? else { return Ok(()) };
        self.database.wall.check_unlabelled(&table.name, "renaming")?;
        let change = if rename.rename_type() == ObjectType::ObjectTable {
            let name = self.free_name(
                &RangeVar { relname: rename.newname.clone(), ..RangeVar::default() },
                false,
            )?;
            let name = name.unwrap_or_default();
            self.database.wall.check_unlabelled(&name, "renaming")?;
            format!("TO {}", quote_name(&name))
        } else if table.column(&rename.newname).is_ok()
            && !rename.newname.eq_ignore_ascii_case(&rename.subname)
        {
            fail!(
                "42701",
                "column \"{}\" of relation \"{}\" already exists",
                rename.newname,
                table.name
            );
        } else {
            format!(
                "COLUMN {} TO {}",
                quote_name(&table.column(&rename.subname)?.name),
                quote_name(&rename.newname)
            )
        };
        self.database.run(&format!("ALTER TABLE {} RENAME {change}", quote_name(&table.name)))
    }

    pub(super) fn alter(&mut self, alter: &AlterTableStmt) -> Result<()> {
        for command in each!(alter.cmds, AlterTableCmd) {
            let Some(table) = self.table(&alter.relation, alter.missing_ok)? else { break };
            let adds_plain_column = matches!(
                command.def.as_ref().and_then(|node| node.node.as_ref()),
                Some(NodeEnum::ColumnDef(column)) if column.constraints.is_empty()
            );
            if !adds_plain_column {
                self.database.wall.check_unlabelled(&table.name, "this ALTER TABLE")?;
            }
            for change in self.changes(&table, command)? {
                self.database.run(&format!("ALTER TABLE {} {change}", quote_name(&table.name)))?;
            }
        }
        Ok(())
    }

    /// What to tell SQLite's ALTER TABLE for one command, having done the rest of it.
    fn changes(&mut self, table: &Rc<Table>, command: &AlterTableCmd) -> Result<Vec<String>> {
        let column = || table.column(&command.name).map(|column| quote_name(&column.name));
        Ok(match (command.subtype(), command.def.as_ref().and_then(|node| node.node.as_ref())) {
            (AlterTableType::AtAddColumn, Some(NodeEnum::ColumnDef(definition))) => {
                if table.column(&definition.colname).is_ok() {
                    let exists = error!(
                        "42701",
                        "column \"{}\" of relation \"{}\" already exists",
                        definition.colname,
                        table.name
                    );
                    return self.skip(command.missing_ok, exists).map(Option::unwrap_or_default);
                }
                return self.add_column(table, definition);
            }
            (AlterTableType::AtDropColumn, _) => match column() {
                Ok(name) => {
                    // Postgres drops the column's indexes with it.
                    let folded = command.name.to_ascii_lowercase();
                    let mut indexes =
                        table.indexes.iter().filter(|index| index.columns.contains(&folded));
                    indexes.try_for_each(|index| self.drop_index(&index.name, false))?;
                    vec![format!("DROP COLUMN {name}")]
                }
                Err(missing) => self.skip(command.missing_ok, missing)?.unwrap_or_default(),
            },
            (AlterTableType::AtColumnDefault, _) => {
                self.set_default(table, &command.name, &command.def).map(|()| Vec::new())?
            }
            (AlterTableType::AtSetNotNull, _) => {
                vec![format!("ALTER COLUMN {} SET NOT NULL", column()?)]
            }
            (AlterTableType::AtDropNotNull, _)
                if table.primary_key.contains(&command.name.to_ascii_lowercase()) =>
            {
                fail!("42P16", "column \"{}\" is in a primary key", command.name);
            }
            (AlterTableType::AtDropNotNull, _) => {
                vec![format!("ALTER COLUMN {} DROP NOT NULL", column()?)]
            }
            (AlterTableType::AtAddConstraint, Some(NodeEnum::Constraint(constraint))) => {
                self.add_rule(table, &((**constraint).clone(), None))?
            }
            (AlterTableType::AtDropConstraint, _) => {
                let name = command.name.to_ascii_lowercase();
                if table.indexes.iter().any(|index| index.unique && index.name == name) {
                    return self.drop_index(&name, false).map(|()| Vec::new());
                }
                if let Some(sql) = definition::without_foreign_key(&table.sql, &command.name) {
                    return self.database.redefine(&table.name, &sql).map(|()| Vec::new());
                }
                // Some foreign keys and serial keys keep no names, so a miss may be one of those.
                refuse_if(
                    !table.sql.contains(&format!("CONSTRAINT {} CHECK", quote_name(&command.name))),
                    "dropping this constraint",
                )?;
                vec![format!("DROP CONSTRAINT {}", quote_name(&command.name))]
            }
            (AlterTableType::AtSetRelOptions | AlterTableType::AtResetRelOptions, _) => Vec::new(),
            _ => return Err(unsupported("this form of ALTER TABLE")),
        })
    }

    fn add_column(
        &mut self,
        table: &Table,
        definition: &pg_query::protobuf::ColumnDef,
    ) -> Result<Vec<String>> {
        let mut rules = Vec::new();
        let column = Rc::new(table::read_column(&table.name, definition, &mut rules)?);
        let columns = table.columns.iter().chain([&column]).cloned().collect();
        let widened = Table {
            name: table.name.clone(),
            columns,
            primary_key: table.primary_key.clone(),
            ..Table::default()
        };
        let (references, others): (Vec<_>, Vec<_>) =
            rules.iter().partition(|(rule, _)| rule.contype() == ConstrType::ConstrForeign);
        self.apply(|translator| {
            let mut sql = format!(
                "ALTER TABLE {} ADD COLUMN {}",
                quote_name(&table.name),
                translator.column_sql(&widened, &column, definition)?
            );
            for rule in references {
                sql = format!("{sql} {}", translator.references_sql(&widened, rule)?);
            }
            Ok(vec![sql])
        })?;
        let changes = others.into_iter().map(|rule| self.add_rule(&widened, rule));
        Ok(changes.collect::<Result<Vec<_>>>()?.concat())
    }

    fn set_default(&mut self, table: &Table, name: &str, value: &Option<Box<Node>>) -> Result<()> {
        let column = table.column(name)?;
        refuse_if(
            column.serial || column.generated || !table.triggers.is_empty(),
            "changing the default of a serial or generated column, or in a table with triggers,",
        )?;
        let clause = match value {
            Some(_) => self.translate(|translator| translator.default_sql(column, value))?,
            None => String::new(),
        };
        let sql = definition::with_default(&table.sql, &column.name, &clause)
            .ok_or_else(|| unsupported("changing this column's default"))?;
        // Rows older than the column do not store it, and would take on the new default.
        let (table_name, name) = (quote_name(&table.name), quote_name(&column.name));
        self.database.run(&format!("UPDATE {table_name} SET {name} = {name}"))?;
        self.database.redefine(&table.name, &sql)
    }

    fn add_foreign_key(&mut self, table: &Table, rule: &Rule) -> Result<()> {
        refuse_if(rule.0.skip_validation, "a foreign key that is NOT VALID")?;
        let key = self.translate(|translator| translator.foreign_key_sql(table, rule))?;
        let target = tree::table_name(required(&rule.0.pktable)?)?;
        self.database.wall.check_unlabelled(&target, "adding a foreign key")?;
        let name = &rule.0.conname;
        if !name.is_empty() && table.sql.contains(&format!("CONSTRAINT {}", quote_name(name))) {
            fail!("42710", "constraint \"{name}\" for relation \"{}\" already exists", table.name);
        }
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

    fn add_rule(&mut self, table: &Table, rule: &Rule) -> Result<Vec<String>> {
        let primary = match rule.0.contype() {
            ConstrType::ConstrCheck => {
                return self.translate(|translator| {
                    Ok(vec![format!("ADD {}", translator.check_sql(table, rule)?)])
                });
            }
            ConstrType::ConstrForeign => {
                return self.add_foreign_key(table, rule).map(|()| Vec::new());
            }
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
        let (name, index) = table::key_index(table, rule)?;
        self.database.wall.check(&name, Reach::None)?;
        self.unused(name, false)?;
        self.database.run(&index)?;
        let nullable = table::key_columns(table, rule)?
            .into_iter()
            .filter(|column| primary && !column.not_null);
        Ok(nullable
            .map(|column| format!("ALTER COLUMN {} SET NOT NULL", quote_name(&column.name)))
            .collect())
    }
}
