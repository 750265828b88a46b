//! DDL on what has a label: tables, views, sequences, their indexes and constraints, and schemas.

use pg_query::protobuf::{self as tree, ObjectType};
use pg_query::{Node, NodeEnum};
use tiergate_config::Method;

use super::{Walk, kind, kinds, options, words, written};
use crate::names::{TEMPORARY, Written};
use crate::outline::{Creation, IfMissing, Touch};

impl<'t> Walk<'t> {
    pub(super) fn define(&mut self, node: &'t NodeEnum) {
        use NodeEnum as N;
        match node {
            N::CreateStmt(create) => self.create_table(create),
            N::CreateTableAsStmt(create) => {
                let tree::CreateTableAsStmt {
                    query,
                    into,
                    objtype: _,
                    is_select_into: _,
                    if_not_exists: _,
                } = &**create;
                self.outline.materializes = create.objtype() == ObjectType::ObjectMatview;
                self.create_from_query(into.as_deref());
                match kind(query) {
                    Some(N::ExecuteStmt(_)) => self.create_from_execute(),
                    _ => self.whole_query(query),
                }
            }
            N::ViewStmt(create) => {
                let tree::ViewStmt {
                    view,
                    aliases: _,
                    query,
                    replace,
                    options: _,
                    with_check_option: _,
                } = &**create;
                self.create(view, *replace);
                self.maybe(query);
            }
            N::IndexStmt(index) => self.create_index(index),
            N::CreateSeqStmt(tree::CreateSeqStmt {
                sequence,
                options,
                owner_id: _,
                for_identity: _,
                if_not_exists: _,
            }) => {
                self.create(sequence, false);
                self.sequence_options(options);
            }
            N::AlterSeqStmt(tree::AlterSeqStmt {
                sequence,
                options,
                for_identity: _,
                missing_ok,
            }) => {
                self.alter(
                    sequence,
                    Touch::Alter,
                    if_missing(*missing_ok, ObjectType::ObjectSequence),
                );
                self.sequence_options(options);
            }
            N::AlterTableStmt(alter) => self.alter_table(alter),
            N::RenameStmt(rename) => self.rename(rename),
            N::AlterObjectSchemaStmt(alter) => {
                let tree::AlterObjectSchemaStmt {
                    object_type: _,
                    relation,
                    object: _,
                    newschema,
                    missing_ok,
                } = &**alter;
                let object = alter.object_type();
                let Some(table) = relation.as_ref().filter(|_| is_relation(object)) else {
                    return self.unlabelled("ALTER", object);
                };
                let renames = self.alter(relation, Touch::Alter, if_missing(*missing_ok, object));
                let name = Written { schema: Some(newschema.clone()), name: table.relname.clone() };
                self.outline.creations.push(Creation { name, renames, replaces: false });
            }
            N::DropStmt(statement) => self.drop_objects(statement),
            N::CommentStmt(comment) => {
                let tree::CommentStmt { objtype: _, object, comment: _ } = &**comment;
                match object.as_deref().and_then(|name| relation_of(comment.objtype(), name)) {
                    Some(name) => drop(self.add(name, Touch::Alter, Method::Alter)),
                    None => self.unlabelled("COMMENT ON", comment.objtype()),
                }
            }
            N::CreateSchemaStmt(tree::CreateSchemaStmt {
                schemaname,
                authrole,
                schema_elts,
                if_not_exists: _,
            }) => {
                if authrole.is_some() || !schema_elts.is_empty() {
                    return self.unknown("CREATE SCHEMA with an owner or contents");
                }
                self.outline.schemas.push((schemaname.clone(), Method::Create.into()));
            }
            _ => self.define_other(node),
        }
    }

    fn create(&mut self, relation: &Option<tree::RangeVar>, replaces: bool) {
        let Some(relation) = relation else { return self.unknown("a relation with no name") };
        let mut name = written(relation);
        if relation.relpersistence == "t" {
            name.schema.get_or_insert_with(|| TEMPORARY.into());
        }
        self.outline.defines = true;
        self.outline.creations.push(Creation { name, renames: None, replaces });
    }

    pub(super) fn alter(
        &mut self,
        relation: &Option<tree::RangeVar>,
        touch: Touch,
        if_missing: IfMissing,
    ) -> Option<usize> {
        let index = self.add(written(relation.as_ref()?), touch, Method::Alter);
        self.outline.tables[index].if_missing = if_missing;
        Some(index)
    }

    /// SELECT INTO, CREATE TABLE AS, or a materialized view.
    pub(super) fn create_from_query(&mut self, into: Option<&'t tree::IntoClause>) {
        let Some(tree::IntoClause {
            rel,
            col_names: _,
            access_method,
            options: _,
            on_commit: _,
            table_space_name: _,
            view_query: _,
            skip_data: _,
        }) = into
        else {
            return;
        };
        self.create(rel, false);
        self.access_method(access_method);
    }

    fn access_method(&mut self, name: &str) {
        if !["", "heap"].contains(&name) {
            self.unknown(format!("access method \"{name}\""));
        }
    }

    fn create_table(&mut self, create: &'t tree::CreateStmt) {
        let tree::CreateStmt {
            relation,
            table_elts,
            inh_relations,
            partbound,
            partspec,
            of_typename,
            constraints,
            nnconstraints,
            options: _,
            oncommit: _,
            tablespacename: _,
            access_method,
            if_not_exists: _,
        } = create;
        self.create(relation, false);
        self.access_method(access_method);
        self.type_name(of_typename.as_ref());
        // A new partition takes its parent's foreign keys, and rows of the default one are checked.
        self.tables(inh_relations, Touch::AlterKeys, Method::Alter);
        self.bound(partbound);
        for list in [table_elts, constraints, nnconstraints] {
            kinds(list).for_each(|element| self.element(element));
        }
        if let Some(tree::PartitionSpec { strategy: _, part_params, location: _ }) = partspec {
            kinds(part_params).for_each(|element| self.element(element));
        }
    }

    /// A part of CREATE TABLE, or what a command of ALTER TABLE is given.
    pub(super) fn element(&mut self, element: &'t NodeEnum) {
        use NodeEnum as N;
        match element {
            N::Constraint(constraint) => self.constraint(constraint),
            N::TableLikeClause(tree::TableLikeClause { relation, options: _, relation_oid: _ }) => {
                if let Some(table) = relation {
                    self.table(table, Touch::Inspect, Method::Select);
                }
            }
            N::PartitionElem(element) => {
                let tree::PartitionElem { name: _, expr, collation: _, opclass: _, location: _ } =
                    &**element;
                self.maybe(expr);
            }
            N::PartitionCmd(tree::PartitionCmd { name, bound, concurrent }) => {
                self.outline.outside_transaction |= concurrent;
                self.alter(name, Touch::Rewrite, IfMissing::Fail);
                self.alter(name, Touch::AlterKeys, IfMissing::Fail);
                self.bound(bound);
            }
            N::RangeVar(parent) => drop(self.table(parent, Touch::Alter, Method::Alter)),
            other => self.expression(other),
        }
    }

    fn bound(&mut self, bound: &'t Option<tree::PartitionBoundSpec>) {
        let Some(tree::PartitionBoundSpec {
            strategy: _,
            is_default: _,
            modulus: _,
            remainder: _,
            listdatums,
            lowerdatums,
            upperdatums,
            location: _,
        }) = bound
        else {
            return;
        };
        [listdatums, lowerdatums, upperdatums].into_iter().for_each(|values| self.all(values));
    }

    pub(super) fn column_definition(&mut self, column: &'t tree::ColumnDef) {
        let tree::ColumnDef {
            colname: _,
            type_name,
            compression: _,
            inhcount: _,
            is_local: _,
            is_not_null: _,
            is_from_type: _,
            storage: _,
            storage_name: _,
            raw_default,
            cooked_default,
            identity: _,
            identity_sequence: _,
            generated: _,
            coll_clause: _,
            coll_oid: _,
            constraints,
            fdwoptions: _,
            location: _,
        } = column;
        self.type_name(type_name.as_ref());
        self.maybe(raw_default);
        self.maybe(cooked_default);
        kinds(constraints).for_each(|constraint| self.element(constraint));
    }

    fn constraint(&mut self, constraint: &'t tree::Constraint) {
        let tree::Constraint {
            contype: _,
            conname: _,
            deferrable: _,
            initdeferred: _,
            is_enforced: _,
            skip_validation: _,
            initially_valid: _,
            is_no_inherit: _,
            raw_expr,
            cooked_expr: _,
            generated_when: _,
            generated_kind: _,
            nulls_not_distinct: _,
            keys: _,
            without_overlaps: _,
            including: _,
            exclusions,
            options,
            indexname: _,
            indexspace: _,
            reset_default_tblspc: _,
            access_method: _,
            where_clause,
            pktable,
            fk_attrs: _,
            pk_attrs: _,
            fk_with_period: _,
            pk_with_period: _,
            fk_matchtype: _,
            fk_upd_action: _,
            fk_del_action: _,
            fk_del_set_cols: _,
            old_conpfeqop: _,
            old_pktable_oid: _,
            location: _,
        } = constraint;
        self.maybe(raw_expr);
        self.maybe(where_clause);
        self.sequence_options(options);
        // Each exclusion is an index element and the name of an operator.
        for exclusion in kinds(exclusions) {
            if let NodeEnum::List(pair) = exclusion
                && let Some(NodeEnum::List(operator)) = kinds(&pair.items).last()
            {
                self.operator(super::dotted(&operator.items), [false; 2]);
            }
            self.expression(exclusion);
        }
        if let Some(target) = pktable {
            // A foreign key puts triggers on its target, whose deletes then depend on this table.
            let index = self.add(written(target), Touch::Alter, Method::Select);
            let is_new = |new: &Creation| {
                let schema = new.name.schema.as_deref();
                new.name.name == target.relname
                    && (target.schemaname.is_empty()
                        || schema.is_none_or(|s| s == target.schemaname))
            };
            if self.outline.creations.iter().any(is_new) {
                self.outline.tables[index].if_missing = IfMissing::CheckName;
            }
        }
    }

    fn create_index(&mut self, index: &'t tree::IndexStmt) {
        let tree::IndexStmt {
            idxname: _,
            relation,
            access_method: _,
            table_space: _,
            index_params,
            index_including_params,
            options: _,
            where_clause,
            exclude_op_names: _,
            idxcomment: _,
            index_oid: _,
            old_number: _,
            old_create_subid: _,
            old_first_relfilelocator_subid: _,
            unique: _,
            nulls_not_distinct: _,
            primary: _,
            isconstraint: _,
            iswithoutoverlaps: _,
            deferrable: _,
            initdeferred: _,
            transformed: _,
            concurrent,
            if_not_exists: _,
            reset_default_tblspc: _,
        } = index;
        self.outline.outside_transaction = *concurrent;
        self.alter(relation, Touch::Alter, IfMissing::Fail);
        self.all(index_params);
        self.all(index_including_params);
        self.maybe(where_clause);
    }

    /// A sequence takes the label of its owner, so a change of owner could relabel it.
    pub(super) fn sequence_options(&mut self, all: &'t [Node]) {
        for option in options(all).filter(|option| option.defname == "owned_by") {
            let column = option.arg.as_deref();
            match column.and_then(|column| relation_of(ObjectType::ObjectColumn, column)) {
                Some(owner) => drop(self.add(owner, Touch::Alter, Method::Alter)),
                None if self.outline.creations.is_empty() => self.unknown("OWNED BY NONE"),
                None => {}
            }
        }
    }
}

pub(super) fn is_relation(object: ObjectType) -> bool {
    use ObjectType as O;
    matches!(
        object,
        O::ObjectTable | O::ObjectView | O::ObjectMatview | O::ObjectSequence | O::ObjectIndex
    )
}

pub(super) fn if_missing(missing_ok: bool, object: ObjectType) -> IfMissing {
    match (missing_ok, object) {
        (false, _) => IfMissing::Fail,
        (true, ObjectType::ObjectIndex) => IfMissing::Skip,
        (true, _) => IfMissing::CheckName,
    }
}

/// The relation that a dotted name is, or whose column or constraint it is.
pub(super) fn relation_of(object: ObjectType, name: &Node) -> Option<Written> {
    let NodeEnum::List(list) = name.node.as_ref()? else { return None };
    let mut parts = words(&list.items);
    if matches!(object, ObjectType::ObjectColumn | ObjectType::ObjectTabconstraint) {
        parts.pop();
    } else if !is_relation(object) {
        return None;
    }
    (!parts.is_empty()).then(|| Written::from_parts(&parts))
}
