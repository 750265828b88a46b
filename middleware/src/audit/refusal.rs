//! Describes a refusal without its message, which may quote anything that the client sent.

use serde::Serialize;
use tiergate_adapters::{SqlError, SqlState};

use crate::proxy::Proxy;
use crate::session::table_name;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Label,
    Right,
    Guard,
    Limit,
    /// The database's own.
    Site,
    /// A declassification that could not be recorded.
    Audit,
}

impl Reason {
    pub const ALL: [Self; 6] =
        [Self::Label, Self::Right, Self::Guard, Self::Limit, Self::Site, Self::Audit];

    pub fn name(self) -> &'static str {
        ["label", "right", "guard", "limit", "site", "audit"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Refusal {
    pub reason: Reason,
    pub sqlstate: String,
    pub rule: &'static str,
    /// The table, function or label, if a catalog or the configuration has that name.
    pub object: Option<String>,
}

/// Words of a message, and what is recorded for it. The first that fits is used.
type Rules = &'static [(&'static str, Reason, &'static str)];

const DENIALS: Rules = &[
    ("failed at its site", Reason::Site, "the site refused it"),
    ("cannot be audited", Reason::Audit, "declassifying while the audit log cannot record it"),
    ("reads only what its label", Reason::Label, "reading what the label does not dominate"),
    ("writes only at its own label", Reason::Label, "writing at another label"),
    ("it has no label", Reason::Label, "using a table that has no label"),
    ("does not serve sessions at", Reason::Label, "using a site outside its range"),
    ("at the lowest label", Reason::Label, "using what only a site's lowest label may"),
    ("only rows of its own label", Reason::Label, "writing a row of another label"),
    ("row labels", Reason::Label, "reaching rows of other labels"),
    ("has the right \"select\"", Reason::Right, "lacking the right to select"),
    ("has the right \"insert\"", Reason::Right, "lacking the right to insert"),
    ("has the right \"update\"", Reason::Right, "lacking the right to update"),
    ("has the right \"delete\"", Reason::Right, "lacking the right to delete"),
    ("has the right \"truncate\"", Reason::Right, "lacking the right to truncate"),
    ("has the right \"create\"", Reason::Right, "lacking the right to create"),
    ("has the right \"alter\"", Reason::Right, "lacking the right to alter"),
    ("has the right \"drop\"", Reason::Right, "lacking the right to drop"),
    ("has the right \"execute\"", Reason::Right, "lacking the right to execute"),
    ("does not have the role", Reason::Right, "taking a role that was not granted"),
    ("only an admin", Reason::Right, "not being an admin"),
    ("is not declared", Reason::Guard, "calling an undeclared function"),
    ("cannot tell", Reason::Guard, "running what cannot be analysed"),
    ("not allowed through Tiergate", Reason::Guard, "reaching past labels and rights"),
    ("cannot be set", Reason::Guard, "changing a forbidden setting"),
    ("declassif", Reason::Guard, "misusing a view that declassifies"),
    ("", Reason::Guard, "running what the guard forbids"),
];

const LABEL_CHANGES: Rules = &[
    ("can only rise", Reason::Label, "lowering the session's label"),
    ("cannot take the label", Reason::Label, "taking a label that the user may not"),
    ("", Reason::Right, "no longer being allowed this session"),
];

const LIMITS: Rules = &[
    ("nested too deeply", Reason::Limit, "passing the limit on depth"),
    ("too many parts", Reason::Limit, "passing the limit on a statement's size"),
    ("a message of", Reason::Limit, "passing the limit on a message's size"),
    ("may prepare", Reason::Limit, "passing the limit on prepared statements"),
    ("portals open", Reason::Limit, "passing the limit on portals"),
    ("savepoints", Reason::Limit, "passing the limit on savepoints"),
    ("keep a connection", Reason::Limit, "passing the limit on kept connections"),
    ("too many clients", Reason::Limit, "passing the limit on clients"),
    ("", Reason::Limit, "passing a limit"),
];

impl Refusal {
    /// `None` for an error that is no refusal.
    pub fn of(error: &SqlError, proxy: &Proxy) -> Option<Self> {
        let rules = match error.state {
            SqlState::INSUFFICIENT_PRIVILEGE => DENIALS,
            SqlState::INVALID_AUTHORIZATION => LABEL_CHANGES,
            SqlState::TOO_MANY_CONNECTIONS | SqlState::LIMIT_EXCEEDED => LIMITS,
            _ => return None,
        };
        // Only Postgres names the routine that raised an error.
        let by_postgres = error.other.iter().any(|(field, _)| *field == b'R');
        let &(_, reason, rule) = match by_postgres {
            true => &DENIALS[0],
            false => rules.iter().find(|(words, ..)| error.message.contains(words))?,
        };
        let mut quoted = error.message.split('"').skip(1).step_by(2);
        let object = match (error.state, reason) {
            // Postgres quotes few names, and a function's RAISE can quote any value.
            (_, Reason::Site) => (error.message.strip_prefix("permission denied for "))
                .and_then(|rest| known_object(rest.rsplit(' ').next()?, proxy)),
            (SqlState::INVALID_AUTHORIZATION, _) => {
                let labels = &proxy.config.labels;
                let label = quoted.nth(1).and_then(|text| labels.find(text).ok());
                label.map(|label| labels.name(label).to_owned())
            }
            _ => quoted.next().and_then(|name| known_object(name, proxy)),
        };
        Some(Self { reason, sqlstate: error.state.as_str().to_owned(), rule, object })
    }
}

/// A relation or a function that some site has.
fn known_object(text: &str, proxy: &Proxy) -> Option<String> {
    let bare = text.strip_prefix("pg_catalog.").unwrap_or(text);
    let mut schemas = proxy.config.site_ids().filter_map(|site| proxy.sites.schema(site));
    let known = schemas.any(|schema| {
        let catalog = schema.catalog();
        let relations = catalog.relations.iter().map(|relation| &relation.name);
        let mut names = relations.chain(catalog.functions.iter().map(|function| &function.name));
        names.any(|name| text.ends_with(&name.name) && table_name(name) == text)
            || catalog.built_in_functions.binary_search_by(|name| name.as_str().cmp(bare)).is_ok()
    });
    known.then(|| text.to_owned())
}
