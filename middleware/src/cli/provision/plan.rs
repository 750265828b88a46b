//! The statements that take a database from what it has to what the labels ask for.
//! A database that has it all needs none.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use postgres_protocol::escape::{escape_identifier as quote, escape_literal};
use tiergate_config::{Config, FunctionEntry, LabelId, Pattern, SiteId, TableEntry, Verifier};
use tiergate_postgres::LabelRole;

use super::survey::{DefaultPrivilege, Kind, Object, PUBLIC, Survey};

const CHANGE: &[&str] = &["SELECT", "INSERT", "UPDATE", "DELETE"];
const WRITE: &[&str] = &["SELECT", "INSERT", "UPDATE", "DELETE", "TRUNCATE"];

/// A label that the site serves.
pub struct Served {
    pub label: LabelId,
    pub role: LabelRole,
    /// Whether its role is known to log in with its present password.
    pub admitted: bool,
}

pub struct Planner<'a> {
    pub config: &'a Config,
    pub site: SiteId,
    pub served: &'a [Served],
    pub survey: &'a Survey,
    pub plan: Plan,
}

#[derive(Default)]
pub struct Plan {
    pub statements: Vec<String>,
    /// Whether some statement needs the right to create roles.
    pub changes_roles: bool,
    pub warnings: Vec<String>,
}

fn grantee(name: &str) -> String {
    if name == PUBLIC { "PUBLIC".into() } else { quote(name) }
}

impl<'a> Planner<'a> {
    pub fn finish(mut self) -> Plan {
        self.roles();
        self.plan.changes_roles = !self.plan.statements.is_empty();
        self.stamp_function();
        let objects = || self.survey.objects.iter().filter(|object| object.schema != "tiergate");
        // A role can own only what it could have created, so schemas come first.
        for kind in [Kind::Database, Kind::Schema, Kind::Type, Kind::Routine] {
            objects().filter(|object| object.kind == kind).for_each(|object| self.other(object));
        }
        let mut relations: Vec<_> = objects().filter(|object| object.kind.is_relation()).collect();
        // A sequence changes hands with its table.
        relations.sort_by_key(|object| object.kind == Kind::Sequence);
        let by_target: HashMap<_, _> = relations.iter().map(|&it| (&*it.target, it)).collect();
        // A partition's own trigger must go before its parent's can take the name.
        for &object in &relations {
            self.drop_stale_stamp(object, self.stamped(object, &by_target));
        }
        for &object in &relations {
            let entry = self.entry(object, &by_target);
            let table = object.parents.first().filter(|_| object.kind == Kind::Sequence);
            self.relation(object, entry, table.and_then(|it| by_target.get(&**it)).copied());
            self.row_security(object, entry);
            self.add_stamp(object, self.stamped(object, &by_target));
        }
        self.default_privileges();
        self.retire_roles();
        self.plan
    }

    pub fn push(&mut self, statement: String) {
        self.plan.statements.push(statement);
    }

    pub fn dominates(&self, upper: LabelId, lower: LabelId) -> bool {
        self.config.labels.dominates(upper, lower)
    }

    fn roles(&mut self) {
        for Served { role, admitted, .. } in self.served {
            let (name, found) = (quote(&role.name), self.survey.roles.get(&role.name));
            if found.is_none() {
                // The name is only letters, digits and underscores, so it cannot end the body.
                self.push(format!(
                    "DO $$BEGIN CREATE ROLE {name}; EXCEPTION WHEN duplicate_object THEN END$$"
                ));
            }
            if !admitted {
                let verifier = role.password.as_ref().map_or("NULL".into(), |password| {
                    escape_literal(&Verifier::with_salt(password, role.name.as_bytes()).to_string())
                });
                self.push(format!("ALTER ROLE {name} LOGIN PASSWORD {verifier}"));
            }
            if found.is_some_and(|found| found.powerful) {
                self.push(format!(
                    "ALTER ROLE {name} NOSUPERUSER NOCREATEROLE NOCREATEDB NOREPLICATION NOBYPASSRLS"
                ));
            }
            for group in found.iter().flat_map(|found| &found.member_of) {
                self.push(format!("REVOKE {} FROM {name}", quote(group)));
            }
            if !found.is_some_and(|found| found.joined) {
                self.push(format!("GRANT {name} TO {}", quote(&self.survey.login)));
            }
        }
    }

    fn is_served(&self, role: &str) -> bool {
        self.served.iter().any(|served| served.role.name == role)
    }

    fn retire_roles(&mut self) {
        let login = quote(&self.survey.login);
        for name in self.survey.roles.keys() {
            if !self.is_served(name) {
                let (text, name) = (escape_literal(name), quote(name));
                let body = format!(
                    "BEGIN IF EXISTS (SELECT FROM pg_roles WHERE rolname = {text}) THEN \
                     REASSIGN OWNED BY {name} TO {login}; DROP OWNED BY {name}; DROP ROLE {name}; \
                     END IF; END"
                );
                self.push(format!("DO {}", escape_literal(&body)));
                self.plan.changes_roles = true;
            }
        }
    }

    /// The entry that governs a relation. A part of a row-labelled table is row-labelled too.
    fn entry(&self, object: &Object, all: &HashMap<&str, &Object>) -> Option<&'a TableEntry> {
        let site = self.config.site(self.site);
        let own = |object: &Object| site.table(&object.schema, &object.name);
        let parents = |object: &Object| -> Vec<&Object> {
            object.parents.iter().filter_map(|parent| all.get(&**parent).copied()).collect()
        };
        let mut pending = parents(object);
        let entry = match pending.first() {
            Some(table) if object.kind == Kind::Sequence => own(table),
            _ => own(object),
        };
        let labels_rows = |entry: &&TableEntry| entry.row_label.is_some();
        let mut found = entry.filter(labels_rows);
        while let (None, Some(ancestor)) = (found, pending.pop()) {
            found = own(ancestor).filter(labels_rows);
            pending.extend(parents(ancestor));
        }
        found.or(entry)
    }

    /// The column that a table's own trigger must stamp. A partition has its parent's trigger.
    fn stamped(&self, object: &Object, all: &HashMap<&str, &Object>) -> Option<&'a str> {
        let column = |object| Self::label_column(object, self.entry(object, all)?);
        let mut parents = object.parents.iter().filter_map(|parent| all.get(&**parent));
        let inherited = object.partition && parents.any(|parent| column(parent).is_some());
        column(object).filter(|_| !inherited)
    }

    /// Whether the object is the login's to give away. What others own stays theirs.
    pub fn is_ours(&self, object: &Object) -> bool {
        !object.in_extension
            && (object.owner == self.survey.login || self.survey.roles.contains_key(&object.owner))
    }

    fn role_of(&self, label: LabelId) -> Option<&'a str> {
        self.served.iter().find(|served| served.label == label).map(|served| &*served.role.name)
    }

    /// `table` is the one that a sequence belongs to.
    fn relation(&mut self, object: &Object, entry: Option<&TableEntry>, table: Option<&Object>) {
        let usable = |entry: &&TableEntry| {
            let object = table.unwrap_or(object);
            entry.row_label.is_none() || Self::label_column(object, entry).is_some()
        };
        if entry.is_some_and(|entry| !usable(&entry)) && table.is_none() {
            let warning = "is closed: `row_label` needs a table that has that column";
            self.plan.warnings.push(format!("{} {warning}", object.target));
        }
        let entry = entry.filter(usable);
        let owner = entry.filter(|entry| entry.row_label.is_none() && !entry.declassifies);
        let owner = owner.and_then(|entry| self.role_of(entry.label));
        let owner =
            if self.is_ours(object) { owner.unwrap_or(&self.survey.login) } else { &object.owner };
        if table.is_none() {
            self.hand_over(object, owner);
        }
        if object.kind == Kind::View && !object.barrier && entry.is_some_and(|it| it.declassifies) {
            self.push(format!("ALTER VIEW {} SET (security_barrier = true)", object.target));
        }
        let due = |planner: &Self, label| match entry {
            Some(entry) => planner.privileges(label, entry, object.kind).to_vec(),
            None => Vec::new(),
        };
        self.grant(object, owner, !object.in_extension || entry.is_some(), due);
    }

    fn privileges(
        &self,
        label: LabelId,
        entry: &TableEntry,
        kind: Kind,
    ) -> &'static [&'static str] {
        let sequence = kind == Kind::Sequence;
        if !self.dominates(label, entry.label) {
            match entry.append_up && self.dominates(entry.label, label) {
                true if sequence => &["USAGE"],
                true => &["INSERT"],
                false => &[],
            }
        } else if entry.row_label.is_some() {
            if sequence { &["SELECT", "USAGE"] } else { CHANGE }
        } else if label != entry.label || entry.declassifies {
            &["SELECT"]
        } else if sequence {
            &["SELECT", "USAGE", "UPDATE"]
        } else {
            WRITE
        }
    }

    /// A database, a schema, a type or a routine.
    fn other(&mut self, object: &'a Object) {
        let site = self.config.site(self.site);
        let owner = match site.uniform().and_then(|label| self.role_of(label)) {
            _ if object.kind == Kind::Database || !self.is_ours(object) => &object.owner,
            // A migration alters these too.
            Some(role) => role,
            // No label may rewrite code that another runs. A definer must not gain rights, though.
            None if object.kind == Kind::Routine && !object.definer => &self.survey.login,
            None => &object.owner,
        };
        self.hand_over(object, owner);
        // Any other routine has only the rights of its caller.
        let close = object.definer && !object.in_extension;
        let function = site.function(&object.schema, &object.name);
        self.grant(object, owner, close, |planner, label| {
            let mut due: Vec<&str> = object.held.iter().map(String::as_str).collect();
            if object.kind == Kind::Routine
                && function.is_some_and(|it| !object.definer || planner.may_call(label, it))
            {
                due.push("EXECUTE");
            }
            due.retain(|&it| close || !object.grants.contains(&(PUBLIC.into(), it.into())));
            due
        });
    }

    fn may_call(&self, label: LabelId, function: &FunctionEntry) -> bool {
        let all = |tables: &[String], privilege| {
            tables.iter().all(|table| {
                let name = Pattern::parse(table).ok();
                let site = self.config.site(self.site);
                let entry = name.and_then(|name| site.table(name.schema(), name.name()));
                entry.is_some_and(|it| self.privileges(label, it, Kind::Table).contains(privilege))
            })
        };
        all(&function.reads, &"SELECT") && all(&function.writes, &"UPDATE")
    }

    fn hand_over(&mut self, object: &Object, owner: &str) {
        if object.owner != owner {
            let (kind, target) = (object.kind.keyword(), &object.target);
            self.push(format!("ALTER {kind} {target} OWNER TO {}", quote(owner)));
        }
    }

    /// Leaves each label's role with exactly what is `due`, and PUBLIC with nothing if `close`.
    fn grant(
        &mut self,
        object: &Object,
        owner: &str,
        close: bool,
        due: impl Fn(&Self, LabelId) -> Vec<&'a str>,
    ) {
        let on = format!("ON {} {}", object.kind.keyword(), object.target);
        let mut wanted = BTreeMap::new();
        for served in self.served.iter().filter(|served| served.role.name != owner) {
            wanted.insert(&*served.role.name, BTreeSet::from_iter(due(self, served.label)));
        }
        if close {
            wanted.insert(PUBLIC, BTreeSet::new());
        }
        for (name, due) in wanted {
            let held = object.grants.iter().filter(|(grantee, _)| grantee == name);
            let held: BTreeSet<&str> = held.map(|(_, privilege)| &**privilege).collect();
            let excess =
                !held.is_subset(&due) || object.column_grantees.iter().any(|it| it == name);
            if excess {
                self.push(format!("REVOKE ALL {on} FROM {} CASCADE", grantee(name)));
            }
            if excess && name == PUBLIC {
                let warning = "is no longer open to PUBLIC: grant it to its other users by name";
                self.plan.warnings.push(format!("{} {warning}", object.target));
                if !self.is_ours(object) && !held.is_empty() {
                    let list = Vec::from_iter(held.iter().copied()).join(", ");
                    self.push(format!("GRANT {list} {on} TO {}", quote(&self.survey.login)));
                }
            }
            if !due.is_empty() && (excess || held != due) {
                let list = Vec::from_iter(due).join(", ");
                self.push(format!("GRANT {list} {on} TO {}", grantee(name)));
            }
        }
    }

    /// What a label creates, those above it may read. Every role may use every new schema, so that
    /// a search path means the same to all.
    fn default_privileges(&mut self) {
        let login = &self.survey.login;
        let mut due = BTreeSet::new();
        for user in self.served {
            let mut add = |creator: &str, class: &str, privilege: &str| {
                due.insert(DefaultPrivilege {
                    creator: creator.into(),
                    schema: None,
                    class: class.into(),
                    grantee: user.role.name.clone(),
                    privilege: privilege.into(),
                })
            };
            let others = self.served.iter().filter(|other| other.label != user.label);
            for creator in others.clone().map(|other| &other.role.name).chain([login]) {
                add(creator, "SCHEMAS", "USAGE");
                add(creator, "SCHEMAS", "CREATE");
            }
            for lower in others.filter(|other| self.dominates(user.label, other.label)) {
                add(&lower.role.name, "TABLES", "SELECT");
                add(&lower.role.name, "SEQUENCES", "SELECT");
            }
        }
        let governed = |found: &&DefaultPrivilege| {
            (found.creator == *login || self.is_served(&found.creator))
                && (self.is_served(&found.grantee)
                    || (found.grantee == PUBLIC && found.class != "SCHEMAS"))
        };
        let stale: Vec<_> = self.survey.defaults.difference(&due).filter(governed).collect();
        let missing = due.difference(&self.survey.defaults).map(|it| (it, "GRANT", "TO"));
        for (it, verb, side) in stale.into_iter().map(|it| (it, "REVOKE", "FROM")).chain(missing) {
            let place = it.schema.as_ref().map(|schema| format!(" IN SCHEMA {}", quote(schema)));
            self.push(format!(
                "ALTER DEFAULT PRIVILEGES FOR ROLE {}{} {verb} {} ON {} {side} {}",
                quote(&it.creator),
                place.unwrap_or_default(),
                it.privilege,
                it.class,
                grantee(&it.grantee)
            ));
        }
    }
}
