//! The login roles that `tiergate provision` makes, one for each label: their names, their
//! passwords, and how a connection takes on the defaults of the site's own login.

use ring::{digest, hmac};
use tiergate_adapters::Catalog;

use crate::endpoint::Endpoint;

/// A Postgres regular expression for the name of a label's role, in any database.
pub const ROLE_PATTERN: &str = "^tiergate_[0-9a-f]{12}_";

/// A site is provisioned if this function is in the schema `tiergate`.
pub const MARKER_FUNCTION: &str = "stamp";

/// The login of one label at one site.
pub struct LabelRole {
    pub name: String,
    /// None if the site's URL has no password to derive it from.
    pub password: Option<String>,
}

impl LabelRole {
    pub(crate) fn new(endpoint: &Endpoint, label: &str) -> Self {
        let plain = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' };
        let slug: String = label.chars().take(24).map(plain).collect();
        let name = format!("{}{slug}_{}", prefix(endpoint), fingerprint(label));
        let secret = endpoint.config.get_password().filter(|secret| !secret.is_empty());
        let password = secret.map(|secret| {
            let key = hmac::Key::new(hmac::HMAC_SHA256, secret);
            hex::encode(hmac::sign(&key, name.as_bytes()))
        });
        Self { name, password }
    }
}

/// What the names of this database's roles start with. Roles belong to the whole server.
pub fn prefix(endpoint: &Endpoint) -> String {
    format!("tiergate_{}_", fingerprint(endpoint.config.get_dbname().unwrap_or(&endpoint.user)))
}

pub fn fingerprint(text: &str) -> String {
    hex::encode(&digest::digest(&digest::SHA256, text.as_bytes()).as_ref()[..6])
}

pub fn is_marked(catalog: &Catalog) -> bool {
    let mut names = catalog.functions.iter().map(|function| &function.name);
    names.any(|name| name.schema == "tiergate" && name.name == MARKER_FUNCTION)
}

/// The settings that make a role's session start as the login's would.
#[derive(Clone)]
pub struct Defaults {
    /// The login's own `ALTER ROLE ... SET`, in the form of the `options` startup parameter.
    pub options: String,
    pub search_path: String,
    /// Whether some table has row labels, so that sessions must start with [`POLICIES_FIRST`].
    pub policies_first: bool,
}

/// Postgres tests a condition ahead of a row policy if it costs less than ten operators and passes
/// no column to a function that can fail. But `body <> 'x' OR (SELECT 1 / 0) = 1` is such a
/// condition, and it fails on a hidden `x`. When operators cost nothing, none is that cheap.
pub const POLICIES_FIRST: (&str, &str) = ("cpu_operator_cost", "0");

impl Defaults {
    /// Each of `settings` is `name=value`, and a later one wins.
    pub fn new(settings: &[String], catalog: &Catalog, login: &str) -> Self {
        let mut options = String::new();
        for setting in settings {
            options += " -c ";
            for c in setting.chars() {
                if c == '\\' || c.is_ascii_whitespace() || c == '\x0b' {
                    options.push('\\');
                }
                options.push(c);
            }
        }
        let path = catalog.settings.get("search_path").map_or("", String::as_str);
        let policies_first = catalog.relations.iter().any(|it| it.row_security.is_some());
        Self { options, search_path: spell_out_user(path, login), policies_first }
    }
}

/// A search path with the login's name in place of `$user`.
pub fn spell_out_user(path: &str, login: &str) -> String {
    let mut quoted = false;
    let entries = path.split(|c| {
        quoted ^= c == '"';
        c == ',' && !quoted
    });
    let spell = |entry: &str| match entry.trim() {
        name if name == "\"$user\"" || name.eq_ignore_ascii_case("$user") => {
            postgres_protocol::escape::escape_identifier(login)
        }
        _ => entry.to_owned(),
    };
    entries.map(spell).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_whole_entry_stands_for_the_user() {
        let path = super::spell_out_user(r#""$user", "a,$user,b", $USER"#, "o\"k");
        assert_eq!(path, r#""o""k", "a,$user,b","o""k""#);
    }
}
