//! Postgres databases as Tiergate sites.
//!
//! A data connection is a bare socket, logged in and then handed over, so that the proxy relays
//! the server's own bytes. One control connection reads the catalog, a second watches the waits for
//! locks and settles prepared transactions, and a third holds the lease.

mod control;
mod endpoint;
pub mod feed;
mod lease;
mod login;
mod marks;
mod roles;
mod tls;
mod trust;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use tiergate_adapters::{
    Catalog, Connection, Grant, Lease, Roster, Site, SqlError, SqlState, Term, Verdict,
};
use tokio::sync::{Mutex, RwLock};
use tokio_postgres::Client;

use control::{Control, Probe};
use endpoint::Endpoint;
pub use lease::PLACE;
use marks::Holder;
use roles::Defaults;
pub use roles::{LabelRole, MARKER_FUNCTION, ROLE_PATTERN};

const CATALOG_QUERY: &str = include_str!("catalog.sql");

/// One Postgres database.
pub struct PostgresSite {
    endpoint: Arc<Endpoint>,
    control: Arc<Control>,
    /// Identifies the latest lease taken, which data connections check is still held.
    holder: Mutex<Option<Holder>>,
    /// Set for good once the site is seen to be provisioned. Held while making a connection
    /// that a later value may have to end.
    defaults: RwLock<Option<Defaults>>,
    /// Whether `defaults` is set, and so no data connection is the login's.
    provisioned: AtomicBool,
    /// Whether every data connection tests row policies before a statement's own conditions.
    policies_first: AtomicBool,
    login_used: AtomicBool,
    role_used: AtomicBool,
}

/// A connection as the site's login, with `pg_catalog` alone on its search path.
pub struct Administrator(Probe);

impl Administrator {
    pub fn client(&self) -> &Client {
        &self.0.client
    }
}

impl PostgresSite {
    /// Checks the URL. Nothing connects until the site is used.
    pub fn new(name: &str, url: &str) -> Result<Self, SqlError> {
        let endpoint = Arc::new(Endpoint::parse(name, url)?);
        Ok(Self {
            control: Arc::new(Control::new(Arc::clone(&endpoint))),
            endpoint,
            holder: Mutex::default(),
            defaults: RwLock::default(),
            provisioned: AtomicBool::new(false),
            policies_first: AtomicBool::new(false),
            login_used: AtomicBool::new(false),
            role_used: AtomicBool::new(false),
        })
    }

    /// The role that this label's connections log in as, once the site is provisioned.
    pub fn role(&self, label: &str) -> LabelRole {
        LabelRole::new(&self.endpoint, label)
    }

    /// What the name of each of this database's roles starts with.
    pub fn role_prefix(&self) -> String {
        roles::prefix(&self.endpoint)
    }

    /// Whether the site lets this role log in.
    pub async fn admits(&self, role: &LabelRole) -> bool {
        let defaults = Defaults {
            options: String::new(),
            search_path: "pg_catalog".into(),
            policies_first: false,
        };
        let role = Some((role, &defaults));
        login::connect(&self.endpoint, self.control.clone(), None, role).await.is_ok()
    }

    pub async fn administer(&self) -> Result<Administrator, SqlError> {
        let open = Probe::open(&self.endpoint, "");
        self.endpoint.bounded(self.endpoint.connect_timeout(), open).await.map(Administrator)
    }

    /// As [`Self::administer`], but with the site's own default isolation.
    pub async fn inspect(&self) -> Result<Administrator, SqlError> {
        let open = Probe::open_to_inspect(&self.endpoint);
        self.endpoint.bounded(self.endpoint.connect_timeout(), open).await.map(Administrator)
    }

    async fn take_lease(&self, term: Option<&dyn Term>) -> Result<Box<dyn Lease>, SqlError> {
        let (lease, holder) = lease::take(&self.endpoint, term).await?;
        *self.holder.lock().await = Some(holder);
        Ok(lease)
    }

    /// From now on, connects as the labels' roles. Gives a text that changes with their defaults.
    async fn adopt_roles(&self, catalog: &Catalog) -> Result<String, SqlError> {
        let settings = self.control.login_defaults().await?;
        let defaults = Defaults::new(&settings, catalog, &self.endpoint.user);
        let mut current = self.defaults.write().await;
        // Row security does not bind the login, and leaks where policies do not come first. So no
        // transaction on such a connection may go on.
        let unsafe_ones = match &*current {
            None => self.login_used.load(Ordering::Acquire),
            Some(old) => {
                defaults.policies_first
                    && !old.policies_first
                    && self.role_used.load(Ordering::Acquire)
            }
        };
        if unsafe_ones {
            let epoch = self.holder.lock().await.map_or(0, |holder| marks::short(holder.epoch));
            self.control.end(&marks::end_marked(&format!("epoch = {epoch}"))).await?;
        }
        let version =
            format!("{} {}", roles::fingerprint(&defaults.options), defaults.policies_first);
        self.policies_first.store(defaults.policies_first, Ordering::Release);
        *current = Some(defaults);
        self.provisioned.store(true, Ordering::Release);
        Ok(version)
    }

    /// Makes a catalog say how names resolve for the labels' roles, whichever role read it.
    fn as_roles_see(&self, mut catalog: Catalog) -> Result<Catalog, SqlError> {
        if !self.provisioned.load(Ordering::Acquire) {
            return Ok(catalog);
        }
        let (login, prefix) = (&self.endpoint.user, self.role_prefix());
        if let Some(schema) = catalog.schemas.iter().find(|schema| schema.starts_with(&prefix)) {
            let message = format!("schema \"{schema}\" is named like the role of a label");
            return Err(SqlError::unsupported(message)
                .with_hint("Give it another name, since \"$user\" would stand for it."));
        }
        catalog.provisioned = roles::is_marked(&catalog);
        if !self.policies_first.load(Ordering::Acquire) {
            // A session's own catalog may show a new policy before its connection has been ended.
            catalog.relations.iter_mut().for_each(|relation| relation.row_security = None);
        }
        catalog.login.clone_from(login);
        if catalog.schemas.contains(login) {
            // Only the default path leads there. A `$user` that a client sets finds no schema.
            catalog.login.clear();
            if let Some(path) = catalog.settings.get_mut("search_path") {
                *path = roles::spell_out_user(path, login);
            }
        }
        Ok(catalog)
    }

    fn parse_catalog(&self, answer: &str) -> Result<Catalog, SqlError> {
        serde_json::from_str(answer).map_err(|cause| {
            let site = &self.endpoint.site;
            SqlError::new(
                SqlState::INTERNAL_ERROR,
                format!("the catalog of site \"{site}\" cannot be understood: {cause}"),
            )
            .with_hint("Tiergate needs Postgres 13 or later.")
        })
    }
}

#[async_trait]
impl Site for PostgresSite {
    async fn connect(&self, grant: Grant) -> Result<Connection, SqlError> {
        let holder = *self.holder.lock().await;
        let current = self.defaults.read().await;
        let Some(defaults) = current.clone() else {
            self.login_used.store(true, Ordering::Release);
            return login::connect(&self.endpoint, self.control.clone(), holder, None).await;
        };
        let _held = (!defaults.policies_first).then_some(current);
        self.role_used.store(true, Ordering::Release);
        let role = self.role(&grant.label);
        let login = Some((&role, &defaults));
        let connection = login::connect(&self.endpoint, self.control.clone(), holder, login).await;
        connection.map_err(|error| match error.message.contains(&role.name) {
            true => error.with_hint(format!(
                "The site is provisioned, so label \"{}\" logs in as its own role. Run \
                 `tiergate provision --apply`, and see that pg_hba.conf admits that role.",
                grant.label
            )),
            false => error,
        })
    }

    async fn lease(&self) -> Result<Box<dyn Lease>, SqlError> {
        self.take_lease(None).await
    }

    async fn lease_in(&self, term: &dyn Term) -> Result<Box<dyn Lease>, SqlError> {
        self.take_lease(Some(term)).await
    }

    async fn evict(&self, roster: &Roster) -> Result<(), SqlError> {
        lease::evict(&self.endpoint, roster).await
    }

    async fn prepared(&self) -> Result<Vec<String>, SqlError> {
        self.control.prepared().await
    }

    async fn settle(&self, name: &str, verdict: Verdict<'_>) -> Result<(), SqlError> {
        self.control.settle(name, verdict).await
    }

    async fn catalog(&self) -> Result<Catalog, SqlError> {
        let mut catalog = self.parse_catalog(&self.control.catalog().await?)?;
        if roles::is_marked(&catalog) || self.provisioned.load(Ordering::Acquire) {
            // A change to the settings retires the pooled connections.
            let version = self.adopt_roles(&catalog).await?;
            catalog.settings.insert("tiergate_roles".into(), version);
        }
        self.as_roles_see(catalog)
    }

    async fn catalog_stamp(&self) -> Result<String, SqlError> {
        self.control.stamp().await
    }

    async fn lock_waits(&self) -> Result<Vec<(i32, i32)>, SqlError> {
        self.control.lock_waits().await
    }

    fn feeds(self: Arc<Self>) -> Option<Arc<dyn tiergate_adapters::feed::FeedSite>> {
        Some(self)
    }

    fn catalog_query(&self) -> &str {
        CATALOG_QUERY
    }

    fn decode_catalog(&self, answer: &str) -> Result<Catalog, SqlError> {
        self.as_roles_see(self.parse_catalog(answer)?)
    }
}
