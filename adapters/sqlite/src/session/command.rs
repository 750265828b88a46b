//! The statements that return no rows and are not changes of rows.

use pg_query::NodeEnum;
use pg_query::protobuf::{
    ConstraintsSetStmt, PrepareStmt, VacuumStmt, VariableSetKind, VariableSetStmt,
};
use tiergate_adapters::frame::backend::Severity;

use super::Session;
use super::statement::{Command, Statement};
use crate::error::{Result, error, fail, refuse_if, undefined_table};
use crate::translate::ddl;
use crate::translate::tree::{self, each, required};

impl Session {
    /// Runs one, and gives its tag.
    pub(super) fn command(&mut self, node: &NodeEnum) -> Result<String> {
        let tag = match node {
            NodeEnum::CopyStmt(copy) => return self.copy(copy).map(|rows| format!("COPY {rows}")),
            NodeEnum::VariableSetStmt(set) => self.set(set)?,
            NodeEnum::PrepareStmt(prepare) => self.sql_prepare(prepare).map(|()| "PREPARE")?,
            NodeEnum::DeallocateStmt(deallocate) if deallocate.isall => {
                self.prepared.clear();
                "DEALLOCATE ALL"
            }
            NodeEnum::DeallocateStmt(deallocate) => {
                self.find_prepared(&deallocate.name)?;
                self.prepared.remove(&deallocate.name);
                "DEALLOCATE"
            }
            NodeEnum::DiscardStmt(discard) => {
                refuse_if(
                    discard.target() != pg_query::protobuf::DiscardMode::DiscardAll,
                    "this DISCARD",
                )?;
                self.forbid_block("DISCARD ALL")?;
                self.prepared.clear();
                let mut settings = self.database.shared.settings.lock();
                settings.reset_all();
                settings.last_key = None;
                "DISCARD ALL"
            }
            NodeEnum::ConstraintsSetStmt(set) => {
                self.set_constraints(set).map(|()| "SET CONSTRAINTS")?
            }
            NodeEnum::ClosePortalStmt(close) => self.close_cursor(&close.portalname)?,
            NodeEnum::ListenStmt(_) | NodeEnum::NotifyStmt(_) => {
                return Err(crate::error::unsupported("LISTEN or NOTIFY"));
            }
            // Nothing is ever listened for.
            NodeEnum::UnlistenStmt(_) => "UNLISTEN",
            NodeEnum::VacuumStmt(vacuum) => self.vacuum(vacuum)?,
            // The proxy holds the locks.
            NodeEnum::LockStmt(lock) => {
                if !self.in_block() {
                    fail!("25P01", "LOCK TABLE can only be used in transaction blocks");
                }
                self.touch_file()?;
                self.database.with_schema(|database| {
                    each!(lock.relations, RangeVar).try_for_each(|name| {
                        let found = database.schema.tables.contains_key(&tree::table_name(name)?);
                        if found { Ok(()) } else { Err(undefined_table(&name.relname)) }
                    })
                })?;
                "LOCK TABLE"
            }
            _ => return self.define(node),
        };
        Ok(tag.to_owned())
    }

    fn forbid_block(&self, command: &str) -> Result<()> {
        if self.in_block() {
            fail!("25001", "{command} cannot run inside a transaction block");
        }
        Ok(())
    }

    fn define(&mut self, node: &NodeEnum) -> Result<String> {
        let tag = ddl::tag(node).ok_or_else(|| tree::unsupported_node(node))?;
        if matches!(node, NodeEnum::IndexStmt(index) if index.concurrent)
            || matches!(node, NodeEnum::DropStmt(drop) if drop.concurrent)
        {
            self.forbid_block(&format!("{tag} CONCURRENTLY"))?;
        }
        self.begin_write(tag)?;
        self.transaction.changed_schema = true;
        let mut notices = Vec::new();
        let rows = ddl::run(&mut self.database, node, &mut notices);
        notices.iter().for_each(|notice| self.notify(Severity::Notice, notice));
        Ok(rows?.map_or_else(|| tag.to_owned(), |rows| format!("SELECT {rows}")))
    }

    fn set_constraints(&mut self, set: &ConstraintsSetStmt) -> Result<()> {
        refuse_if(!set.constraints.is_empty(), "SET CONSTRAINTS with names")?;
        if !self.in_block() {
            let warning = error!("25P01", "SET CONSTRAINTS can only be used in transaction blocks");
            self.notify(Severity::Warning, &warning);
        }
        if set.deferred {
            self.begin_read()?;
            self.database.with_schema(|database| {
                let mut tables = database.schema.tables.values();
                refuse_if(
                    tables.any(|table| table.sql.contains("DEFERRABLE INITIALLY IMMEDIATE")),
                    "deferring a foreign key that is not INITIALLY DEFERRED",
                )
            })?;
        }
        self.transaction.immediate = !set.deferred;
        Ok(())
    }

    fn vacuum(&mut self, vacuum: &VacuumStmt) -> Result<&'static str> {
        if vacuum.is_vacuumcmd {
            self.forbid_block("VACUUM")?;
        }
        self.begin_read()?;
        let tables = self.database.with_schema(|database| ddl::to_analyse(database, vacuum))?;
        if !tables.is_empty() && !self.database.shared.settings.lock().read_only {
            self.begin_write("ANALYZE")?;
            self.transaction.changed_schema = true;
            self.database.run("PRAGMA analysis_limit = 1000")?;
            tables
                .iter()
                .try_for_each(|table| self.database.run(&format!("ANALYZE main.{table}")))?;
        }
        Ok(if vacuum.is_vacuumcmd { "VACUUM" } else { "ANALYZE" })
    }

    fn set(&mut self, set: &VariableSetStmt) -> Result<&'static str> {
        let kind = set.kind();
        if (set.is_local || set.name == "TRANSACTION") && !self.in_block() {
            let command = if set.is_local { "SET LOCAL" } else { "SET TRANSACTION" };
            self.notify(
                Severity::Warning,
                &error!("25P01", "{command} can only be used in transaction blocks"),
            );
        }
        match (kind, set.name.as_str()) {
            (VariableSetKind::VarSetMulti, "TRANSACTION") => self.set_modes(&set.args, "")?,
            (VariableSetKind::VarSetMulti, "SESSION CHARACTERISTICS") => {
                self.set_modes(&set.args, "default_")?
            }
            (VariableSetKind::VarResetAll, _) => self.database.shared.settings.lock().reset_all(),
            (
                VariableSetKind::VarSetValue
                | VariableSetKind::VarSetDefault
                | VariableSetKind::VarReset,
                name,
            ) => {
                let words = set.args.iter().map(tree::word).collect::<Result<Vec<_>>>()?;
                let value = (!words.is_empty()).then(|| words.join(", "));
                self.database.shared.settings.lock().set(name, value.as_deref(), set.is_local)?;
            }
            _ => refuse_if(true, "this form of SET")?,
        }
        Ok(if matches!(kind, VariableSetKind::VarReset | VariableSetKind::VarResetAll) {
            "RESET"
        } else {
            "SET"
        })
    }

    fn sql_prepare(&mut self, prepare: &PrepareStmt) -> Result<()> {
        let types =
            each!(prepare.argtypes, TypeName).map(|name| match tree::builtin_name(&name.names)? {
                "unknown" => Ok(crate::value::Kind::Unknown.into()),
                _ => Ok(tree::type_of(name)?.unmodified()),
            });
        let node = tree::inner(required(&prepare.query)?)?;
        let statement =
            Statement::new(Command::Sql(node.clone()), &types.collect::<Result<Vec<_>>>()?);
        if statement.verb().is_none() {
            return Err(tree::unsupported_node(node));
        }
        let prepared = self.prepare(&statement, &[])?;
        self.keep(&prepare.name, prepared)
    }
}
