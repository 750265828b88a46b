//! Which of two transactions is the more significant.
//!
//! A right ranks by its table's label, then by its method. A role dominates another when each of
//! the other's rights is dominated by one of its own. A transaction dominates another when each
//! of its roles dominates each of the other's. Ties go to the user whose roles together dominate,
//! and then to the user who granted the other a role. Arrival is left to the scheduler.
//!
//! Roles are ranked once, from the configuration alone, so no comparison looks at the list of
//! tables or of users.

mod rights;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::fast::RandomState;
use smallvec::SmallVec;
use tiergate_config::{Config, Labels, Role, RoleId, UserId};

use self::rights::Summit;
use crate::schedule::{Claim, Table};

/// A set of equally significant roles, as a place in `Significance::summits`.
type Grade = usize;

/// The grades of a transaction's roles: sorted, distinct, and never empty.
type Family = SmallVec<[Grade; 4]>;

/// The grade of having no rights.
const BOTTOM: Grade = 0;

pub struct Significance {
    /// Tells it from any other, since a standing means something only under its own.
    edition: u64,
    labels: Labels,
    roles: Vec<Role>,
    /// By role.
    grades: Vec<Grade>,
    summits: Vec<Summit>,
    /// Whether one grade dominates another, row by row.
    dominance: Vec<bool>,
    users: Vec<Subject>,
}

/// What breaks ties for one user.
struct Subject {
    /// Of all her roles together, whichever she is using.
    summit: Arc<Summit>,
    granted_by: Vec<(RoleId, UserId)>,
    is_granter: bool,
}

/// A user with the roles that she is using.
#[derive(Debug)]
pub struct Standing {
    edition: u64,
    user: UserId,
    roles: Vec<RoleId>,
    priority: i64,
    family: Family,
    /// Those who granted her a role, directly or through others. Sorted.
    seniors: Vec<UserId>,
    class: u64,
}

/// A transaction, as far as significance goes.
#[derive(Clone, Copy)]
pub struct Contender<'a> {
    pub standing: &'a Standing,
    /// All that it will use, if that is known. A claim with no methods tells only the table.
    pub footprint: Option<&'a [Claim]>,
}

impl Standing {
    pub fn user(&self) -> UserId {
        self.user
    }

    pub fn roles(&self) -> &[RoleId] {
        &self.roles
    }

    /// The highest of its roles' priorities, or 0 with no role.
    pub fn priority(&self) -> i64 {
        self.priority
    }
}

impl Contender<'_> {
    /// Two with the same class are equally significant, and compare alike with all others.
    pub fn class(&self) -> u64 {
        let uses = self.footprint.into_iter().flatten();
        uses.fold(self.standing.class, |class, claim| {
            class.wrapping_add(hash((&claim.table, claim.methods)))
        })
    }
}

impl Significance {
    pub fn new(config: &Config) -> Self {
        let labels = &config.labels;
        let mut summits = vec![Summit::default()];
        let mut known = HashMap::from([(Summit::default(), BOTTOM)]);
        let grade = |role| {
            *known.entry(Summit::of_role(role, config)).or_insert_with_key(|summit| {
                summits.push(summit.clone());
                summits.len() - 1
            })
        };
        let grades: Vec<Grade> = config.roles.iter().map(grade).collect();
        let pairs = summits.iter().flat_map(|a| summits.iter().map(move |b| (a, b)));
        let dominance = pairs.map(|(a, b)| a.dominates(b, labels)).collect();

        let mut unions = HashMap::new();
        let mut users = Vec::new();
        for user in &config.users {
            let summit = unions.entry(&user.roles).or_insert_with(|| {
                let parts = user.roles.iter().map(|role| &summits[grades[role.index()]]);
                Arc::new(Summit::union(parts, labels))
            });
            let granted_by = user.granted_by.clone();
            users.push(Subject { summit: summit.clone(), granted_by, is_granter: false });
        }
        for (_, granter) in config.users.iter().flat_map(|user| &user.granted_by) {
            users[granter.index()].is_granter = true;
        }
        let (labels, roles) = (labels.clone(), config.roles.clone());
        static EDITIONS: AtomicU64 = AtomicU64::new(0);
        let edition = EDITIONS.fetch_add(1, Relaxed);
        Self { edition, labels, roles, grades, summits, dominance, users }
    }

    pub fn standing(&self, user: UserId, roles: &[RoleId]) -> Arc<Standing> {
        let subject = &self.users[user.index()];
        let seniors = self.seniors(user);
        let distinct: BTreeSet<_> = roles.iter().collect();
        // Only a granter is told apart by name, so that everyone else shares a few classes.
        let name = subject.is_granter.then_some(user);
        let priorities = roles.iter().map(|role| self.roles[role.index()].priority);
        Arc::new(Standing {
            edition: self.edition,
            user,
            roles: roles.to_vec(),
            priority: priorities.max().unwrap_or(0),
            family: self.family(roles.iter().copied()).unwrap_or_else(|| [BOTTOM][..].into()),
            class: hash((distinct, &subject.summit, name, &seniors)),
            seniors,
        })
    }

    /// A standing that may have been worked out before a reload, as it is now.
    pub fn renew(&self, standing: Arc<Standing>) -> Arc<Standing> {
        match standing.edition == self.edition {
            true => standing,
            false => self.standing(standing.user, &standing.roles),
        }
    }

    /// `Greater` if `a` is the more significant, and `None` if neither dominates.
    pub fn compare(&self, a: Contender<'_>, b: Contender<'_>) -> Option<Ordering> {
        let (ours, theirs) = (self.narrowed(a, b), self.narrowed(b, a));
        let ours = ours.as_ref().unwrap_or(&a.standing.family);
        let theirs = theirs.as_ref().unwrap_or(&b.standing.family);
        // Read strictly, a family of unequal roles would not even dominate itself.
        if ours == theirs {
            return self.break_tie(a.standing, b.standing);
        }
        order(self.dominates(ours, theirs), self.dominates(theirs, ours))
    }

    pub fn compare_roles(&self, a: RoleId, b: RoleId) -> Option<Ordering> {
        let (a, b) = ([self.grades[a.index()]], [self.grades[b.index()]]);
        order(self.dominates(&a, &b), self.dominates(&b, &a))
    }

    /// The sets of equally significant roles. Each comes before all that it outranks.
    pub fn role_order(&self) -> Vec<Rung> {
        let mut members = vec![Vec::new(); self.summits.len()];
        for (role, &grade) in self.grades.iter().enumerate() {
            members[grade].push(RoleId::from_index(role));
        }
        let outranks = |a: Grade, b: Grade| a != b && self.dominates(&[a], &[b]);
        let mut grades: Vec<_> = (0..members.len()).filter(|&at| !members[at].is_empty()).collect();
        let beneath = |a| (0..members.len()).filter(|&b| outranks(a, b)).count();
        grades.sort_by_cached_key(|&grade| std::cmp::Reverse(beneath(grade)));
        let rung = |&grade: &Grade| {
            let mut next: Vec<Grade> = Vec::new();
            for &lower in grades.iter().filter(|&&lower| outranks(grade, lower)) {
                if !next.iter().any(|&between| outranks(between, lower)) {
                    next.push(lower);
                }
            }
            let above = next.iter().flat_map(|&lower| &members[lower]).copied().collect();
            Rung { roles: members[grade].clone(), above }
        };
        grades.iter().map(rung).collect()
    }

    fn family(&self, roles: impl Iterator<Item = RoleId>) -> Option<Family> {
        let mut family: Family = roles.map(|role| self.grades[role.index()]).collect();
        family.sort_unstable();
        family.dedup();
        (!family.is_empty()).then_some(family)
    }

    fn dominates(&self, ours: &[Grade], theirs: &[Grade]) -> bool {
        let width = self.summits.len();
        ours.iter().all(|a| theirs.iter().all(|b| self.dominance[a * width + b]))
    }

    /// The roles by which `own` uses the tables that it shares with `other`. `None` means that
    /// all its roles count: a footprint is unknown, or they meet elsewhere, as in a pool.
    fn narrowed(&self, own: Contender<'_>, other: Contender<'_>) -> Option<Family> {
        let (ours, theirs) = (own.footprint?, other.footprint?);
        if own.standing.family.len() == 1 {
            return None;
        }
        let theirs: HashSet<&Table, RandomState> =
            theirs.iter().map(|claim| &claim.table).collect();
        let counts = |role: &RoleId| {
            ours.iter().filter(|claim| theirs.contains(&claim.table)).any(|claim| {
                let name = &claim.table.name;
                let mut granted = self.roles[role.index()].rights(&name.schema, &name.name).iter();
                granted.any(|method| claim.methods.is_empty() || claim.methods.contains(method))
            })
        };
        self.family(own.standing.roles.iter().copied().filter(counts))
    }

    fn break_tie(&self, a: &Standing, b: &Standing) -> Option<Ordering> {
        let [ours, theirs] = [a, b].map(|standing| &self.users[standing.user.index()].summit);
        if ours != theirs {
            return order(
                ours.dominates(theirs, &self.labels),
                theirs.dominates(ours, &self.labels),
            );
        }
        let granted = |a: &Standing, b: &Standing| b.seniors.binary_search(&a.user).is_ok();
        Some(granted(a, b).cmp(&granted(b, a)))
    }

    fn seniors(&self, user: UserId) -> Vec<UserId> {
        let mut seniors = BTreeSet::new();
        for &(role, first) in &self.users[user.index()].granted_by {
            let mut chain = BTreeSet::new();
            let mut next = Some(first);
            while let Some(granter) = next.filter(|&granter| chain.insert(granter)) {
                let mut grants = self.users[granter.index()].granted_by.iter();
                next = grants.find(|(granted, _)| *granted == role).map(|(_, by)| *by);
            }
            seniors.append(&mut chain);
        }
        seniors.into_iter().collect()
    }
}

/// Some equally significant roles.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rung {
    pub roles: Vec<RoleId>,
    /// The roles that they outrank with no other role between.
    pub above: Vec<RoleId>,
}

fn order(dominates: bool, is_dominated: bool) -> Option<Ordering> {
    (dominates || is_dominated).then(|| dominates.cmp(&is_dominated))
}

/// Two classes that collided would only be served in a worse order.
fn hash(value: impl Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}
