//! The roles, owners, privileges and policies that a database has now.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use tokio_postgres::Client;

/// Stands for PUBLIC among grantees. No role has an empty name.
pub const PUBLIC: &str = "";

#[derive(Deserialize)]
pub struct Survey {
    pub login: String,
    pub may_create_roles: bool,
    /// Whether the login has the privileges of the roles that it is a member of.
    pub inherits: bool,
    /// The roles of this database's labels, past and present.
    pub roles: BTreeMap<String, Role>,
    pub defaults: BTreeSet<DefaultPrivilege>,
    pub objects: Vec<Object>,
}

#[derive(Deserialize)]
pub struct Role {
    /// Whether the login has its privileges.
    pub joined: bool,
    pub powerful: bool,
    pub member_of: Vec<String>,
}

#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct DefaultPrivilege {
    pub creator: String,
    pub schema: Option<String>,
    pub class: String,
    pub grantee: String,
    pub privilege: String,
}

#[derive(Clone, Copy, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Database,
    Schema,
    Routine,
    Type,
    Sequence,
    Table,
    View,
    #[default]
    OtherRelation,
}

impl Kind {
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Database => "DATABASE",
            Self::Schema => "SCHEMA",
            Self::Routine => "ROUTINE",
            Self::Type => "TYPE",
            Self::Sequence => "SEQUENCE",
            Self::Table | Self::View | Self::OtherRelation => "TABLE",
        }
    }

    pub fn is_relation(self) -> bool {
        matches!(self, Self::Sequence | Self::Table | Self::View | Self::OtherRelation)
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Object {
    pub kind: Kind,
    /// Its name as SQL.
    pub target: String,
    pub schema: String,
    pub name: String,
    pub owner: String,
    pub in_extension: bool,
    /// Each grantee but the owner, with a privilege.
    pub grants: BTreeSet<(String, String)>,
    pub column_grantees: Vec<String>,
    /// The login's privileges on a database or a schema.
    pub held: Vec<String>,
    /// Whether it is a SECURITY DEFINER routine that a statement can call.
    pub definer: bool,
    pub source: String,
    /// The targets of the tables that it inherits from, or that a sequence belongs to.
    pub parents: Vec<String>,
    pub partition: bool,
    pub barrier: bool,
    /// Whether row security is enabled, and whether it is forced.
    pub secured: bool,
    pub forced: bool,
    /// Each with its default.
    pub columns: BTreeMap<String, Option<String>>,
    /// Our policies, each with its comment.
    pub policies: BTreeMap<String, String>,
    /// The comment on our trigger.
    pub stamp: Option<String>,
}

pub async fn take(client: &Client, role_prefix: &str) -> anyhow::Result<Survey> {
    let row = client.query_one(include_str!("survey.sql"), &[&role_prefix]).await?;
    Ok(serde_json::from_str(row.try_get(0)?)?)
}
