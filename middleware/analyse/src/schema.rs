//! A site's catalog, indexed for planning.

use foldhash::{HashMap, HashSet};
use std::sync::Arc;

use tiergate_adapters::Catalog;
use tiergate_adapters::catalog::{
    Engine, ForeignKey, Function, Name, Operator, Reached, Relation, Type,
};

use crate::builtins::{self, Builtin};

/// A relation's place in its catalog.
pub(crate) type RelationId = usize;

/// One snapshot of a site's catalog. Plans made under one are never used under another.
#[derive(Debug)]
pub struct Schema {
    catalog: Catalog,
    pub(crate) serial: u64,
    names: Vec<Arc<Name>>,
    relations: ByName,
    functions: ByName,
    operators: ByName,
    types: ByName,
    children: Vec<Vec<RelationId>>,
    /// For each relation, the foreign keys to it: a relation, and a place among its keys.
    referrers: Vec<Vec<(RelationId, usize)>>,
    /// The types that a value of another type can become, unasked, to suit an operator.
    coercible: HashSet<Name>,
}

/// Places in one of the catalog's lists, by name without schema.
#[derive(Debug)]
struct ByName(HashMap<String, Vec<usize>>);

impl ByName {
    fn new<'a>(names: impl Iterator<Item = &'a Name>) -> Self {
        let mut places = HashMap::<String, Vec<usize>>::default();
        for (place, name) in names.enumerate() {
            places.entry(name.name.clone()).or_default().push(place);
        }
        Self(places)
    }

    fn places(&self, name: &str) -> impl Iterator<Item = usize> + use<'_> {
        self.0.get(name).into_iter().flatten().copied()
    }
}

impl Schema {
    pub fn new(catalog: Catalog) -> Self {
        let count = catalog.relations.len();
        let domains = catalog.types.iter().filter(|of| of.domain || !of.reaches.is_empty());
        let casts = catalog.casts.iter().filter(|cast| cast.automatic && !cast.assignment_only);
        let coercible = domains.map(|of| &of.name).chain(casts.map(|cast| &cast.target));
        let mut schema = Self {
            serial: crate::next_serial(),
            names: catalog.relations.iter().map(|each| Arc::new(each.name.clone())).collect(),
            relations: ByName::new(catalog.relations.iter().map(|each| &each.name)),
            functions: ByName::new(catalog.functions.iter().map(|each| &each.name)),
            operators: ByName::new(catalog.operators.iter().map(|each| &each.name)),
            types: ByName::new(catalog.types.iter().map(|each| &each.name)),
            children: vec![Vec::new(); count],
            referrers: vec![Vec::new(); count],
            coercible: coercible.cloned().collect(),
            catalog,
        };
        for (id, relation) in schema.catalog.relations.iter().enumerate() {
            for parent in &relation.parents {
                if let Some(parent) = schema.id_of(parent) {
                    schema.children[parent].push(id);
                }
            }
            for (place, key) in relation.foreign_keys.iter().enumerate() {
                if let Some(target) = schema.id_of(&key.target) {
                    schema.referrers[target].push((id, place));
                }
            }
        }
        schema
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Whether a parameter that is declared to have this type, which is not built in, could call a
    /// function that a plan does not show: by a domain's check, a cast or an operator.
    pub fn may_call_for_type(&self, oid: u32) -> bool {
        let Catalog { types, casts, operators, .. } = &self.catalog;
        let known = types.iter().find(|each| each.oid == oid);
        let calls = |reached: &Reached| match reached {
            Reached::Function(name) if name.schema == "pg_catalog" => {
                builtins::function(&name.name) != Some(Builtin::Harmless)
                    || self.functions(&name.name).any(|each| each.name == *name)
            }
            Reached::Function(name) => !self.is_harmless(name),
            _ => true,
        };
        let checks = |of: &Type| of.reaches.iter().any(calls);
        // Any type but a simple one may hold any other.
        let holds = |name: &Name| match known.filter(|of| of.simple) {
            Some(of) => of.name == *name,
            None => name.schema != "pg_catalog",
        };
        let casts = casts.iter().filter(|cast| holds(&cast.source)).map(|cast| &cast.function);
        let operators = operators.iter().filter(|operator| operator.operands.iter().any(holds));
        let mut functions = casts.chain(operators.map(|operator| &operator.function));
        known.map_or_else(|| types.iter().any(checks), checks)
            || functions.any(|function| !self.is_harmless(function))
    }

    /// Whether every function of this name belongs to an extension that is known to touch nothing.
    pub(crate) fn is_harmless(&self, name: &Name) -> bool {
        let mut overloads = self.functions(&name.name).filter(|each| each.name == *name).peekable();
        let is_harmless = |function: &Function| {
            let extension = function.extension.as_deref();
            extension.is_some_and(|extension| builtins::is_harmless_in(extension, &name.name))
        };
        overloads.peek().is_some() && overloads.all(is_harmless)
    }

    pub(crate) fn is_sqlite(&self) -> bool {
        self.catalog.engine == Engine::Sqlite
    }

    pub(crate) fn find(&self, schema: &str, name: &str) -> Option<RelationId> {
        self.relations.places(name).find(|&id| self.names[id].schema == schema)
    }

    pub(crate) fn id_of(&self, name: &Name) -> Option<RelationId> {
        self.find(&name.schema, &name.name)
    }

    /// The relations of this name in other schemas.
    pub(crate) fn namesakes(&self, name: &Name) -> impl Iterator<Item = RelationId> {
        self.relations.places(&name.name).filter(|&id| self.names[id].schema != name.schema)
    }

    /// The relations with this name, in any schema.
    pub(crate) fn called(&self, name: &str) -> impl Iterator<Item = RelationId> {
        self.relations.places(name)
    }

    pub(crate) fn relation(&self, id: RelationId) -> &Relation {
        &self.catalog.relations[id]
    }

    pub(crate) fn name(&self, id: RelationId) -> &Arc<Name> {
        &self.names[id]
    }

    pub(crate) fn children(&self, id: RelationId) -> &[RelationId] {
        &self.children[id]
    }

    pub(crate) fn referrers(
        &self,
        id: RelationId,
    ) -> impl Iterator<Item = (RelationId, &ForeignKey)> {
        self.referrers[id].iter().map(|&(id, place)| (id, &self.relation(id).foreign_keys[place]))
    }

    /// The functions of this name, in any schema.
    pub(crate) fn functions(&self, name: &str) -> impl Iterator<Item = &Function> + use<'_> {
        self.functions.places(name).map(|place| &self.catalog.functions[place])
    }

    pub(crate) fn operators(&self, name: &str) -> impl Iterator<Item = &Operator> + use<'_> {
        self.operators.places(name).map(|place| &self.catalog.operators[place])
    }

    pub(crate) fn types(&self, name: &str) -> impl Iterator<Item = &Type> + use<'_> {
        self.types.places(name).map(|place| &self.catalog.types[place])
    }

    pub(crate) fn is_coercible(&self, name: &Name) -> bool {
        self.coercible.contains(name)
    }
}
