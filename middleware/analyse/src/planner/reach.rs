//! Follows a use of one relation to the others that it reaches: through definitions, inheritance
//! and foreign keys.

use std::rc::Rc;
use std::sync::Arc;

use tiergate_adapters::catalog::{
    Event, ForeignKey, KeyAction, Name, Reached, Relation, RelationKind,
};
use tiergate_config::{Method, Methods};

use super::exceptions::Admitted;
use super::pinned::{Inserted, is_expression};
use super::{Checked, Context, Planner, Via, Work};
use crate::keys::{Key, KeyType};
use crate::names::shown;
use crate::outline::Touch;
use crate::schema::RelationId;
use crate::scope::SiteView;
use crate::{Access, AccessKind, Command, builtins};

/// One use of one relation.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Step {
    id: RelationId,
    touch: Touch,
    pub methods: Methods,
    /// Whether to go on to its parents, and to its children. A parent's other children are not reached.
    up: bool,
    pub down: bool,
    pub keys: Option<Vec<Key>>,
    /// The columns that an update assigns. None means any.
    pub assigned: Option<Rc<[String]>>,
    pub inserted: Option<Rc<Inserted>>,
}

impl Step {
    pub fn new(id: RelationId, touch: Touch) -> Self {
        let method = match touch {
            Touch::Select | Touch::Inspect | Touch::Measure => Method::Select,
            Touch::Insert => Method::Insert,
            Touch::Update | Touch::Lock { .. } | Touch::Advance => Method::Update,
            Touch::Delete => Method::Delete,
            Touch::Truncate { .. } => Method::Truncate,
            Touch::Maintain | Touch::Alter | Touch::AlterKeys | Touch::Rewrite => Method::Alter,
            Touch::Drop { .. } => Method::Drop,
        };
        Self {
            id,
            touch,
            methods: method.into(),
            up: true,
            down: true,
            keys: None,
            assigned: None,
            inserted: None,
        }
    }
}

impl Touch {
    fn event(self) -> Option<Event> {
        match self {
            Self::Select => Some(Event::Select),
            Self::Insert => Some(Event::Insert),
            Self::Update => Some(Event::Update),
            Self::Delete => Some(Event::Delete),
            Self::Truncate { .. } => Some(Event::Truncate),
            _ => None,
        }
    }

    fn of_event(event: Event) -> Self {
        match event {
            Event::Select => Self::Select,
            Event::Insert => Self::Insert,
            Event::Update => Self::Update,
            Event::Delete => Self::Delete,
            Event::Truncate => Self::Truncate { cascade: true },
        }
    }

    fn kind(self) -> AccessKind {
        match self {
            // VACUUM changes no row, and blocks neither readers nor writers.
            Self::Select | Self::Inspect | Self::Measure | Self::Maintain => AccessKind::Read,
            Self::Insert => AccessKind::Insert,
            Self::Update | Self::Delete | Self::Advance | Self::Lock { blocks_readers: false } => {
                AccessKind::Write
            }
            _ => AccessKind::Define,
        }
    }
}

fn through(what: &str, relation: &Relation) -> Via {
    Some(format!("{what} of \"{}\"", shown(&relation.name)).into())
}

impl<'a> Planner<'a> {
    pub(super) fn step(&mut self, mut step: Step, via: &Via) -> Checked {
        if !self.seen_steps.insert((step.clone(), self.passage)) {
            return Ok(());
        }
        let relation = self.schema.relation(step.id);
        let name = &relation.name;
        if self.schema.is_sqlite() && builtins::is_sqlite_internal(&name.name) {
            return Err(super::verdict::internal_table(&name.name));
        }
        self.plan.writes |= step.touch.writes();
        match (relation.kind, &relation.owner) {
            (RelationKind::Index, Some(owner)) => {
                return self.follow(owner, step.touch, via.clone());
            }
            (RelationKind::Index | RelationKind::CompositeType, _) => {
                return self.unknown(&format!("this use of \"{}\"", shown(name)), via);
            }
            _ => {}
        }
        let admitted = self.admit(relation, step.touch, via)?;
        if step.touch == (Touch::Drop { cascade: true }) {
            self.dependents(step.id);
        }
        if relation.kind == RelationKind::Sequence || step.touch == Touch::Advance {
            return Ok(());
        }
        if relation.kind == RelationKind::Opaque {
            self.unknown(&format!("foreign or virtual table \"{}\"", shown(name)), via)?;
        }
        self.passage = self.enter(relation, step.touch);
        self.changes_rows |= step.touch.writes() && !matches!(step.touch, Touch::Lock { .. });
        if step.touch == Touch::Update {
            self.check_view_conflict(name, via)?;
        }
        let replaces = relation.replaces && matches!(step.touch, Touch::Insert | Touch::Update);
        if replaces {
            self.push(Step::new(step.id, Touch::Delete), through("ON CONFLICT REPLACE", relation));
        }
        if step.touch.event().is_some_and(|event| self.is_intercepted(relation, event)) {
            (step.keys, step.assigned, step.inserted) = (None, None, None);
        }
        if step.touch == Touch::Update && self.assigns(&step, &relation.primary_key) {
            step.keys = None;
        }
        let table = Arc::clone(self.schema.name(step.id));
        let (methods, kind, rows) = (step.methods, step.touch.kind(), step.keys.clone());
        if let Some(Admitted { label, also_reads }) = admitted {
            self.record(Access { table, label, also_reads, methods, kind, rows });
        }
        self.effects(relation, step.touch)?;
        self.family(&step)?;
        self.keys_from(&step)?;
        self.keys_to(&step)
    }

    fn push(&mut self, step: Step, via: Via) {
        self.queue(Work::Step(step), via);
    }

    /// Goes on to a relation that the catalog or the configuration names.
    pub(super) fn follow(&mut self, name: &Name, touch: Touch, via: Via) -> Checked {
        if let Some(id) = self.schema.id_of(name) {
            self.push(Step::new(id, touch), via);
            Ok(())
        } else if let Some(class) = builtins::relation(&name.schema, &name.name) {
            self.system(&shown(name), class, touch, &via)
        } else {
            self.unknown(
                &format!("relation \"{}\", which is not in the catalog,", shown(name)),
                &via,
            )
        }
    }

    fn assigns(&self, step: &Step, columns: &[String]) -> bool {
        let relation = self.schema.relation(step.id);
        step.assigned.as_ref().is_none_or(|assigned| {
            columns.iter().any(|name| {
                assigned.iter().any(|target| self.same_name(target, name))
                    || self.column(relation, name).is_some_and(|column| column.generated)
            })
        })
    }

    fn effects(&mut self, relation: &'a Relation, touch: Touch) -> Checked {
        let passage = self.passage;
        for effect in &relation.effects {
            let on = |event| effect.on.contains(&event);
            let fires = match touch {
                Touch::Update | Touch::Delete if on(Event::Select) => true,
                Touch::Maintain | Touch::Rewrite if effect.source.starts_with("statistics") => true,
                Touch::Maintain => effect.source.starts_with("index"),
                Touch::Rewrite => {
                    is_expression(effect) && !effect.source.starts_with("the default")
                }
                Touch::Lock { .. } => on(Event::Select),
                _ => touch.event().is_some_and(on),
            };
            if !fires {
                continue;
            }
            let via = through(&effect.source, relation);
            self.passage = passage.through(relation, effect);
            // Locking a view locks what it reads.
            if matches!(touch, Touch::Lock { .. }) && relation.kind == RelationKind::View {
                match &effect.reaches {
                    Reached::Relation(base, Event::Select) => {
                        self.follow(base, touch, via.clone())?
                    }
                    Reached::Sql(_) => self.unknown("a lock on this view", &via)?,
                    _ => {}
                }
            }
            self.queue(Work::Reached(&effect.reaches), via);
        }
        self.passage = passage;
        if matches!(touch, Touch::Insert | Touch::Update) {
            for name in relation.columns.iter().filter_map(|column| column.user_type.as_ref()) {
                self.make_value(name);
            }
        }
        Ok(())
    }

    pub(super) fn reached(&mut self, reached: &'a Reached, via: Via) -> Checked {
        if !self.seen_reached.insert((reached, self.passage)) {
            return Ok(());
        }
        match reached {
            Reached::Relation(name, event) => self.follow(name, Touch::of_event(*event), via),
            Reached::Function(name) => self.resolved_function(name, &via),
            Reached::Unknown if self.schema.is_sqlite() => {
                self.unknown("a broken view or trigger", &via).map_err(|error| {
                    error.with_hint(
                        "It names something missing or reserved, or is defined by itself. \
                         Mend or drop it in the SQLite file.",
                    )
                })
            }
            Reached::Unknown => self.unknown("a definition", &via),
            Reached::Sql(text) => {
                let Ok(script) = self.analyser.parse(text) else {
                    return self.unknown("a definition", &via);
                };
                let schema = self.scope.site(self.plan.site).schema.clone();
                let space = if self.schema.is_sqlite() { "public" } else { "pg_catalog" };
                let view = SiteView { schema, path: vec![space.into()], creates_in: None };
                for statement in &script {
                    let outline = &statement.parsed.outline;
                    match statement.command() {
                        Command::Refused(error) => {
                            return Err(super::verdict::explain(error.clone(), &via));
                        }
                        Command::Data if outline.sets.is_empty() && !outline.defines => {
                            self.outline(&Context { outline, view: &view, via: via.clone() })?;
                        }
                        _ => self.unknown("a definition", &via)?,
                    }
                }
                Ok(())
            }
        }
    }

    /// A child's rows are its parent's too, so a use of either is a use of both.
    fn family(&mut self, step: &Step) -> Checked {
        let schema = self.schema;
        let relation = schema.relation(step.id);
        let key_of = |relation: &'a Relation| {
            let kind = |name: &String| {
                relation
                    .columns
                    .iter()
                    .find(|column| column.name == *name)
                    .and_then(KeyType::of_column)
            };
            relation.primary_key.iter().map(|name| (name, kind(name))).collect::<Vec<_>>()
        };
        let relative = |id, up: bool| Step {
            id,
            up,
            down: !up,
            keys: step.keys.clone().filter(|_| key_of(schema.relation(id)) == key_of(relation)),
            ..step.clone()
        };
        for parent in relation.parents.iter().filter(|_| step.up) {
            let via = through("a parent", relation);
            if let Some(id) = schema.id_of(parent) {
                self.check_relative(&relation.name, id)?;
            }
            match (schema.id_of(parent), step.touch) {
                // What depends on the parent does not go with the child.
                (Some(id), Touch::Drop { .. }) => {
                    self.push(Step { touch: Touch::Alter, ..relative(id, true) }, via)
                }
                (Some(id), _) => self.push(relative(id, true), via),
                (None, touch) => self.follow(parent, touch, via)?,
            }
        }
        for &child in schema.children(step.id).iter().filter(|_| step.down) {
            self.check_relative(&relation.name, child)?;
            // A child may have other parents, whose rows change with its own.
            let up = step.touch.writes() && schema.relation(child).parents.len() > 1;
            self.push(
                Step { up, ..relative(child, false) },
                through("a child or partition", relation),
            );
        }
        Ok(())
    }

    /// The foreign keys that a relation has.
    fn keys_from(&mut self, step: &Step) -> Checked {
        let schema = self.schema;
        let relation = schema.relation(step.id);
        for key in &relation.foreign_keys {
            let is_shared = |parent| {
                schema.relation(parent).foreign_keys.iter().any(|its| its.columns == key.columns)
            };
            let touch = match step.touch {
                Touch::Insert => Touch::Inspect,
                Touch::Update
                    if self.assigns(step, &key.columns) || self.may_move(relation, is_shared) =>
                {
                    Touch::Inspect
                }
                Touch::AlterKeys | Touch::Drop { .. } => Touch::Alter,
                _ => continue,
            };
            let via = through("a foreign key", relation);
            match schema.id_of(&key.target) {
                Some(id) => self.push(
                    Step { keys: self.keys_checked(step, key, id), ..Step::new(id, touch) },
                    via,
                ),
                // SQLite lets a key name a table that is not there, and fails the write.
                None if schema.is_sqlite() => {}
                None => self.follow(&key.target, touch, via)?,
            }
        }
        Ok(())
    }

    /// Whether an update may move a row into or out of a partition, and so set off a foreign key
    /// that only the partition has.
    fn may_move(&self, relation: &Relation, is_shared_with: impl Fn(RelationId) -> bool) -> bool {
        relation
            .parents
            .iter()
            .any(|parent| !self.schema.id_of(parent).is_some_and(&is_shared_with))
    }

    fn keys_checked(&self, step: &Step, key: &ForeignKey, target: RelationId) -> Option<Vec<Key>> {
        let (relation, target) = (self.schema.relation(step.id), self.schema.relation(target));
        let kind = |relation, name| self.column(relation, name).and_then(KeyType::of_column);
        let mut pairs = key.columns.iter().zip(&key.target_columns);
        // Text may be cut or padded to fit its column, but only by spaces, which keys ignore.
        let alike = pairs.all(|(own, its)| kind(relation, own) == kind(target, its));
        let inserted = step.inserted.as_ref().filter(|_| alike)?;
        self.keys_inserted(inserted, &key.columns, target, &key.target_columns)
    }

    /// The foreign keys that point at a relation.
    fn keys_to(&mut self, step: &Step) -> Checked {
        let schema = self.schema;
        let relation = schema.relation(step.id);
        for (id, key) in schema.referrers(step.id) {
            let referrer = schema.relation(id);
            let via = || through("a foreign key", referrer);
            let sets = || Step {
                assigned: Some(key.columns.as_slice().into()),
                ..Step::new(id, Touch::Update)
            };
            let is_shared = |parent| {
                schema
                    .referrers(parent)
                    .any(|(other, its)| other == id && its.columns == key.columns)
            };
            let updates = step.touch == Touch::Update;
            if updates && (key.target_columns.is_empty() || self.assigns(step, &key.target_columns))
            {
                self.check_referrer(referrer, key)?;
                let checks = key.on_update == KeyAction::Check;
                self.push(if checks { Step::new(id, Touch::Inspect) } else { sets() }, via());
            }
            let next = match step.touch {
                Touch::Update if !self.may_move(relation, is_shared) => continue,
                Touch::Delete | Touch::Update => match key.on_delete {
                    KeyAction::Check => Step::new(id, Touch::Inspect),
                    KeyAction::Cascade => Step::new(id, Touch::Delete),
                    KeyAction::Set => sets(),
                },
                Touch::Truncate { cascade: true } => {
                    self.authorise(&referrer.name, true, Method::Truncate.into(), &via())?;
                    Step::new(id, step.touch)
                }
                // SQLite has no TRUNCATE, and deletes a table's rows before it drops it.
                Touch::Truncate { .. } | Touch::Drop { .. } if schema.is_sqlite() => {
                    self.check_referrer(referrer, key)?;
                    let checks = key.on_delete == KeyAction::Check;
                    self.push(
                        Step::new(id, if checks { Touch::Inspect } else { Touch::Delete }),
                        via(),
                    );
                    if key.on_delete == KeyAction::Set { sets() } else { continue }
                }
                Touch::AlterKeys | Touch::Drop { cascade: true } => Step::new(id, Touch::Alter),
                _ => continue,
            };
            self.check_referrer(referrer, key)?;
            self.push(next, via());
        }
        Ok(())
    }

    /// What DROP ... CASCADE takes with it: views, and parts of other tables.
    fn dependents(&mut self, dropped: RelationId) {
        let schema = self.schema;
        let name = &**schema.name(dropped);
        let goes = |other: &Name| {
            other == name
                || schema
                    .id_of(other)
                    .is_some_and(|id| schema.relation(id).owner.as_ref() == Some(name))
        };
        for (id, relation) in
            schema.catalog().relations.iter().enumerate().filter(|&(id, _)| id != dropped)
        {
            let uses = relation.effects.iter().any(|effect| match &effect.reaches {
                Reached::Relation(other, _) => goes(other),
                Reached::Sql(text) => text.contains(&name.name.replace('"', "\"\"")),
                Reached::Function(_) | Reached::Unknown => false,
            });
            let holds =
                relation.columns.iter().any(|column| column.user_type.as_ref() == Some(name));
            let is_view =
                matches!(relation.kind, RelationKind::View | RelationKind::MaterializedView);
            if uses || holds {
                let touch =
                    if is_view || holds { Touch::Drop { cascade: true } } else { Touch::Alter };
                self.push(
                    Step::new(id, touch),
                    through("CASCADE from the drop", schema.relation(dropped)),
                );
            }
        }
    }
}
