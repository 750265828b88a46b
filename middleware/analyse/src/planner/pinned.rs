//! Decides whether a statement's pins confine it to rows with known keys.

use std::rc::Rc;

use tiergate_adapters::catalog::{Column, Effect, Event, Name, Reached, Relation, RelationKind};
use tiergate_config::Methods;

use super::Planner;
use super::reach::Step;
use crate::keys::{Key, KeyType, MAX_KEYS, Value};
use crate::outline::{Pins, TableUse, Touch};
use crate::schema::RelationId;

/// The values that an INSERT gives to each column whose every value is known, row by row.
pub type Inserted = Vec<(String, Vec<Value>)>;

/// How the sources of effects begin, if they are expressions. Those cannot alter a row or send
/// it elsewhere, as a trigger or a rule can.
const EXPRESSIONS: [&str; 8] = [
    "the default of",
    "identity column",
    "generated column",
    "the type of",
    "the partition key",
    "constraint \"",
    "index \"",
    "policy \"",
];

pub fn union(first: Option<Vec<Key>>, second: Option<Vec<Key>>) -> Option<Vec<Key>> {
    let mut keys = first?;
    for key in second? {
        if !keys.contains(&key) {
            keys.push(key);
        }
    }
    (keys.len() <= MAX_KEYS).then_some(keys)
}

impl Planner<'_> {
    pub(super) fn same_name(&self, a: &str, b: &str) -> bool {
        a == b || (self.schema.is_sqlite() && a.eq_ignore_ascii_case(b))
    }

    pub(super) fn column<'r>(&self, relation: &'r Relation, name: &str) -> Option<&'r Column> {
        relation.columns.iter().find(|column| self.same_name(&column.name, name))
    }

    /// The step for a relation that an outline names.
    pub(super) fn first_step(
        &self,
        id: RelationId,
        table: &TableUse,
        methods: Methods,
        pinned: bool,
    ) -> Step {
        let relation = self.schema.relation(id);
        let mut step = Step::new(id, table.touch);
        step.methods = methods;
        step.down =
            !(table.only && matches!(table.touch, Touch::Select | Touch::Update | Touch::Delete));
        // A name that is no column may be SQLite's rowid, which can stand for the key.
        if table.assigned.iter().all(|name| self.column(relation, name).is_some()) {
            step.assigned = Some(table.assigned.as_slice().into());
        }
        let is_key = |columns: &Vec<String>| {
            let has = |name: &String| columns.iter().any(|column| self.same_name(column, name));
            columns.len() == relation.primary_key.len() && relation.primary_key.iter().all(has)
        };
        let other_arbiter = !table.arbiter.as_ref().is_none_or(is_key) && self.has_other_unique(id);
        match &table.pins {
            Pins::Where(pins) if pinned => step.keys = self.keys_where(relation, pins),
            Pins::Rows { columns, rows } if pinned && !other_arbiter => {
                let inserted = inserted(relation, columns, rows);
                step.keys = self.keys_inserted(
                    &inserted,
                    &relation.primary_key,
                    relation,
                    &relation.primary_key,
                );
                step.inserted = Some(Rc::new(inserted)).filter(|_| table.touch == Touch::Insert);
            }
            _ => {}
        }
        step
    }

    /// Whether it, or a partition of it, has a unique key besides its primary key.
    fn has_other_unique(&self, id: RelationId) -> bool {
        let own = self.schema.relation(id);
        let differs = |&child: &RelationId| {
            self.schema.relation(child).primary_key != own.primary_key
                || self.has_other_unique(child)
        };
        own.other_unique || self.schema.children(id).iter().any(differs)
    }

    /// Every combination of the values that WHERE allows.
    fn keys_where(&self, relation: &Relation, pins: &[(String, Vec<Value>)]) -> Option<Vec<Key>> {
        let mut keys = vec![Key::new()];
        for name in &relation.primary_key {
            let (_, values) = pins.iter().find(|(column, _)| self.same_name(column, name))?;
            let parts = self.typed(relation, name, values)?;
            if keys.len() * parts.len() > MAX_KEYS {
                return None;
            }
            let extend = |key: &Key| {
                parts.iter().map(|&part| [&key[..], &[part]].concat()).collect::<Vec<_>>()
            };
            keys = keys.iter().flat_map(extend).collect();
        }
        (!relation.primary_key.is_empty()).then_some(keys)
    }

    /// The keys of `target` that inserted rows hold in `columns`, which match its `target_columns`.
    pub(super) fn keys_inserted(
        &self,
        inserted: &Inserted,
        columns: &[String],
        target: &Relation,
        target_columns: &[String],
    ) -> Option<Vec<Key>> {
        let mut keys: Option<Vec<Key>> = None;
        for name in &target.primary_key {
            let place = target_columns.iter().position(|column| self.same_name(column, name))?;
            let own = columns.get(place)?;
            let (_, values) = inserted.iter().find(|(column, _)| self.same_name(column, own))?;
            let keys = keys.get_or_insert_with(|| vec![Key::new(); values.len()]);
            keys.iter_mut()
                .zip(self.typed(target, name, values)?)
                .for_each(|(key, part)| key.push(part));
        }
        keys
    }

    fn typed(&self, relation: &Relation, column: &str, values: &[Value]) -> Option<Key> {
        let kind =
            KeyType::of_column(self.column(relation, column).filter(|column| !column.generated)?)?;
        values
            .iter()
            .map(|&value| value.cast.is_none_or(|cast| cast == kind).then_some((kind, value)))
            .collect()
    }

    /// Whether a trigger or a rule may change what a write does.
    pub(super) fn is_intercepted(&self, relation: &Relation, event: Event) -> bool {
        let is_sequence = |name: &Name| {
            self.schema
                .id_of(name)
                .is_some_and(|id| self.schema.relation(id).kind == RelationKind::Sequence)
        };
        let intercepts = |effect: &Effect| match &effect.reaches {
            Reached::Relation(name, _)
                if is_sequence(name) && !effect.source.starts_with("rule") =>
            {
                false
            }
            _ => !is_expression(effect),
        };
        event != Event::Select
            && relation
                .effects
                .iter()
                .any(|effect| effect.on.contains(&event) && intercepts(effect))
    }
}

pub fn is_expression(effect: &Effect) -> bool {
    EXPRESSIONS.iter().any(|start| effect.source.starts_with(start))
}

fn inserted(relation: &Relation, columns: &[String], rows: &[Vec<Option<Value>>]) -> Inserted {
    // SQLite leaves generated columns out of the order, and Postgres does not.
    let in_order = relation.columns.iter().take_while(|column| !column.generated);
    let names: Vec<_> = match columns {
        [] => in_order.map(|column| &column.name).collect(),
        _ => columns.iter().collect(),
    };
    let column = |(place, name): (usize, &String)| {
        let values = rows.iter().map(|row| *row.get(place)?).collect::<Option<_>>()?;
        Some((name.clone(), values))
    };
    names.into_iter().enumerate().filter_map(column).collect()
}
