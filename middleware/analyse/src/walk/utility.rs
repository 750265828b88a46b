//! Sorts the statements that a site runs into those that are understood, those whose footprint is
//! unknown, and those that are never allowed.

use pg_query::protobuf::{self as tree, DropBehavior, ReindexObjectType};
use pg_query::{LockMode, Node, NodeEnum};
use tiergate_adapters::SqlError;
use tiergate_config::Method;

use super::{Walk, kind, kinds, never, options};
use crate::outline::Touch;

impl<'t> Walk<'t> {
    pub(super) fn data(&mut self, node: &'t NodeEnum) {
        use NodeEnum as N;
        match node {
            N::SelectStmt(select) => self.outermost_select(select),
            N::InsertStmt(_) | N::UpdateStmt(_) | N::DeleteStmt(_) | N::MergeStmt(_) => {
                self.expression(node);
            }
            N::ExplainStmt(explain) => {
                let tree::ExplainStmt { query, options: all } = &**explain;
                if options(all).any(|option| option.defname == "settings") {
                    self.outline.calls.insert((crate::names::Written::bare("current_setting"), 1));
                }
                self.outline.explains = true;
                match kind(query) {
                    Some(N::DeclareCursorStmt(declare)) => self.maybe(&declare.query),
                    Some(inner) => self.data(inner),
                    None => {}
                }
            }
            N::CopyStmt(copy) => self.copy(copy),
            N::CallStmt(call) => {
                let tree::CallStmt { funccall, funcexpr: _, outargs: _ } = &**call;
                funccall.iter().for_each(|call| self.call(call));
            }
            N::TruncateStmt(tree::TruncateStmt { relations, restart_seqs: _, behavior }) => {
                let cascade = *behavior == DropBehavior::DropCascade as i32;
                self.tables(relations, Touch::Truncate { cascade }, Method::Truncate);
            }
            N::LockStmt(tree::LockStmt { relations, mode, nowait }) => {
                self.outline.lock_wait = nowait.then_some(crate::LockWait::NoWait);
                self.outline.skips_snapshot = true;
                if *mode == LockMode::AccessShareLock as i32 {
                    self.tables(relations, Touch::Select, Method::Select);
                } else {
                    let blocks_readers = *mode == LockMode::AccessExclusiveLock as i32;
                    self.tables(relations, Touch::Lock { blocks_readers }, Method::Update);
                }
            }
            N::ConstraintsSetStmt(_) => self.outline.skips_snapshot = true,
            N::VacuumStmt(tree::VacuumStmt { options, rels, is_vacuumcmd }) => {
                self.outline.outside_transaction = *is_vacuumcmd;
                let touch = if is_on(options, "full") { Touch::Rewrite } else { Touch::Maintain };
                if rels.is_empty() {
                    self.unknown("VACUUM or ANALYZE of every table");
                }
                self.tables(rels, touch, Method::Alter);
            }
            N::ClusterStmt(tree::ClusterStmt { relation, indexname: _, params: _ }) => {
                self.rebuild(relation, "CLUSTER of every table");
            }
            N::ReindexStmt(reindex) => {
                let tree::ReindexStmt { kind: _, relation, name: _, params } = reindex;
                self.outline.outside_transaction = is_on(params, "concurrently");
                if reindex.kind() == ReindexObjectType::ReindexObjectSystem {
                    self.refuse(never("REINDEX SYSTEM"));
                }
                self.rebuild(relation, "REINDEX of many tables");
            }
            N::RefreshMatViewStmt(tree::RefreshMatViewStmt {
                concurrent: _,
                skip_data: _,
                relation,
            }) => {
                self.rebuild(relation, "REFRESH");
                if let Some(view) = relation {
                    self.table(view, Touch::Select, Method::Alter);
                }
            }
            N::NotifyStmt(_) => self.outline.notifies = true,
            _ => {
                self.outline.defines = true;
                self.define(node);
            }
        }
    }

    fn copy(&mut self, copy: &'t tree::CopyStmt) {
        let tree::CopyStmt {
            relation,
            query,
            attlist: _,
            is_from,
            is_program,
            filename,
            options: _,
            where_clause,
        } = copy;
        // The tree does not tell STDIN from a file whose name is empty, which no server can open.
        if *is_program || !filename.is_empty() {
            let hint = "Use COPY with STDIN or STDOUT, or psql's \\copy.";
            self.refuse(never("COPY with a file or a program on the server").with_hint(hint));
        }
        self.outline.copy_in = *is_from;
        match relation {
            Some(table) if *is_from => {
                let index = self.table(table, Touch::Insert, Method::Insert);
                self.outline.tables[index].reports = where_clause.is_some();
            }
            Some(table) => drop(self.table(table, Touch::Select, Method::Select)),
            None => {}
        }
        self.whole_query(query);
        self.maybe(where_clause);
    }

    pub(super) fn tables(&mut self, tables: &'t [Node], touch: Touch, method: Method) {
        for node in kinds(tables) {
            match node {
                NodeEnum::RangeVar(table)
                | NodeEnum::VacuumRelation(tree::VacuumRelation {
                    relation: Some(table),
                    oid: _,
                    va_cols: _,
                }) => {
                    self.table(table, touch, method);
                }
                _ => self.unknown("an item of this list of tables"),
            }
        }
    }

    fn rebuild(&mut self, table: &'t Option<tree::RangeVar>, otherwise: &str) {
        match table {
            Some(table) => drop(self.table(table, Touch::Rewrite, Method::Alter)),
            None => {
                self.outline.outside_transaction = true;
                self.unknown(otherwise);
            }
        }
    }

    /// A definition of something other than a relation. It may stay within the site's database,
    /// where a uniform site's owner may run it, or reach beyond, where nobody may.
    pub(super) fn define_other(&mut self, node: &'t NodeEnum) {
        use NodeEnum as N;
        let what = match node {
            N::DoStmt(tree::DoStmt { args }) => return self.code("DO", args),
            N::CreateFunctionStmt(function) => {
                return self.code("CREATE FUNCTION or PROCEDURE", &function.options);
            }
            N::AlterFunctionStmt(_) => "ALTER FUNCTION or PROCEDURE",
            N::CreateTrigStmt(_) => "CREATE TRIGGER",
            N::RuleStmt(_) => "CREATE RULE",
            N::CreatePolicyStmt(_) | N::AlterPolicyStmt(_) => "a change to a policy",
            N::CreateDomainStmt(_) | N::AlterDomainStmt(_) => "a change to a domain",
            N::CompositeTypeStmt(_) | N::CreateEnumStmt(_) | N::CreateRangeStmt(_) => "CREATE TYPE",
            N::AlterEnumStmt(_) | N::AlterTypeStmt(_) => "ALTER TYPE",
            N::CreateExtensionStmt(_) | N::AlterExtensionStmt(_) => "a change to an extension",
            N::CreateStatsStmt(_) | N::AlterStatsStmt(_) => "a change to statistics",
            N::GrantStmt(grant) if is_server_wide(grant.objtype()) => {
                return self.refuse(never("a change to privileges on the server"));
            }
            N::AlterOwnerStmt(alter) if is_server_wide(alter.object_type()) => {
                return self.refuse(never("a change to an object of the whole server"));
            }
            N::GrantStmt(_) | N::AlterDefaultPrivilegesStmt(_) | N::AlterOwnerStmt(_) => {
                "a change to privileges"
            }
            N::DefineStmt(_)
            | N::CreateCastStmt(_)
            | N::CreateOpClassStmt(_)
            | N::CreateOpFamilyStmt(_)
            | N::AlterOpFamilyStmt(_)
            | N::AlterOperatorStmt(_)
            | N::AlterCollationStmt(_)
            | N::AlterTsdictionaryStmt(_)
            | N::AlterTsconfigurationStmt(_) => "this definition",
            N::AlterSystemStmt(_) => return self.refuse(never("ALTER SYSTEM")),
            N::CreateRoleStmt(_)
            | N::AlterRoleStmt(_)
            | N::AlterRoleSetStmt(_)
            | N::DropRoleStmt(_)
            | N::GrantRoleStmt(_) => {
                let hint = "Tiergate's users and roles are in its configuration file.";
                return self.refuse(never("a change to a site's roles").with_hint(hint));
            }
            _ => return self.refuse(never("this kind of statement")),
        };
        self.unknown(what);
    }

    /// Code in a language that cannot open files.
    fn code(&mut self, what: &str, all: &'t [Node]) {
        for option in options(all).filter(|option| option.defname == "language") {
            let language = option.arg.as_deref().and_then(super::word).unwrap_or_default();
            if !["sql", "plpgsql", "plperl", "pltcl"].contains(&language) {
                self.refuse(never(&format!("code in language \"{language}\"")));
            }
        }
        self.unknown(what);
    }

    /// A change to an object that has no label.
    pub(super) fn unlabelled(&mut self, verb: &str, object: tree::ObjectType) {
        let noun = object.as_str_name().trim_start_matches("OBJECT_").replace('_', " ");
        if is_server_wide(object) {
            self.refuse(never(&format!("{verb} {noun}")));
        }
        self.unknown(format!("{verb} {noun}"));
    }

    pub(super) fn create_from_execute(&mut self) {
        let error = SqlError::refused("cannot tell what CREATE TABLE AS EXECUTE would touch");
        self.refuse(error.with_hint("Write the query in place of EXECUTE."));
    }
}

fn is_server_wide(object: tree::ObjectType) -> bool {
    use tree::ObjectType as O;
    matches!(
        object,
        O::ObjectDatabase
            | O::ObjectRole
            | O::ObjectTablespace
            | O::ObjectParameterAcl
            | O::ObjectSubscription
            | O::ObjectPublication
            | O::ObjectFdw
            | O::ObjectForeignServer
            | O::ObjectUserMapping
            | O::ObjectLanguage
            | O::ObjectEventTrigger
            | O::ObjectLargeobject
    )
}

/// Whether an option is given, and is not plainly off.
fn is_on(all: &[Node], name: &str) -> bool {
    options(all).filter(|option| option.defname == name).any(|option| match kind(&option.arg) {
        Some(NodeEnum::String(word)) => !["false", "off"].contains(&word.sval.as_str()),
        Some(NodeEnum::Integer(number)) => number.ival != 0,
        _ => true,
    })
}
