//! CREATE TABLE AS, CREATE VIEW and CREATE INDEX.

use std::sync::Arc;

use pg_query::Node;
use pg_query::protobuf::{CreateTableAsStmt, IndexStmt, ViewStmt};
use tiergate_adapters::Reach;
use tiergate_adapters::catalog::RelationKind;

use super::Ddl;
use crate::database::declared::{self, Storage};
use crate::database::schema::TYPES_MARK;
use crate::error::{Result, fail, refuse_if};
use crate::translate::select::Query;
use crate::translate::tree::{self, each, required};
use crate::translate::{Translator, from, list, table};
use crate::value::stored::quote_name;

impl Ddl<'_> {
    pub(super) fn create_as(&mut self, create: &CreateTableAsStmt) -> Result<Option<u64>> {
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

    pub(super) fn create_view(&mut self, view: &ViewStmt) -> Result<()> {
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

    pub(super) fn create_index(&mut self, index: &IndexStmt) -> Result<()> {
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
