//! `[users]`: who may log in, at which labels, and with which roles.

use std::fmt;
use std::sync::OnceLock;

use crate::labels::Bound;
use crate::reader::{Item, Section};
use crate::roles::position;
use crate::{LabelId, Labels, Role, RoleId, UserId, Verifier};

#[derive(Clone, Debug)]
pub struct User {
    pub name: String,
    pub clearance: LabelId,
    /// The label that a session starts at.
    pub label: LabelId,
    /// In the file's order, without those that they inherit.
    pub roles: Vec<RoleId>,
    /// Who granted each of her roles, where the file says.
    pub granted_by: Vec<(RoleId, UserId)>,
    pub admin: bool,
    floor: Option<Bound>,
    password: Password,
    retired: bool,
}

#[derive(Clone)]
enum Password {
    Hashed(Verifier),
    /// Hashed at first use, so that thousands of users do not delay the start.
    Plain(String, OnceLock<Verifier>),
}

impl fmt::Debug for Password {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("<hidden>")
    }
}

impl User {
    /// For a plain-text password, the first call takes about a millisecond.
    pub fn verifier(&self) -> &Verifier {
        match &self.password {
            Password::Hashed(verifier) => verifier,
            Password::Plain(text, cell) => cell.get_or_init(|| Verifier::from_password(text)),
        }
    }

    /// Whether the file gives both the same password, in the same form.
    pub fn has_password_of(&self, other: &Self) -> bool {
        match (&self.password, &other.password) {
            (Password::Hashed(one), Password::Hashed(other)) => one == other,
            (Password::Plain(one, _), Password::Plain(other, _)) => one == other,
            _ => false,
        }
    }

    /// The lowest label that she may take, if there is one.
    pub fn floor(&self) -> Option<LabelId> {
        self.floor.map(|floor| floor.label)
    }

    /// Stands in the place of a user that a reload has dropped.
    pub(crate) fn retired(&self) -> Self {
        let (roles, granted_by) = (Vec::new(), Vec::new());
        Self { roles, granted_by, admin: false, retired: true, ..self.clone() }
    }

    /// Keeps the salt of a plain-text password, so that a reload does not tell her from a decoy.
    pub(crate) fn keep_salt(&mut self, earlier: &Self) {
        if self.has_password_of(earlier) {
            self.password = earlier.password.clone();
        }
    }

    pub(crate) fn may_take(&self, label: LabelId, labels: &Labels) -> Result<(), String> {
        if self.retired {
            return Err(format!("user \"{}\" has been removed", self.name));
        }
        let clearance = labels.name(self.clearance);
        let fault = if !labels.is_named(label) {
            "is no longer in the configuration, so it is not a label".to_owned()
        } else if !labels.as_secret(self.clearance, label) {
            format!("is not within the clearance \"{clearance}\"")
        } else if !labels.as_trusted(self.clearance, label) {
            format!("has a higher integrity than the clearance \"{clearance}\"")
        } else if let Some(floor) = self.floor.filter(|&floor| !labels.at_or_above(label, floor)) {
            format!("does not dominate the floor \"{}\"", labels.bound_name(floor))
        } else {
            return Ok(());
        };
        Err(format!("label \"{}\" {fault} of user \"{}\"", labels.name(label), self.name))
    }
}

pub(crate) fn read(section: Section, labels: &mut Labels, roles: &[Role]) -> Vec<User> {
    section.require_entries(
        "no user is declared; add, for example, [users.ana] with a password and a clearance",
    );
    let (names, items): (Vec<String>, Vec<Item>) = section.entries().into_iter().unzip();
    let role_names: Vec<&str> = roles.iter().map(|role| role.name.as_str()).collect();
    // A user is left out only after an error, so ids are places in `names`.
    let read = |(name, item): (&String, Item)| read_user(name, item, labels, &role_names, &names);
    names.iter().zip(items).filter_map(read).collect()
}

fn read_user(
    name: &str,
    item: Item,
    labels: &mut Labels,
    role_names: &[&str],
    user_names: &[String],
) -> Option<User> {
    if name.is_empty() || name.contains(char::is_control) {
        item.place.error("a user's name cannot be empty or hold control characters");
    }
    let mut section = item.section();
    let place = section.place.clone();
    let password = section.require("password", "\"SCRAM-SHA-256$...\" from `tiergate password`");
    let password = password.and_then(|item| read_password(&item));
    let clearance = section.require("clearance", "\"public\"");
    let clearance = clearance.and_then(|item| labels.read_label(&item));
    let label = section.take("label").map(|item| labels.read_label(&item));
    let floor = section.take("floor").and_then(|item| labels.read_bound(&item));
    let admin = section.get_or("admin", false, Item::flag);

    let find_role = |name: &str| position("role", name, role_names).map(RoleId::from_index);
    let mut roles = Vec::new();
    if let Some(item) = section.take("roles") {
        for role in item.texts().iter().filter_map(|name| item.place.check(find_role(name))) {
            if !roles.contains(&role) {
                roles.push(role);
            }
        }
    }
    let grant = |(role_name, item): (String, Item)| {
        let granter = item.parse(|name| position("user", name, user_names));
        let role = item.place.check(find_role(&role_name))?;
        if !roles.contains(&role) {
            item.place.error(format!("{role_name:?} is not one of this user's `roles`"));
        }
        Some((role, UserId::from_index(granter?)))
    };
    let granted_by =
        section.section("granted_by").entries().into_iter().filter_map(grant).collect();
    section.finish();

    let user = User {
        name: name.to_owned(),
        clearance: clearance?,
        label: label.unwrap_or(clearance)?,
        roles,
        granted_by,
        admin,
        floor,
        retired: false,
        password: password.unwrap_or(Password::Plain(String::new(), OnceLock::new())),
    };
    let at_fault = if label.is_some() { "label" } else { "floor" };
    place.child(at_fault).check(user.may_take(user.label, labels));
    Some(user)
}

fn read_password(item: &Item) -> Option<Password> {
    item.parse(|text| {
        let is_md5 = text
            .strip_prefix("md5")
            .is_some_and(|hex| hex.len() == 32 && hex.bytes().all(|byte| byte.is_ascii_hexdigit()));
        if text.trim_start().starts_with(Verifier::PREFIX) {
            text.trim().parse().map(Password::Hashed)
        } else if text.is_empty() {
            Err("the password is empty; make a verifier with `tiergate password`".into())
        } else if is_md5 {
            Err("an MD5 hash cannot log in by SCRAM; make a verifier with `tiergate password`"
                .into())
        } else {
            item.place.warn("the password is plain text; replace it using `tiergate password`");
            Ok(Password::Plain(text.to_owned(), OnceLock::new()))
        }
    })
}
