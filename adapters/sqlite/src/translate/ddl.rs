//! Runs DDL. The caller holds the write lock, so the schema changes only by what is done here.
//!
//! SQLite's DDL writes its own reserved tables, so the grant is checked by name instead.

use std::rc::Rc;
use std::sync::Arc;

use pg_query::protobuf::{
    AlterTableCmd, AlterTableStmt, AlterTableType, ConstrType, CreateTableAsStmt, DropBehavior,
    DropStmt, IndexStmt, ObjectType, RangeVar, RenameStmt, TruncateStmt, VacuumStmt, ViewStmt,
};
use pg_query::{Node, NodeEnum};
use tiergate_adapters::Reach;
use tiergate_adapters::catalog::RelationKind;

use super::select::Query;
use super::table::{self, Rule};
use super::tree::{self, each, required};
use super::{Translator, from, list};
use crate::database::Database;
use crate::database::declared::{self, Storage};
use crate::database::schema::{TYPES_MARK, Table};
use crate::error::{Result, SqlError, error, fail, refuse_if, unsupported};
use crate::value::stored::{quote_name, quote_text};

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
            None if !crate::database::schema::is_reserved(name) => {
                self.skip(lenient, error!("42P01", "{word} \"{name}\" does not exist"))
            }
            Some(table) if table.kind != kind => fail!("42809", "\"{name}\" is not a {word}"),
            table => self.database.wall.check(name, Reach::Write).map(|()| table),
        }
    }

    fn table(&mut self, name: &Option<RangeVar>, lenient: bool) -> Result<Option<Rc<Table>>> {
        self.existing(&tree::table_name(required(name)?)?, RelationKind::Table, lenient)
    }

    fn create_as(&mut self, create: &CreateTableAsStmt) -> Result<Option<u64>> {
        let into = required(&create.into)?;
        let Some(name) = self.free_name(required(&into.rel)?, create.if_not_exists)? else {
            return Ok(None);
        };
        self.database.wall.check_unlabelled(&name, "CREATE TABLE AS")?;
        let (query, passes) = self.translate(|translator| {
            Ok((
                translator.named_query(&create.query, &into.col_names)?,
                Arc::new(translator.passes()?),
            ))
        })?;
        let columns =
            list(query.outputs.iter().map(|field| table::column_head(&field.name, field.value.of)));
        self.database.run(&format!("CREATE TABLE {} ({columns})", quote_name(&name)))?;
        if into.skip_data {
            return Ok(None);
        }
        let fill = format!("INSERT INTO {} {}", quote_name(&name), query.render_arm(false)?);
        self.database
            .with_schema(|database| database.step(&mut database.compile(&fill, true, &passes)?))?;
        Ok(Some(self.database.changes()))
    }

    fn create_view(&mut self, view: &ViewStmt) -> Result<()> {
        refuse_if(!view.options.is_empty() || view.with_check_option > 1, "a view with options")?;
        let name = tree::table_name(required(&view.view)?)?;
        self.database.wall.check(&name, Reach::Write)?;
        self.translate(|translator| {
            let sql = translator.named_query(&view.query, &view.aliases)?.render_nested();
            if translator.guarding.sources > 0 {
                translator.check_not_declassified(&name)?;
            }
            translator.database.compile(&sql, false, &Arc::new(translator.passes()?))
        })?;
        let mut query = self.translate(|translator| {
            translator.guarding.deferred = true;
            translator.named_query(&view.query, &view.aliases)
        })?;
        if let Some(old) = self
            .database
            .schema
            .tables
            .get(&name)
            .filter(|old| view.replace && old.kind == RelationKind::View)
        {
            let kept = old
                .columns
                .iter()
                .zip(&query.outputs)
                .filter(|(old, new)| old.shown == new.name && old.of == new.value.of);
            if kept.count() < old.columns.len() {
                fail!("42P16", "cannot drop, rename or retype the columns of view \"{name}\"");
            }
            self.database.run(&format!("DROP VIEW {}", quote_name(&name)))?;
        }
        self.unused(name.clone(), false)?;
        for field in query.outputs.iter_mut().filter(|field| {
            field.value.column().is_some_and(|column| column.storage != Storage::Normal)
        }) {
            field.value = field.value.checked();
        }
        let names = list(query.outputs.iter().map(|field| quote_name(&field.name)));
        let types: Vec<_> =
            query.outputs.iter().map(|field| declared::declare(field.value.of)).collect();
        let sql = query.render_nested();
        self.database.run(&format!(
            "CREATE VIEW {} ({names}) {TYPES_MARK}{}*/ AS {sql}",
            quote_name(&name),
            types.join(" ")
        ))
    }

    fn create_index(&mut self, index: &IndexStmt) -> Result<()> {
        refuse_if(
            index.nulls_not_distinct || !["btree", "hash"].contains(&index.access_method.as_str()),
            "this kind of index",
        )?;
        let Some(table) = self.table(&index.relation, false)? else { return Ok(()) };
        let computes = each!(index.index_params, IndexElem).any(|term| term.expr.is_some());
        if index.unique || computes || index.where_clause.is_some() {
            self.database.wall.check_unlabelled(&table.name, "building this index")?;
        }
        let mut name = index.idxname.to_ascii_lowercase();
        if name.is_empty() {
            let terms = each!(index.index_params, IndexElem).map(|term| {
                term.expr.as_deref().map_or_else(|| term.name.clone(), tree::column_name)
            });
            let stem = format!(
                "{}_{}_idx",
                table.name,
                terms.collect::<Vec<_>>().join("_").replace("?column?", "expr")
            )
            .to_ascii_lowercase();
            let mut candidates = std::iter::once(stem.clone())
                .chain((1_u32..).map(|number| format!("{stem}{number}")));
            name = candidates
                .find(|name| !self.database.schema.has_name(name))
                .unwrap_or(stem.clone());
        }
        self.database.wall.check(&name, Reach::None)?;
        let Some(name) = self.unused(name, index.if_not_exists)? else { return Ok(()) };
        self.apply(|translator| {
            let definition = translator.index_definition(
                &table,
                &index.index_params,
                &index.where_clause,
                index.unique,
            )?;
            let unique = if index.unique { "UNIQUE " } else { "" };
            Ok(vec![format!(
                "CREATE {unique}INDEX {} ON {} {definition}",
                quote_name(&name),
                quote_name(&table.name)
            )])
        })
    }

    fn drop(&mut self, drop: &DropStmt) -> Result<()> {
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

    fn drop_index(&mut self, name: &str, lenient: bool) -> Result<()> {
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

    fn truncate(&mut self, truncate: &TruncateStmt) -> Result<()> {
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

    fn rename(&mut self, rename: &RenameStmt) -> Result<()> {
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

    fn alter(&mut self, alter: &AlterTableStmt) -> Result<()> {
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
                // Foreign keys and serial keys keep no names, so a miss may be one of those.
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

    fn add_rule(&mut self, table: &Table, rule: &Rule) -> Result<Vec<String>> {
        let primary = match rule.0.contype() {
            ConstrType::ConstrCheck => {
                return self.translate(|translator| {
                    Ok(vec![format!("ADD {}", translator.check_sql(table, rule)?)])
                });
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

impl Translator<'_> {
    /// A query whose outputs become the columns of a table or view.
    fn named_query(&mut self, node: &Option<Box<Node>>, names: &[Node]) -> Result<Query> {
        self.in_schema = true;
        let mut query = self.select(tree::select(node)?)?;
        self.settle_outputs(&mut query.outputs)?;
        from::rename(&mut query.outputs, names)?;
        for (index, field) in query.outputs.iter().enumerate() {
            if query.outputs[..index]
                .iter()
                .any(|other| other.name.eq_ignore_ascii_case(&field.name))
            {
                fail!("42701", "column \"{}\" specified more than once", field.name);
            }
        }
        Ok(query)
    }
}
