//! Everything about a session that a plan depends on.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Weak};

use tiergate_adapters::SqlError;
use tiergate_adapters::catalog::RelationKind;
use tiergate_config::{Config, LabelId, Method, Methods, RoleId, SiteId};

use crate::Plan;
use crate::builtins::{self, Builtin};
use crate::names::{TEMPORARY, Written, shown, split_identifiers};
use crate::schema::{RelationId, Schema};

const DEFAULT_PATH: &str = "\"$user\", public";

/// A session's label, roles, home and path, with the catalogs as it sees them. Scopes made from
/// equal inputs share cached plans.
#[derive(Clone, Debug)]
pub struct Scope {
    pub(crate) config: Arc<Config>,
    pub(crate) identity: Arc<Identity>,
    sites: Vec<SiteView>,
}

/// A table that a session may use, and how.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UsableTable {
    pub site: SiteId,
    /// With its schema, unless that is `public`.
    pub name: String,
    pub label: LabelId,
    pub methods: Methods,
}

/// A scope's inputs, as a key that keeps no catalog or configuration alive.
#[derive(Debug)]
pub(crate) struct Identity {
    pub inputs: Inputs,
    hash: u64,
    /// Keeps the address in `inputs` from being given to another configuration.
    _config: Weak<Config>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Inputs {
    pub label: LabelId,
    pub roles: Vec<RoleId>,
    pub home: SiteId,
    config_address: usize,
    search_path: Option<String>,
    schema_serials: Vec<Option<u64>>,
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        self.inputs == other.inputs
    }
}

impl Eq for Identity {}

impl Hash for Identity {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

impl Identity {
    pub fn footprint_bytes(&self) -> usize {
        size_of::<Self>()
            + self.inputs.search_path.as_ref().map_or(0, String::len)
            + size_of_val(&self.inputs.roles[..])
            + size_of_val(&self.inputs.schema_serials[..])
    }
}

/// One site, as a session's names resolve there.
#[derive(Clone, Debug)]
pub(crate) struct SiteView {
    /// None if the site has never been reached.
    pub schema: Option<Arc<Schema>>,
    /// The schemas searched, in order, with `pg_catalog`. Empty if that cannot be told.
    pub path: Vec<String>,
    /// Where a new relation goes if it names no schema.
    pub creates_in: Option<String>,
}

/// What a relation's name resolves to.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Found {
    Relation(RelationId),
    System(Builtin),
}

impl Scope {
    /// `search_path` is the session's setting, or none for each site's default. `schemas` are by
    /// site, with none for a site that has never been reached.
    pub fn new(
        config: Arc<Config>,
        label: LabelId,
        roles: &[RoleId],
        home: SiteId,
        search_path: Option<&str>,
        mut schemas: Vec<Option<Arc<Schema>>>,
    ) -> Self {
        schemas.resize(config.sites.len(), None);
        let mut roles = roles.to_vec();
        roles.sort_unstable();
        roles.dedup();
        let inputs = Inputs {
            label,
            roles,
            home,
            config_address: Arc::as_ptr(&config).addr(),
            search_path: search_path.map(str::to_owned),
            schema_serials: schemas
                .iter()
                .map(|each| each.as_ref().map(|each| each.serial))
                .collect(),
        };
        let mut hasher = DefaultHasher::new();
        inputs.hash(&mut hasher);
        let identity = Identity { inputs, hash: hasher.finish(), _config: Arc::downgrade(&config) };
        let sites = schemas.into_iter().map(|schema| SiteView::new(schema, search_path)).collect();
        Self { config, identity: Arc::new(identity), sites }
    }

    pub fn is_under(&self, config: &Arc<Config>) -> bool {
        Arc::ptr_eq(&self.config, config)
    }

    /// One in which every name means what it does here, but another policy judges its use.
    pub fn under(&self, config: Arc<Config>, roles: &[RoleId]) -> Self {
        let Inputs { label, home, search_path, .. } = &self.identity.inputs;
        let schemas = self.sites.iter().map(|site| site.schema.clone()).collect();
        Self::new(config, *label, roles, *home, search_path.as_deref(), schemas)
    }

    /// The tables and views on which labels and rights both allow something, by site and name.
    pub fn usable_tables(&self) -> Vec<UsableTable> {
        let Inputs { label: session, roles, .. } = &self.identity.inputs;
        let mut tables = Vec::new();
        for site in self.config.site_ids().filter(|&site| self.config.site(site).serves(*session)) {
            let Some(schema) = &self.site(site).schema else { continue };
            for relation in &schema.catalog().relations {
                use RelationKind::{MaterializedView, Table, View};
                let name = &relation.name;
                let Some(entry) = self.config.site(site).table(&name.schema, &name.name) else {
                    continue;
                };
                let labels = &self.config.labels;
                let reads = labels.dominates(*session, entry.label);
                let allows = |method: &Method| match method {
                    Method::Execute => false,
                    Method::Select => reads,
                    _ if entry.declassifies && relation.kind != Table => false,
                    Method::Insert if entry.append_up => labels.dominates(entry.label, *session),
                    Method::Insert | Method::Update | Method::Delete
                        if entry.row_label.is_some() =>
                    {
                        reads
                    }
                    _ if entry.row_label.is_some() => false,
                    _ => *session == entry.label,
                };
                let rights = self.config.rights(roles, &name.schema, &name.name);
                let methods: Methods = rights.iter().filter(allows).collect();
                let is_internal = schema.is_sqlite() && builtins::is_sqlite_internal(&name.name);
                if matches!(relation.kind, Table | View | MaterializedView)
                    && !is_internal
                    && !methods.is_empty()
                {
                    tables.push(UsableTable {
                        site,
                        name: shown(name),
                        label: entry.label,
                        methods,
                    });
                }
            }
        }
        tables.sort_by(|a, b| (a.site, &a.name).cmp(&(b.site, &b.name)));
        tables
    }

    /// Identifies the catalog that it has of a site.
    pub fn schema_of(&self, site: SiteId) -> Weak<Schema> {
        self.site(site).schema.as_ref().map_or_else(Weak::new, Arc::downgrade)
    }

    /// Whether, in the catalog `now`, a name that `plan` uses could stand for something new.
    pub fn may_be_hidden(&self, plan: &Plan, now: &Arc<Schema>) -> bool {
        let then = self.site(plan.site).schema.as_ref();
        let Some(then) = then.filter(|then| !Arc::ptr_eq(then, now)) else { return false };
        // A plan does not list these, and they seldom change.
        let [old, new] = [then, now]
            .map(|schema| schema.catalog())
            .map(|it| (&it.functions, &it.operators, &it.casts, &it.types));
        let is_new = |id| then.id_of(now.name(id)).is_none();
        old != new
            || plan.names.iter().any(|name| now.called(name).any(is_new))
            || plan.accesses.iter().any(|access| now.namesakes(&access.table).any(is_new))
    }

    pub(crate) fn site(&self, site: SiteId) -> &SiteView {
        &self.sites[site.index()]
    }
}

impl SiteView {
    fn new(schema: Option<Arc<Schema>>, search_path: Option<&str>) -> Self {
        let catalog = schema.as_deref().map(Schema::catalog);
        let default = catalog.and_then(|catalog| catalog.settings.get("search_path"));
        let text = search_path.or(default.map(String::as_str)).unwrap_or(DEFAULT_PATH);
        // Whether a numbered temporary schema is the session's own depends on its connection.
        let is_plain = |path: &Vec<String>| !path.iter().any(|name| name.starts_with("pg_temp_"));
        let Some(mut path) = split_identifiers(text, ',').filter(is_plain) else {
            return Self { schema, path: Vec::new(), creates_in: None };
        };
        if schema.as_deref().is_some_and(Schema::is_sqlite) {
            path = vec!["public".into(), "pg_catalog".into()];
        } else if let Some(catalog) = catalog {
            path.iter_mut()
                .filter(|name| *name == "$user")
                .for_each(|name| name.clone_from(&catalog.login));
            path.retain(|name| {
                catalog.schemas.contains(name)
                    || ["pg_catalog", "information_schema", "pg_temp"].contains(&name.as_str())
                    || name.starts_with("pg_toast")
            });
        }
        let creates_in = path.first().cloned();
        // Postgres looks in these first, unless the path says where.
        for implied in ["pg_catalog", TEMPORARY] {
            if !path.iter().any(|name| name == implied) {
                path.insert(0, implied.into());
            }
        }
        Self { schema, path, creates_in }
    }

    /// Refuses a path that the site may read in another way. Even a statement that qualifies its
    /// tables looks there for operators and functions.
    pub fn check_path(&self) -> Result<(), SqlError> {
        if !self.path.is_empty() {
            return Ok(());
        }
        Err(SqlError::unsupported("cannot tell which schemas search_path names")
            .with_hint("SET it to a plain list of names, with pg_temp for the temporary schema."))
    }

    /// The schemas in which a name is looked for.
    pub fn searched<'a>(&'a self, name: &'a Written) -> &'a [String] {
        name.schema.as_ref().map_or(&self.path, std::slice::from_ref)
    }

    /// The relation that the site would take a name for.
    pub fn resolve(&self, written: &Written) -> Option<Found> {
        let schema = self.schema.as_deref();
        if let Some(schema) = schema.filter(|schema| schema.is_sqlite()) {
            return self.resolve_in_sqlite(schema, written);
        }
        self.matches(written).next()
    }

    /// Every relation of a Postgres site that has the name, in the order searched.
    pub fn matches<'a>(&'a self, written: &'a Written) -> impl Iterator<Item = Found> {
        self.searched(written).iter().filter_map(|space| {
            let system = builtins::relation(space, &written.name).map(Found::System);
            system.or_else(|| self.schema.as_ref()?.find(space, &written.name).map(Found::Relation))
        })
    }

    fn resolve_in_sqlite(&self, schema: &Schema, written: &Written) -> Option<Found> {
        let name = written.name.to_ascii_lowercase();
        let spaces = self.searched(written);
        let in_public = spaces.iter().any(|space| space.eq_ignore_ascii_case("public"));
        let system = spaces.iter().find_map(|space| builtins::relation(space, &name));
        match schema.find("public", &name) {
            Some(id) if in_public && !builtins::is_sqlite_internal(&name) => {
                Some(Found::Relation(id))
            }
            // SQLite has no schemas to keep a table apart from a catalog of the same name.
            Some(_) if in_public || system.is_some() => Some(Found::System(Builtin::BeyondSite)),
            _ => system.map(Found::System),
        }
    }
}
