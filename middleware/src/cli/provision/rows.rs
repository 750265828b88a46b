//! Row labels, as row security policies and a trigger that stamps new rows.
//!
//! Both go by `session_user`, which neither a view nor a SECURITY DEFINER function changes.
//! Each carries a digest of its SQL as its comment, by which a later run knows that it is current.

use std::collections::BTreeMap;

use postgres_protocol::escape::{escape_identifier as quote, escape_literal as literal};
use ring::digest::{SHA256, digest};
use tiergate_config::{LabelId, SPACE_PATTERN, TableEntry};
use tiergate_postgres::{MARKER_FUNCTION, ROLE_PATTERN};

use super::plan::Planner;
use super::survey::{Kind, Object};

/// Lets everyone past row security on a table that had none.
const OPEN: &str = "tiergate_open";
/// Lets the owner past row security that did not use to be forced.
const OWNER: &str = "tiergate_owner";

fn fingerprint(sql: &str) -> String {
    hex::encode(&digest(&SHA256, sql.as_bytes()).as_ref()[..8])
}

impl Planner<'_> {
    /// The column of row labels, if the entry names one and the relation can have it.
    pub fn label_column<'e>(object: &Object, entry: &'e TableEntry) -> Option<&'e str> {
        let column = entry.row_label.as_deref()?;
        (object.kind == Kind::Table && object.columns.contains_key(column)).then_some(column)
    }

    /// The trigger's function, which also marks the site as provisioned.
    pub fn stamp_function(&mut self) {
        let mut source = "DECLARE label text := CASE session_user WHEN '' THEN NULL".to_owned();
        for served in self.served {
            let (role, label) = (&served.role.name, self.config.labels.name(served.label));
            source += &format!(" WHEN {} THEN {}", literal(role), literal(label));
        }
        source += " END; BEGIN IF label IS NULL THEN RETURN NEW; END IF; \
                   RETURN jsonb_populate_record(NEW, jsonb_build_object(TG_ARGV[0], label)); END";
        let mut ours = self.survey.objects.iter().filter(|object| object.schema == "tiergate");
        if !ours.clone().any(|object| object.kind == Kind::Schema) {
            let login = quote(&self.survey.login);
            self.push(format!("CREATE SCHEMA IF NOT EXISTS tiergate AUTHORIZATION {login}"));
            // Default privileges would open it, and its functions are trusted.
            let roles: Vec<_> = self.served.iter().map(|served| quote(&served.role.name)).collect();
            self.push(format!("REVOKE ALL ON SCHEMA tiergate FROM PUBLIC, {}", roles.join(", ")));
        }
        if !ours.any(|object| object.name == MARKER_FUNCTION && object.source == source) {
            let function = format!("FUNCTION tiergate.{MARKER_FUNCTION}()");
            self.push(format!(
                "CREATE OR REPLACE {function} RETURNS trigger LANGUAGE plpgsql \
                 SET search_path = pg_catalog, pg_temp AS {}",
                literal(&source)
            ));
            self.push(format!("ALTER {function} OWNER TO {}", quote(&self.survey.login)));
        }
    }

    pub fn drop_stale_stamp(&mut self, table: &Object, column: Option<&str>) {
        if table.stamp.is_some() && table.stamp != column.map(fingerprint) {
            self.push(format!("DROP TRIGGER IF EXISTS tiergate_stamp ON {}", table.target));
        }
    }

    pub fn add_stamp(&mut self, table: &Object, column: Option<&str>) {
        let Some(column) = column.filter(|&it| table.stamp != Some(fingerprint(it))) else {
            return;
        };
        let target = &table.target;
        self.push(format!("DROP TRIGGER IF EXISTS tiergate_stamp ON {target}"));
        self.push(format!(
            "CREATE TRIGGER tiergate_stamp BEFORE INSERT ON {target} FOR EACH ROW \
             WHEN (NEW.{} IS NULL) EXECUTE FUNCTION tiergate.{MARKER_FUNCTION}({})",
            quote(column),
            literal(column)
        ));
        let comment = fingerprint(column);
        self.push(format!("COMMENT ON TRIGGER tiergate_stamp ON {target} IS '{comment}'"));
    }

    pub fn row_security(&mut self, table: &Object, entry: Option<&TableEntry>) {
        if table.kind != Kind::Table {
            return;
        }
        let target = &table.target;
        let has = |policy| table.policies.contains_key(policy);
        // What the application itself asked for.
        let secured = table.secured && !has(OPEN);
        let forced = secured && table.forced && !has(OWNER);
        let column = entry.and_then(|entry| Self::label_column(table, entry));
        let mut due = BTreeMap::new();
        if let (Some(entry), Some(column)) = (entry, column) {
            let seen = self.condition(entry, column, |session, row| self.dominates(session, row));
            let own = self.condition(entry, column, |session, row| session == row);
            let name = format!("tiergate_rows_{}", self.config.row_policy_digest(self.site, entry));
            due.insert(name, format!("AS RESTRICTIVE USING ({seen}) WITH CHECK ({own})"));
            for command in ["update", "delete"] {
                let policy = format!("AS RESTRICTIVE FOR {command} USING ({own})");
                due.insert(format!("tiergate_{command}"), policy);
            }
            if !secured {
                due.insert(OPEN.into(), "USING (true)".into());
            } else if !forced {
                let owner = if self.is_ours(table) { &self.survey.login } else { &table.owner };
                due.insert(OWNER.into(), format!("TO {} USING (true)", quote(owner)));
            }
        } else if entry.is_some() && secured && !forced && self.is_ours(table) {
            // These policies did not bind the login, so they bind no label that stands in for it.
            let roles: Vec<_> = self.served.iter().map(|it| quote(&it.role.name)).collect();
            due.insert("tiergate_labels".into(), format!("TO {} USING (true)", roles.join(", ")));
        }
        for name in table.policies.keys().filter(|&name| !due.contains_key(name)) {
            self.push(format!("DROP POLICY IF EXISTS {} ON {target}", quote(name)));
        }
        for (name, policy) in due {
            let comment = fingerprint(&policy);
            if table.policies.get(&name) != Some(&comment) {
                self.push(format!("DROP POLICY IF EXISTS {name} ON {target}"));
                self.push(format!("CREATE POLICY {name} ON {target} {policy}"));
                self.push(format!("COMMENT ON POLICY {name} ON {target} IS '{comment}'"));
            }
        }
        if column.is_some() || !table.policies.is_empty() {
            let (secured, forced) = (secured || column.is_some(), forced || column.is_some());
            if (secured, forced) != (table.secured, table.forced) {
                let enable = if secured { "ENABLE" } else { "DISABLE" };
                let force = if forced { "FORCE" } else { "NO FORCE" };
                self.push(format!(
                    "ALTER TABLE {target} {enable} ROW LEVEL SECURITY, {force} ROW LEVEL SECURITY"
                ));
            }
        }
        self.column_defaults(table, column);
    }

    /// Keeps the label column's default for direct users alone, so that the trigger sees a NULL.
    fn column_defaults(&mut self, table: &Object, labels: Option<&str>) {
        for (column, default) in &table.columns {
            let Some(default) = default else { continue };
            let original = (default.split_once(ROLE_PATTERN))
                .and_then(|(_, rest)| rest.split_once("ELSE ")?.1.strip_suffix("END"));
            let default = match (labels == Some(column), original) {
                (true, None) => {
                    format!(
                        "CASE WHEN session_user ~ '{ROLE_PATTERN}' THEN NULL ELSE {default} END"
                    )
                }
                (false, Some(original)) => original.trim_end().to_owned(),
                _ => continue,
            };
            let (target, column) = (&table.target, quote(column));
            self.push(format!("ALTER TABLE ONLY {target} ALTER {column} SET DEFAULT {default}"));
        }
    }

    /// Whether the session's label stands in `relation` to the row's. True for direct users.
    fn condition(
        &self,
        entry: &TableEntry,
        column: &str,
        relation: impl Fn(LabelId, LabelId) -> bool,
    ) -> String {
        let labels = &self.config.labels;
        let text = format!("({}::text COLLATE \"C\")", quote(column));
        let list = |rows: &[LabelId]| {
            rows.iter().map(|&row| literal(labels.name(row))).collect::<Vec<_>>().join(", ")
        };
        let all = self.config.row_labels(self.site, entry);
        let mut cases = String::new();
        for served in self.served {
            let mut rows = all.clone();
            rows.retain(|&row| relation(served.label, row));
            if rows.is_empty() {
                continue;
            }
            let patterns: Vec<_> = rows.iter().map(|&row| labels.spelling_pattern(row)).collect();
            // Only a label in some unusual spelling costs a regular expression.
            cases += &format!(
                "\n  WHEN session_user = {} THEN {text} IN ({}) OR ({text} NOT IN ({}) \
                 AND regexp_replace({text}, {}, '', 'g') ~ {})",
                literal(&served.role.name),
                list(&rows),
                list(&all),
                literal(SPACE_PATTERN),
                literal(&patterns.join("|")),
            );
        }
        format!("CASE{cases}\n  WHEN session_user ~ '{ROLE_PATTERN}' THEN false ELSE true END")
    }
}
