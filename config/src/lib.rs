//! Tiergate's configuration: its schema, its validation and the policy it states.
//!
//! A [`Config`] that exists is valid, and every name in it is resolved to an id. Loading reports
//! all of a file's errors at once. Nothing here opens a site or knows which tables exist.
//!
//! Each section has a module with a `read` function, called from `Config::read`. A key is valid
//! exactly when such a function asks for it, so a new key or section needs no other list.

mod audit;
mod bits;
mod cluster;
mod commit;
mod crown;
mod feeds;
mod handlers;
mod labels;
mod location;
mod method;
mod names;
mod order;
mod problem;
mod reader;
mod reload;
mod roles;
mod row_labels;
mod scheduler;
mod settings;
mod sites;
mod source;
mod tls;
mod units;
mod url;
mod users;
mod verifier;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

pub use audit::*;
pub use cluster::*;
pub use commit::{Action, Protocol};
pub use crown::*;
pub use feeds::*;
pub use handlers::{HandlerConfig, HandlerSource, Rule};
pub use labels::Labels;
pub use location::Location;
pub use method::{Method, Methods};
pub use names::Pattern;
pub use problem::{ConfigErrors, Problem, nearest};
pub use roles::Role;
pub use row_labels::SPACE_PATTERN;
pub use scheduler::{Scheduler, SchedulerSource};
pub use settings::{Isolation, Limits, Server, Transactions};
pub use sites::{FunctionEntry, SiteConfig, TableEntry};
pub use tls::{ServerTls, read_certificates, read_identity};
pub use url::{PostgresUrl, Roots, SslMode};
pub use users::User;
pub use verifier::Verifier;

use problem::Report;
use reader::Section;

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(u32);

        impl $name {
            pub const fn index(self) -> usize {
                self.0 as usize
            }

            pub const fn from_index(index: usize) -> Self {
                Self(index as u32)
            }
        }
    )*};
}

ids! {
    /// A label of [`Config::labels`]. The order of ids says nothing about dominance.
    LabelId,
    /// A place in [`Config::sites`].
    SiteId,
    /// A place in [`Config::roles`].
    RoleId,
    /// A place in [`Config::users`].
    UserId,
}

/// A valid configuration. Sites and handlers are sorted by name, and so are roles and users
/// until a reload appends some.
#[derive(Clone, Debug)]
pub struct Config {
    /// The file, as it was named to [`load`].
    pub path: PathBuf,
    pub server: Server,
    pub labels: Labels,
    pub sites: Vec<SiteConfig>,
    pub roles: Vec<Role>,
    pub users: Vec<User>,
    pub handlers: Vec<(String, HandlerConfig)>,
    pub transactions: Transactions,
    pub scheduler: Scheduler,
    pub limits: Limits,
    pub audit: Audit,
    pub cluster: Cluster,
    pub feeds: Option<Feeds>,
    /// What is allowed but probably unwise.
    pub warnings: Vec<Problem>,
    user_ids: HashMap<String, UserId>,
    role_ids: HashMap<String, RoleId>,
}

/// Loads a file, with the process's `TIERGATE__*` variables over it.
pub fn load(path: &Path) -> Result<Config, ConfigErrors> {
    load_with(path, std::env::vars_os())
}

/// Loads a file, with the `TIERGATE__*` variables among these over it.
pub fn load_with<S: Into<std::ffi::OsString>>(
    path: &Path,
    variables: impl IntoIterator<Item = (S, S)>,
) -> Result<Config, ConfigErrors> {
    load_after(None, path, variables)
}

fn load_after<S: Into<std::ffi::OsString>>(
    earlier: Option<&Config>,
    path: &Path,
    variables: impl IntoIterator<Item = (S, S)>,
) -> Result<Config, ConfigErrors> {
    let whole_file = |cause| ConfigErrors::whole_file(path, cause);
    let text = source::read_text(path).map_err(whole_file)?;
    let mut tree = source::parse(&text).map_err(whole_file)?;
    let report = Report::default();
    let variables = variables.into_iter().map(|(name, value)| (name.into(), value.into()));
    source::apply_overrides(&mut tree, variables, &report);
    Config::read(tree, path, earlier, &report)
}

impl Config {
    /// Loads text as if it were the file at `path`, with no overrides.
    pub fn from_toml(text: &str, path: &Path) -> Result<Config, ConfigErrors> {
        let tree = source::parse(text).map_err(|cause| ConfigErrors::whole_file(path, cause))?;
        Self::read(tree, path, None, &Report::default())
    }

    fn read(
        tree: source::Tree,
        path: &Path,
        earlier: Option<&Config>,
        report: &Report,
    ) -> Result<Config, ConfigErrors> {
        let file = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let folder = file.parent().unwrap_or(&file);

        let mut root = Section::root(tree, report);
        let server = Server::read(root.section("server"), folder);
        let errors_before = report.error_count();
        let mut labels = Labels::read(root.section("labels"), earlier.map(|it| &it.labels));
        let has_order = report.error_count() == errors_before;
        let mut sites = sites::read(root.section("sites"), &mut labels, folder);
        let roles = roles::read(root.section("roles"), &sites);
        let users = users::read(root.section("users"), &mut labels, &roles);
        let handlers = handlers::read(root.section("handlers"), &sites, folder);
        let transactions = Transactions::read(root.section("transactions"), &handlers);
        let scheduler = Scheduler::read(root.section("scheduler"), folder);
        let limits = Limits::read(root.section("limits"));
        let audit = Audit::read(root.section("audit"));
        let cluster = Cluster::read(root.section("cluster"), &sites, &transactions, folder);
        let feeds = root.take("feeds");
        let mut feeds = feeds.and_then(|it| Feeds::read(it.section(), &mut labels, &sites, folder));
        root.finish();

        // Only now is every label named.
        labels.seal();
        for site in &mut sites {
            site.seal(&labels, report);
        }

        if let Some(feeds) = &mut feeds {
            feeds.seal(&labels, &sites, &cluster, report);
        }

        let warnings = match report.conclude(path) {
            Ok(warnings) => warnings,
            Err(errors) => return Err(errors.with_labels(has_order.then_some(labels))),
        };
        let user_ids = (users.iter().enumerate())
            .map(|(index, user)| (user.name.clone(), UserId::from_index(index)))
            .collect();
        let role_ids = (roles.iter().enumerate())
            .map(|(index, role)| (role.name.clone(), RoleId::from_index(index)))
            .collect();
        Ok(Config {
            path: path.to_owned(),
            server,
            labels,
            sites,
            roles,
            users,
            handlers,
            transactions,
            scheduler,
            limits,
            audit,
            cluster,
            feeds,
            warnings,
            user_ids,
            role_ids,
        })
    }

    pub fn site(&self, id: SiteId) -> &SiteConfig {
        &self.sites[id.index()]
    }

    pub fn site_named(&self, name: &str) -> Option<SiteId> {
        let found = self.sites.binary_search_by(|site| site.name.as_str().cmp(name));
        found.ok().map(SiteId::from_index)
    }

    pub fn site_ids(&self) -> impl Iterator<Item = SiteId> + use<> {
        (0..self.sites.len()).map(SiteId::from_index)
    }

    pub fn user(&self, id: UserId) -> &User {
        &self.users[id.index()]
    }

    pub fn user_named(&self, name: &str) -> Option<UserId> {
        self.user_ids.get(name).copied()
    }

    pub fn role(&self, id: RoleId) -> &Role {
        &self.roles[id.index()]
    }

    pub fn role_named(&self, name: &str) -> Option<RoleId> {
        self.role_ids.get(name).copied()
    }

    /// Whether a site may hold rows whose label is strictly below `label`.
    pub fn has_below(&self, site: &SiteConfig, label: LabelId) -> bool {
        site.tables().any(|(_, table)| {
            self.labels.dominates(label, table.label) && (table.label != label || table.append_up)
        })
    }

    /// Whether a user may hold a session at this label, and if not, why.
    pub fn may_take(&self, user: UserId, label: LabelId) -> Result<(), String> {
        self.user(user).may_take(label, &self.labels)
    }

    /// What these roles, and those they inherit, may do to a table or a function.
    pub fn rights(&self, roles: &[RoleId], schema: &str, name: &str) -> Methods {
        roles.iter().fold(Methods::default(), |all, &id| all | self.role(id).rights(schema, name))
    }
}
