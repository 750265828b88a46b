//! Runs DDL. The caller holds the write lock, so the schema changes only by what is done here.
//!
//! SQLite's DDL writes its own reserved tables, so the grant is checked by name instead.

mod alter;
mod constraint;
mod create;
mod remove;

use std::rc::Rc;

use pg_query::NodeEnum;
use pg_query::protobuf::{ObjectType, RangeVar, VacuumStmt};
use tiergate_adapters::Reach;
use tiergate_adapters::catalog::RelationKind;

use super::Translator;
use super::tree::{self, each, required};
use crate::database::Database;
use crate::database::schema::Table;
use crate::error::{Result, SqlError, error, fail};
use crate::value::stored::quote_name;

/// The command tag, if this is DDL that [`run`] knows.
pub fn tag(node: &NodeEnum) -> Option<&'static str> {
    Some(match node {
        NodeEnum::CreateStmt(_) => "CREATE TABLE",
        NodeEnum::CreateTableAsStmt(create) if create.objtype() == ObjectType::ObjectTable => {
            "CREATE TABLE AS"
        }
        NodeEnum::IndexStmt(_) => "CREATE INDEX",
        NodeEnum::ViewStmt(_) => "CREATE VIEW",
        NodeEnum::AlterTableStmt(_) | NodeEnum::RenameStmt(_) => "ALTER TABLE",
        NodeEnum::TruncateStmt(_) => "TRUNCATE TABLE",
        NodeEnum::DropStmt(drop) => match drop.remove_type() {
            ObjectType::ObjectTable => "DROP TABLE",
            ObjectType::ObjectView => "DROP VIEW",
            ObjectType::ObjectIndex => "DROP INDEX",
            _ => return None,
        },
        _ => return None,
    })
}

/// Gives the number of rows that CREATE TABLE AS stored.
pub fn run(
    database: &mut Database,
    node: &NodeEnum,
    notices: &mut Vec<SqlError>,
) -> Result<Option<u64>> {
    let mut ddl = Ddl { database, notices };
    match node {
        NodeEnum::CreateStmt(create) => {
            if let Some(name) = ddl.free_name(required(&create.relation)?, create.if_not_exists)? {
                ddl.apply(|translator| translator.create_table(&name, create))?;
            }
        }
        NodeEnum::CreateTableAsStmt(create) => return ddl.create_as(create),
        NodeEnum::IndexStmt(index) => ddl.create_index(index)?,
        NodeEnum::ViewStmt(view) => ddl.create_view(view)?,
        NodeEnum::AlterTableStmt(alter) => ddl.alter(alter)?,
        NodeEnum::RenameStmt(rename) => ddl.rename(rename)?,
        NodeEnum::TruncateStmt(truncate) => ddl.truncate(truncate)?,
        NodeEnum::DropStmt(drop) => ddl.drop(drop)?,
        other => return Err(tree::unsupported_node(other)),
    }
    Ok(None)
}

/// The tables of a VACUUM or ANALYZE that the grant lets it change. SQLite reuses free space by
/// itself, so only the statistics need work.
pub fn to_analyse(database: &Database, vacuum: &VacuumStmt) -> Result<Vec<String>> {
    let translator = Translator::new(database, &[]);
    let named = each!(vacuum.rels, VacuumRelation)
        .map(|entry| translator.table(required(&entry.relation)?, Reach::Read));
    let mut tables = named.collect::<Result<Vec<_>>>()?;
    if tables.is_empty() {
        tables.extend(database.schema.tables.values().cloned());
    }
    let wanted = !vacuum.is_vacuumcmd
        || each!(vacuum.options, DefElem).any(|option| option.defname == "analyze");
    tables.retain(|table| {
        wanted
            && table.kind == RelationKind::Table
            && database.wall.check(&table.name, Reach::Write).is_ok()
            && !database.wall.has_row_labels(&table.name)
    });
    Ok(tables.iter().map(|table| quote_name(&table.name)).collect())
}

struct Ddl<'a> {
    database: &'a mut Database,
    notices: &'a mut Vec<SqlError>,
}

impl Ddl<'_> {
    fn translate<T>(&mut self, work: impl FnOnce(&mut Translator<'_>) -> Result<T>) -> Result<T> {
        self.database.with_schema(|database| work(&mut Translator::new(database, &[])))
    }

    /// Runs the statements that `work` writes.
    fn apply(
        &mut self,
        work: impl FnOnce(&mut Translator<'_>) -> Result<Vec<String>>,
    ) -> Result<()> {
        self.translate(work)?.iter().try_for_each(|sql| self.database.run(sql))
    }

    /// Fails with `error`, or under IF EXISTS or IF NOT EXISTS turns it into a notice.
    fn skip<T>(&mut self, lenient: bool, mut error: SqlError) -> Result<Option<T>> {
        if !lenient {
            return Err(error);
        }
        if error.message.ends_with("does not exist") {
            error.state = crate::error::SqlState::new(b"00000");
        }
        error.message += ", skipping";
        self.notices.push(error);
        Ok(None)
    }

    /// The name for a new table or view, or `None` if it is to be skipped.
    fn free_name(&mut self, name: &RangeVar, lenient: bool) -> Result<Option<String>> {
        let name = tree::table_name(name)?;
        self.database.wall.check(&name, Reach::Write)?;
        self.unused(name, lenient)
    }

    fn unused(&mut self, name: String, lenient: bool) -> Result<Option<String>> {
        if self.database.with_schema(|database| Ok(database.schema.has_name(&name)))? {
            return self.skip(lenient, error!("42P07", "relation \"{name}\" already exists"));
        }
        Ok(Some(name))
    }

    /// A table or view to change, or `None` if it is to be skipped.
    fn existing(
        &mut self,
        name: &str,
        kind: RelationKind,
        lenient: bool,
    ) -> Result<Option<Rc<Table>>> {
        let word = if kind == RelationKind::View { "view" } else { "table" };
        match self.database.with_schema(|database| Ok(database.schema.tables.get(name).cloned()))? {
            None if self.database.schema.has_name(name) => {
                fail!("42809", "\"{name}\" is not a {word}")
            }
            None if !crate::database::schema::is_reserved(name) => {
                self.skip(lenient, error!("42P01", "{word} \"{name}\" does not exist"))
            }
            Some(table) if table.kind != kind => fail!("42809", "\"{name}\" is not a {word}"),
            table => self.database.wall.check(name, Reach::Write).map(|()| table),
        }
    }

    /// The views that SQLite can run, other than those named by `except`.
    fn working_views(&mut self, except: impl Fn(&str) -> bool) -> Result<Vec<Rc<Table>>> {
        self.database.with_schema(|database| {
            let views = database.schema.tables.values().filter(|view| {
                view.kind == RelationKind::View
                    && !except(&view.name)
                    && database
                        .compile_own(&format!("SELECT * FROM {}", quote_name(&view.name)))
                        .is_ok()
            });
            Ok(views.cloned().collect())
        })
    }

    /// The first of `views` that no longer runs, or whose columns have changed.
    fn disturbed(&mut self, views: &[Rc<Table>]) -> Result<Option<Rc<Table>>> {
        let now = self.working_views(|name| views.iter().all(|view| view.name != name))?;
        let names =
            |view: &Table| view.columns.iter().map(|it| it.name.clone()).collect::<Vec<_>>();
        let kept =
            |old: &Table| now.iter().any(|new| new.name == old.name && names(new) == names(old));
        Ok(views.iter().find(|old| !kept(old)).cloned())
    }

    fn table(&mut self, name: &Option<RangeVar>, lenient: bool) -> Result<Option<Rc<Table>>> {
        self.existing(&tree::table_name(required(name)?)?, RelationKind::Table, lenient)
    }
}
