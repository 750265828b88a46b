//! ALTER TABLE, RENAME and DROP.

use pg_query::NodeEnum;
use pg_query::protobuf::{self as tree, AlterTableType, DropBehavior, ObjectType};
use tiergate_config::Method;

use super::define::{if_missing, is_relation, relation_of};
use super::{Walk, kind, kinds};
use crate::names::Written;
use crate::outline::{Creation, Touch};

impl<'t> Walk<'t> {
    pub(super) fn alter_table(&mut self, alter: &'t tree::AlterTableStmt) {
        use AlterTableType as T;
        let tree::AlterTableStmt { relation, cmds, objtype: _, missing_ok } = alter;
        if !is_relation(alter.objtype()) {
            return self.unlabelled("ALTER", alter.objtype());
        }
        let if_missing = if_missing(*missing_ok, alter.objtype());
        self.alter(relation, Touch::Alter, if_missing);
        for command in kinds(cmds) {
            let NodeEnum::AlterTableCmd(command) = command else {
                return self.unknown("a command of this ALTER TABLE");
            };
            let tree::AlterTableCmd {
                subtype: _,
                name: _,
                num: _,
                newowner: _,
                def,
                behavior,
                missing_ok: _,
                recurse: _,
            } = &**command;
            let cascade = *behavior == DropBehavior::DropCascade as i32;
            let (touches, walks): (&[Touch], bool) = match command.subtype() {
                T::AtAddConstraint
                | T::AtColumnDefault
                | T::AtAddInherit
                | T::AtDropInherit
                | T::AtAddIdentity
                | T::AtAddOf => (&[], true),
                T::AtAddColumn => (&[Touch::Rewrite], true),
                T::AtAlterColumnType
                | T::AtSetExpression
                | T::AtAttachPartition
                | T::AtDetachPartition
                | T::AtDetachPartitionFinalize
                | T::AtValidateConstraint => (&[Touch::Rewrite, Touch::AlterKeys], true),
                T::AtDropColumn | T::AtDropConstraint => (&[Touch::Drop { cascade }], false),
                T::AtAlterConstraint => (&[Touch::AlterKeys], false),
                T::AtSetLogged | T::AtSetUnLogged => (&[Touch::Rewrite], false),
                T::AtDropNotNull
                | T::AtSetNotNull
                | T::AtDropExpression
                | T::AtSetStatistics
                | T::AtSetOptions
                | T::AtResetOptions
                | T::AtSetStorage
                | T::AtSetCompression
                | T::AtClusterOn
                | T::AtDropCluster
                | T::AtDropOids
                | T::AtSetRelOptions
                | T::AtResetRelOptions
                | T::AtDropOf
                | T::AtReplicaIdentity
                | T::AtDropIdentity => (&[], false),
                T::AtSetIdentity => {
                    if let Some(NodeEnum::List(list)) = kind(def) {
                        self.sequence_options(&list.items);
                    }
                    (&[], false)
                }
                _ => {
                    self.unknown(
                        "a change to a table's owner, storage, triggers, rules or row security",
                    );
                    (&[], false)
                }
            };
            for &touch in touches {
                self.alter(relation, touch, if_missing);
            }
            if let Some(definition) = kind(def).filter(|_| walks) {
                self.element(definition);
            }
        }
    }

    pub(super) fn rename(&mut self, rename: &'t tree::RenameStmt) {
        let tree::RenameStmt {
            rename_type: _,
            relation_type: _,
            relation,
            object: _,
            subname: _,
            newname,
            behavior: _,
            missing_ok,
        } = rename;
        let object = rename.rename_type();
        let is_part = matches!(object, ObjectType::ObjectColumn | ObjectType::ObjectTabconstraint);
        if !is_part && !is_relation(object) {
            return self.unlabelled("ALTER", object);
        }
        // ALTER INDEX renames a table too, so the catalog decides whether the name needs a label.
        let renames = self.alter(relation, Touch::Alter, if_missing(*missing_ok, object));
        if !is_part {
            let name = Written::bare(newname);
            self.outline.creations.push(Creation { name, renames, replaces: false });
        }
    }

    pub(super) fn drop_objects(&mut self, statement: &'t tree::DropStmt) {
        let tree::DropStmt { objects, remove_type: _, behavior, missing_ok, concurrent } =
            statement;
        let (object, cascade) =
            (statement.remove_type(), *behavior == DropBehavior::DropCascade as i32);
        self.outline.outside_transaction = *concurrent;
        for name in objects {
            if let Some(schema) = super::word(name)
                && object == ObjectType::ObjectSchema
                && !cascade
            {
                self.outline.schemas.push((schema.into(), Method::Drop.into()));
            } else if let Some(name) = relation_of(object, name) {
                let index = match object {
                    ObjectType::ObjectIndex if !cascade => {
                        self.add(name, Touch::Alter, Method::Alter)
                    }
                    ObjectType::ObjectIndex => {
                        self.add(name, Touch::Drop { cascade }, Method::Alter)
                    }
                    _ => self.add(name, Touch::Drop { cascade }, Method::Drop),
                };
                self.outline.tables[index].if_missing = if_missing(*missing_ok, object);
            } else {
                self.unlabelled("DROP", object);
            }
        }
    }
}
