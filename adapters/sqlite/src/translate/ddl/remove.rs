//! DROP and TRUNCATE.

use std::rc::Rc;
use std::sync::Arc;

use pg_query::protobuf::{DropBehavior, DropStmt, ObjectType, TruncateStmt};
use tiergate_adapters::Reach;
use tiergate_adapters::catalog::RelationKind;

use super::Ddl;
use crate::database::schema::{Index, Table};
use crate::database::{Database, definition};
use crate::error::{Result, SqlError, error, fail, refuse_if};
use crate::translate::tree::{self, each};
use crate::value::stored::{quote_name, quote_text};

/// Orders tables so that each comes before those that it refers to, where there is no cycle.
fn referrers_first(mut tables: Vec<Rc<Table>>) -> Vec<Rc<Table>> {
    let mut ordered = Vec::new();
    while !tables.is_empty() {
        let referred = |table: &Rc<Table>| {
            tables.iter().any(|other| {
                other.name != table.name
                    && other.foreign_keys.iter().any(|key| key.target.name == table.name)
            })
        };
        ordered.push(tables.remove(tables.iter().position(|table| !referred(table)).unwrap_or(0)));
    }
    ordered
}

impl Ddl<'_> {
    pub(super) fn drop(&mut self, drop: &DropStmt) -> Result<()> {
        let mut doomed: Vec<Rc<Table>> = Vec::new();
        let cascade = drop.behavior() == DropBehavior::DropCascade;
        for object in &drop.objects {
            let path = tree::strings(tree::items(object));
            refuse_if(path.len() > 2, "a table name that includes a database")?;
            let name = tree::folded_name(
                path.iter().nth_back(1).unwrap_or(&""),
                path.last().unwrap_or(&""),
            )?;
            match drop.remove_type() {
                ObjectType::ObjectIndex => self.drop_index(&name, drop.missing_ok, cascade)?,
                _ if doomed.iter().any(|table| table.name == name) => {}
                ObjectType::ObjectView => {
                    doomed.extend(self.existing(&name, RelationKind::View, drop.missing_ok)?)
                }
                _ => doomed.extend(self.existing(&name, RelationKind::Table, drop.missing_ok)?),
            }
        }
        if doomed.is_empty() {
            return Ok(());
        }
        let schema = Rc::clone(&self.database.schema);
        let listed =
            |doomed: &[Rc<Table>], name: &str| doomed.iter().any(|table| table.name == name);
        let depended = |name: &str, other: &str| {
            error!("2BP01", "cannot drop \"{name}\" because \"{other}\" depends on it")
        };
        // SQLite would first delete the rows, and so cascade into the tables that refer to them.
        for table in &doomed {
            self.database.wall.check_unlabelled(&table.name, "DROP")?;
            if let Some(other) =
                schema.referrers(&table.name).find(|other| !listed(&doomed, &other.name))
            {
                refuse_if(cascade, "dropping a table while another keeps a foreign key to it")?;
                return Err(depended(&table.name, &other.name));
            }
        }
        let mut views = self.working_views(|name| listed(&doomed, name))?;
        let first = doomed[0].name.clone();
        self.empty(doomed, |database, table| {
            let word = if table.kind == RelationKind::View { "VIEW" } else { "TABLE" };
            database.run(&format!("DROP {word} {}", quote_name(&table.name)))
        })?;
        // SQLite keeps no dependencies, so a view shows that it had one by no longer running.
        while let Some(view) = self.disturbed(&views)? {
            if !cascade {
                return Err(depended(&first, &view.name));
            }
            self.database.wall.check(&view.name, Reach::Write)?;
            self.database.run(&format!("DROP VIEW {}", quote_name(&view.name)))?;
            views.retain(|other| other.name != view.name);
        }
        Ok(())
    }

    /// Runs `work`, which takes away all of a table's rows, on tables that no other refers to.
    fn empty(
        &self,
        tables: Vec<Rc<Table>>,
        work: impl Fn(&Database, &Table) -> Result<()>,
    ) -> Result<()> {
        let tables = referrers_first(tables);
        let circular = tables.iter().enumerate().find(|(at, table)| {
            let mut keys = table.foreign_keys.iter();
            keys.any(|key| tables[..=*at].iter().any(|earlier| earlier.name == key.target.name))
        });
        let run = || tables.iter().try_for_each(|table| work(self.database, table));
        let Some((_, table)) = circular else { return run() };
        // Keys in a circle hold again only at the end. Ending the deferral forgets every violation.
        self.require_no_pending(table)?;
        self.database.run("PRAGMA defer_foreign_keys = ON")?;
        let done = run();
        done.and(self.database.run("PRAGMA defer_foreign_keys = OFF"))
    }

    fn drop_index(&mut self, name: &str, lenient: bool, cascade: bool) -> Result<()> {
        let schema = self.database.with_schema(|database| Ok(Rc::clone(&database.schema)))?;
        match schema.index(name) {
            Some((table, index)) if !index.constraint => self.remove_index(table, index, cascade),
            _ if schema.tables.contains_key(name) => fail!("42809", "\"{name}\" is not an index"),
            _ if schema.has_name(name) => {
                fail!("2BP01", "cannot drop index \"{name}\" because a constraint requires it")
            }
            _ => self
                .skip::<()>(lenient, error!("42704", "index \"{name}\" does not exist"))
                .map(drop),
        }
    }

    pub(super) fn remove_index(
        &mut self,
        table: &Table,
        index: &Index,
        cascade: bool,
    ) -> Result<()> {
        let name = &index.name;
        self.database.wall.check(&table.name, Reach::Write)?;
        refuse_if(index.automatic, "dropping a key that is part of a table's definition")?;
        let mut keys = self.database.schema.tables.values().flat_map(|other| &other.foreign_keys);
        let needed = keys.any(|key| {
            let wanted = &key.target_columns;
            let mut others = table.indexes.iter().filter(|other| other.name != *name);
            key.target.name == table.name
                && index.is_key(wanted)
                && (index.primary
                    || *wanted != table.primary_key && !others.any(|other| other.is_key(wanted)))
        });
        if needed {
            refuse_if(cascade, "dropping a key while a foreign key refers to it")?;
            fail!("2BP01", "cannot drop index \"{name}\" because a foreign key depends on it");
        }
        self.database.run(&format!("DROP INDEX {}", quote_name(name)))
    }

    pub(super) fn truncate(&mut self, truncate: &TruncateStmt) -> Result<()> {
        let mut tables = Vec::new();
        for name in each!(truncate.relations, RangeVar) {
            tables.extend(self.existing(&tree::table_name(name)?, RelationKind::Table, false)?);
        }
        let schema = Rc::clone(&self.database.schema);
        let unlisted = |tables: &[Rc<Table>]| {
            let mut referrers = tables.iter().flat_map(|table| schema.referrers(&table.name));
            referrers.find(|other| tables.iter().all(|table| table.name != other.name)).cloned()
        };
        while let Some(other) = unlisted(&tables) {
            if truncate.behavior() != DropBehavior::DropCascade {
                return Err(SqlError::unsupported(
                    "cannot truncate a table referenced in a foreign key constraint",
                )
                .with_hint(format!(
                    "Truncate table \"{}\" at the same time, or use TRUNCATE ... CASCADE.",
                    other.name
                )));
            }
            tables.push(other);
        }
        // Postgres runs no row triggers, and to skip them could leave a full-text index stale.
        let mut triggers = tables.iter().flat_map(|table| &table.triggers);
        refuse_if(
            triggers.any(|sql| definition::fires_on_delete(sql)),
            "TRUNCATE of a table with a DELETE trigger",
        )?;
        let restart =
            truncate.restart_seqs && schema.pages.values().any(|name| name == "sqlite_sequence");
        self.empty(tables, |database, table| {
            let delete = format!("DELETE FROM {}", quote_name(&table.name));
            database.step(&mut database.compile(&delete, true, &Arc::default())?)?;
            if restart {
                database.run(&format!(
                    "DELETE FROM sqlite_sequence WHERE lower(name) = {}",
                    quote_text(&table.name)
                ))?;
            }
            Ok(())
        })
    }
}
