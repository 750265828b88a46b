//! ALTER TABLE.

use std::rc::Rc;

use pg_query::protobuf::{
    AlterTableCmd, AlterTableStmt, AlterTableType, ColumnDef, ConstrType, DropBehavior, ObjectType,
    RangeVar, RenameStmt,
};
use pg_query::{Node, NodeEnum};

use super::{Ddl, constraint};
use crate::database::definition;
use crate::database::schema::{TYPES_MARK, Table};
use crate::error::{Result, error, fail, refuse_if, unsupported};
use crate::translate::table;
use crate::translate::tree::each;
use crate::value::stored::quote_name;

/// Postgres runs the commands of one statement in this order, however they are written.
fn pass(command: &AlterTableCmd) -> u8 {
    match (command.subtype(), command.def.as_ref().and_then(|node| node.node.as_ref())) {
        (AlterTableType::AtDropColumn | AlterTableType::AtDropConstraint, _)
        | (AlterTableType::AtDropNotNull | AlterTableType::AtColumnDefault, None) => 0,
        (AlterTableType::AtAddColumn, _) => 1,
        (AlterTableType::AtSetNotNull, _) => 2,
        (_, Some(NodeEnum::Constraint(rule)))
            if matches!(rule.contype(), ConstrType::ConstrPrimary | ConstrType::ConstrUnique) =>
        {
            3
        }
        _ => 4,
    }
}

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
            && (!rename.newname.eq_ignore_ascii_case(&rename.subname)
                || rename.newname == table.column(&rename.subname)?.shown)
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
        self.reshape(&table, &format!("RENAME {change}"))
    }

    pub(super) fn alter(&mut self, alter: &AlterTableStmt) -> Result<()> {
        let mut commands: Vec<_> = each!(alter.cmds, AlterTableCmd).collect();
        commands.sort_by_key(|command| pass(command));
        for command in commands {
            let Some(table) = self.table(&alter.relation, alter.missing_ok)? else { break };
            let adds_plain_column = matches!(
                command.def.as_ref().and_then(|node| node.node.as_ref()),
                Some(NodeEnum::ColumnDef(column)) if column.constraints.is_empty()
            );
            if !adds_plain_column {
                self.database.wall.check_unlabelled(&table.name, "this ALTER TABLE")?;
            }
            self.change(&table, command)?;
        }
        Ok(())
    }

    pub(super) fn alter_table(&self, table: &Table, change: &str) -> Result<()> {
        self.database.run(&format!("ALTER TABLE {} {change}", quote_name(&table.name)))
    }

    /// Changes which names a table has. SQLite then reads each view's text afresh, where Postgres
    /// keeps its meaning. A view made here names every column, so only other programs' can change.
    fn reshape(&mut self, table: &Table, change: &str) -> Result<()> {
        let schema = Rc::clone(&self.database.schema);
        let ours =
            |name: &str| schema.tables.get(name).is_some_and(|it| it.sql.contains(TYPES_MARK));
        let views = self.working_views(ours)?;
        self.alter_table(table, change)?;
        match self.disturbed(&views)? {
            Some(view) => Err(unsupported(format!(
                "an ALTER TABLE that would change or break view \"{}\"",
                view.name
            ))
            .with_hint("Drop the view first, and create it again afterwards.")),
            None => Ok(()),
        }
    }

    fn change(&mut self, table: &Table, command: &AlterTableCmd) -> Result<()> {
        match (command.subtype(), command.def.as_ref().and_then(|node| node.node.as_ref())) {
            (AlterTableType::AtAddColumn, Some(NodeEnum::ColumnDef(definition))) => {
                if table.column(&definition.colname).is_ok() {
                    let exists = error!(
                        "42701",
                        "column \"{}\" of relation \"{}\" already exists",
                        definition.colname,
                        table.name
                    );
                    return self.skip::<()>(command.missing_ok, exists).map(drop);
                }
                self.add_column(table, definition)
            }
            (AlterTableType::AtDropColumn, _) => match table.column(&command.name) {
                Ok(column) => {
                    let cascade = command.behavior() == DropBehavior::DropCascade;
                    self.drop_column(table, &column.name, cascade)
                }
                Err(missing) => self.skip::<()>(command.missing_ok, missing).map(drop),
            },
            (AlterTableType::AtColumnDefault, _) => {
                self.set_default(table, &command.name, &command.def)
            }
            (AlterTableType::AtSetNotNull, _) => self.set_not_null(table, &command.name),
            (AlterTableType::AtDropNotNull, _) => {
                let name = &table.column(&command.name)?.name;
                if table.primary_key.contains(name) {
                    fail!("42P16", "column \"{name}\" is in a primary key");
                }
                self.alter_table(table, &format!("ALTER COLUMN {} DROP NOT NULL", quote_name(name)))
            }
            (AlterTableType::AtAddConstraint, Some(NodeEnum::Constraint(constraint))) => {
                self.add_rule(table, &((**constraint).clone(), None))
            }
            (AlterTableType::AtDropConstraint, _) => self.drop_constraint(table, command),
            (AlterTableType::AtSetRelOptions | AlterTableType::AtResetRelOptions, _) => Ok(()),
            _ => Err(unsupported("this form of ALTER TABLE")),
        }
    }

    /// Drops a column, and as Postgres does, the constraints and indexes that use it.
    fn drop_column(&mut self, table: &Table, name: &String, cascade: bool) -> Result<()> {
        let mut table = self.current(table)?;
        while let Some(rule) =
            constraint::rules(&table)?.iter().find(|it| it.columns.contains(name))
        {
            self.drop_rule(&table, rule)?;
            table = self.current(&table)?;
        }
        let schema = Rc::clone(&self.database.schema);
        let mut keys = schema.tables.values().flat_map(|other| &other.foreign_keys);
        if keys.any(|key| key.target.name == table.name && key.target_columns.contains(name)) {
            refuse_if(cascade, "dropping a column while a foreign key refers to it")?;
            fail!("2BP01", "cannot drop column \"{name}\" because a foreign key depends on it");
        }
        for index in &table.indexes {
            if index.columns.contains(name) || definition::mentions(&index.sql, name) {
                self.remove_index(&table, index, cascade)?;
            }
        }
        self.reshape(&table, &format!("DROP COLUMN {}", quote_name(name))).map_err(|cause| {
            let detail = cause.detail.as_deref().unwrap_or_default();
            if !cascade && detail.contains("error in view") && detail.contains("after drop column")
            {
                return error!(
                    "2BP01",
                    "cannot drop column \"{name}\" because a view depends on it"
                );
            }
            cause
        })
    }

    fn add_column(&mut self, table: &Table, definition: &ColumnDef) -> Result<()> {
        let mut rules = Vec::new();
        let column = Rc::new(table::read_column(&table.name, definition, &mut rules)?);
        let columns = table.columns.iter().chain([&column]).cloned().collect();
        let widened = Table {
            name: table.name.clone(),
            columns,
            primary_key: table.primary_key.clone(),
            indexes: table.indexes.clone(),
            ..Table::default()
        };
        let (references, others): (Vec<_>, Vec<_>) =
            rules.iter().partition(|(rule, _)| rule.contype() == ConstrType::ConstrForeign);
        let mut taken = constraint::names(table)?;
        let sql = self.translate(|translator| {
            let mut sql = translator.column_sql(&widened, &column, definition)?;
            for rule in references {
                let name = table::foreign_key_name(&widened, rule, &mut taken)?;
                let clause = translator.references_sql(&widened, rule)?;
                sql = format!("{sql} CONSTRAINT {} {clause}", quote_name(&name));
            }
            Ok(sql)
        })?;
        self.reshape(table, &format!("ADD COLUMN {sql}"))?;
        others.into_iter().try_for_each(|rule| {
            let table = self.current(table)?;
            self.add_rule(&table, rule)
        })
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
        let sql = definition::with_default(table, &column.name, &clause)
            .ok_or_else(|| unsupported("changing this column's default"))?;
        // Rows older than the column do not store it, and would take on the new default.
        let (table_name, name) = (quote_name(&table.name), quote_name(&column.name));
        self.database.run(&format!("UPDATE {table_name} SET {name} = {name}"))?;
        self.database.redefine(&table.name, &sql)
    }
}
