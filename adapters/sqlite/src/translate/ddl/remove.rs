//! DROP and TRUNCATE.

use std::rc::Rc;
use std::sync::Arc;

use pg_query::protobuf::{DropBehavior, DropStmt, ObjectType, TruncateStmt};
use tiergate_adapters::Reach;
use tiergate_adapters::catalog::RelationKind;

use super::Ddl;
use crate::database::schema::Table;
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
        for object in &drop.objects {
            let path = tree::strings(tree::items(object));
            refuse_if(path.len() > 2, "a table name that includes a database")?;
            let name = tree::folded_name(
                path.iter().nth_back(1).unwrap_or(&""),
                path.last().unwrap_or(&""),
            )?;
            match drop.remove_type() {
                ObjectType::ObjectIndex => self.drop_index(&name, drop.missing_ok)?,
                _ if doomed.iter().any(|table| table.name == name) => {}
                ObjectType::ObjectView => {
                    doomed.extend(self.existing(&name, RelationKind::View, drop.missing_ok)?)
                }
                _ => doomed.extend(self.existing(&name, RelationKind::Table, drop.missing_ok)?),
            }
        }
        let cascade = drop.behavior() == DropBehavior::DropCascade;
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
        for view in schema.tables.values().filter(|table| table.kind == RelationKind::View) {
            let reads = self.database.view_reads(view).unwrap_or_default();
            if let Some(name) = reads
                .iter()
                .find(|name| listed(&doomed, name))
                .filter(|_| !listed(&doomed, &view.name))
            {
                if !cascade {
                    return Err(depended(name, &view.name));
                }
                self.database.wall.check(&view.name, Reach::Write)?;
                doomed.push(Rc::clone(view));
            }
        }
        referrers_first(doomed).iter().try_for_each(|table| {
            let word = if table.kind == RelationKind::View { "VIEW" } else { "TABLE" };
            self.database.run(&format!("DROP {word} {}", quote_name(&table.name)))
        })
    }

    pub(super) fn drop_index(&mut self, name: &str, lenient: bool) -> Result<()> {
        let schema = self.database.with_schema(|database| Ok(Rc::clone(&database.schema)))?;
        let Some((table, index)) = schema.index(name) else {
            return self
                .skip::<()>(lenient, error!("42704", "index \"{name}\" does not exist"))
                .map(drop);
        };
        self.database.wall.check(&table.name, Reach::Write)?;
        refuse_if(index.automatic, "dropping a key that is part of a table's definition")?;
        let needed = |other: &Rc<Table>| {
            other
                .foreign_keys
                .iter()
                .any(|key| key.target.name == table.name && key.target_columns == index.columns)
        };
        if index.unique && schema.tables.values().any(needed) {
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
        for table in referrers_first(tables) {
            self.database.step(&mut self.database.compile(
                &format!("DELETE FROM {}", quote_name(&table.name)),
                true,
                &Arc::default(),
            )?)?;
            if truncate.restart_seqs && schema.pages.values().any(|name| name == "sqlite_sequence")
            {
                self.database.run(&format!(
                    "DELETE FROM sqlite_sequence WHERE lower(name) = {}",
                    quote_text(&table.name)
                ))?;
            }
        }
        Ok(())
    }
}
