//! The labels, sites, tables and roles that every simulation uses.

use std::fmt::Write;
use std::path::Path;
use std::sync::Arc;

use tiergate_adapters::catalog::Name;
use tiergate_config::{Config, LabelId, SiteId};

use crate::schedule::Table;
use crate::significance::{Significance, Standing};

/// `North` and `South` lie between the other two, and are incomparable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Label {
    Low,
    North,
    South,
    High,
}

/// Two Postgres databases and a SQLite file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Site {
    A,
    B,
    File,
}

/// `Clerk` and `Auditor` lie between the other two, and are incomparable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Visitor,
    Clerk,
    Auditor,
    Manager,
}

/// One of the tables that a site has for a label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Relation {
    pub site: Site,
    pub label: Label,
    pub number: u8,
}

impl Label {
    pub const ALL: [Self; 4] = [Self::Low, Self::North, Self::South, Self::High];

    pub fn name(self) -> &'static str {
        ["low", "north", "south", "high"][self as usize]
    }

    pub fn dominates(self, other: Self) -> bool {
        self == other || self == Self::High || other == Self::Low
    }
}

impl Site {
    pub const ALL: [Self; 3] = [Self::A, Self::B, Self::File];

    pub(super) fn of(id: SiteId) -> Self {
        Self::ALL[id.index()]
    }

    pub(super) fn id(self) -> SiteId {
        SiteId::from_index(self as usize)
    }
}

impl Role {
    pub const ALL: [Self; 4] = [Self::Visitor, Self::Clerk, Self::Auditor, Self::Manager];

    /// Also the name of the one user who has it.
    pub fn name(self) -> &'static str {
        ["visitor", "clerk", "auditor", "manager"][self as usize]
    }

    /// Stated here, and not asked of the code under test.
    pub fn outranks(self, other: Self) -> bool {
        self != other && (self == Self::Manager || other == Self::Visitor)
    }
}

pub struct World {
    pub(super) config: Arc<Config>,
    pub(super) significance: Arc<Significance>,
    pub(super) pool_size: usize,
    labels: [LabelId; 4],
    standings: [Arc<Standing>; 4],
}

impl World {
    /// The connections of each pool that are kept for managers.
    pub const RESERVE: usize = 1;
    /// How many keys a transaction may lock. It is small, so that escalation is common.
    pub const ROW_LOCKS: usize = 3;

    /// `pool_size` is raised, if need be, to leave a connection beyond the reserve.
    pub fn new(pool_size: usize) -> Self {
        let pool_size = pool_size.max(Self::RESERVE + 1);
        let mut config = Config::from_toml(&settings(), Path::new("simulation.toml"))
            .expect("the simulation's own configuration is valid");
        config.limits.row_locks = Self::ROW_LOCKS;
        config.sites.iter_mut().for_each(|site| site.pool_size = pool_size);
        let significance = Significance::new(&config);
        let labels = Label::ALL.map(|label| config.labels.find(label.name()).expect("declared"));
        let standings = Role::ALL.map(|role| {
            let user = config.user_named(role.name()).expect("declared");
            significance.standing(user, &config.user(user).roles)
        });
        Self {
            config: config.into(),
            significance: significance.into(),
            pool_size,
            labels,
            standings,
        }
    }

    pub(super) fn label(&self, label: Label) -> LabelId {
        self.labels[label as usize]
    }

    pub(super) fn standing(&self, role: Role) -> Arc<Standing> {
        self.standings[role as usize].clone()
    }
}

impl Relation {
    pub(super) fn table(self) -> Table {
        let name = format!("{}_{}", self.label.name(), self.number);
        Table::new(self.site.id(), Arc::new(Name { schema: "public".into(), name }))
    }
}

fn settings() -> String {
    let mut text = format!(
        "labels.above = {{ low = [], north = ['low'], south = ['low'], high = ['north', 'south'] }}
         roles.visitor = {{ rights = {{ 'low_*' = 'select' }} }}
         roles.clerk = {{ rights = {{ 'north_*' = 'update' }}, priority = 1 }}
         roles.auditor = {{ rights = {{ 'south_*' = 'update' }}, priority = 1 }}
         roles.manager = {{ rights = {{ '*' = 'all' }}, priority = 10, reserve = {} }}\n",
        World::RESERVE
    );
    let tables = Label::ALL.map(|label| format!("'{0}_*' = '{0}'", label.name())).join(", ");
    // No site is ever opened. The names sort as `Site` does.
    let urls = [
        ("a", "postgres://app@localhost/a"),
        ("b", "postgres://app@localhost/b"),
        ("file", "sqlite:file.db"),
    ];
    for (name, url) in urls {
        let _ = writeln!(text, "sites.{name} = {{ url = '{url}', tables = {{ {tables} }} }}");
    }
    for name in Role::ALL.map(Role::name) {
        let _ = writeln!(
            text,
            "users.{name} = {{ password = 'unused', clearance = 'high', roles = ['{name}'] }}"
        );
    }
    text
}
