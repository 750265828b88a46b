//! Loads a file again, in such a way that every id keeps its meaning.
//!
//! Transactions and sessions outlive a reload, and they hold ids. So a label, a role or a user
//! that the file no longer has keeps its place, with no name that leads to it and no authority.

use std::collections::HashMap;

use crate::problem::Report;
use crate::{Config, ConfigErrors, Problem, RoleId, SiteConfig, SiteId, UserId};

pub(crate) const NEEDS_RESTART: &str = "a reload cannot change this; put it back, or restart";

/// The most users, and the most roles, that one process remembers.
const MOST_NAMES: usize = 1_000_000;

impl Config {
    /// Loads this configuration's file as it is now. Fails if that needs a restart.
    pub fn reload(&self) -> Result<Self, ConfigErrors> {
        let mut next = crate::load_after(Some(self), &self.path, std::env::vars_os())?;
        next.keep_ids(self);
        let report = Report::default();
        for key in next.fixed_keys_changed(self) {
            report.error(Problem::at(&key, NEEDS_RESTART));
        }
        if next.users.len().max(next.roles.len()) > MOST_NAMES {
            let cause = format!("more than {MOST_NAMES} names have been used; restart");
            report.error(Problem::at(&["users"], cause));
        }
        report.conclude(&self.path)?;
        Ok(next)
    }

    /// Whether this table's rows have other labels than under `earlier`, or are reached otherwise.
    pub fn relabels(&self, earlier: &Self, site: SiteId, schema: &str, name: &str) -> bool {
        let entry = self.site(site).table(schema, name);
        entry != earlier.site(site).table(schema, name)
            || (entry.is_some_and(|entry| entry.row_label.is_some() || entry.append_up)
                && !self.labels.ids().eq(earlier.labels.ids()))
    }

    /// Whether [`Config::relabels`] may hold for any table at the site.
    pub fn relabels_any(&self, earlier: &Self, site: SiteId) -> bool {
        !self.site(site).tables().eq(earlier.site(site).tables())
            || !self.labels.ids().eq(earlier.labels.ids())
    }

    fn fixed_keys_changed<'a>(&'a self, earlier: &Self) -> Vec<Vec<&'a str>> {
        let (now, was) = (&self.server, &earlier.server);
        let same_sites =
            self.sites.iter().map(|it| &it.name).eq(earlier.sites.iter().map(|it| &it.name));
        let mut keys = vec![
            (vec!["server", "listen"], now.listen == was.listen),
            (vec!["server", "http"], now.http == was.http),
            (vec!["server", "socket_dir"], now.socket_dir == was.socket_dir),
            (vec!["server", "state_dir"], now.state_dir == was.state_dir),
            // The status page cannot switch between HTTP and HTTPS.
            (vec!["server", "tls"], now.http.is_none() || now.tls.is_some() == was.tls.is_some()),
            (vec!["audit"], self.audit == earlier.audit),
            (vec!["cluster"], self.cluster == earlier.cluster),
            (vec!["feeds"], self.feeds == earlier.feeds),
            (vec!["sites"], same_sites),
        ];
        // What has no label at a site, such as a LISTEN, is for its lowest label.
        let range = |config: &Self, site: &SiteConfig| {
            let served = config.labels.ids().filter(|&label| site.serves(label));
            let lowest = served.into_iter().find(|&label| site.is_lowest(label, &config.labels));
            (site.range_text(), site.uniform(), lowest)
        };
        for (now, was) in self.sites.iter().zip(&earlier.sites).filter(|_| same_sites) {
            keys.push((vec!["sites", &now.name, "url"], now.location == was.location));
            keys.push((vec!["sites", &now.name, "min"], range(self, now) == range(earlier, was)));
        }
        keys.into_iter().filter(|(_, same)| !same).map(|(key, _)| key).collect()
    }

    /// Moves each role and user to the place that its name had.
    fn keep_ids(&mut self, earlier: &Self) {
        let roles = places(&earlier.roles, &self.roles, |role| &role.name);
        let users = places(&earlier.users, &self.users, |user| &user.name);
        let role = |id: &mut RoleId| *id = RoleId::from_index(roles[id.index()]);
        let user = |id: &mut UserId| *id = UserId::from_index(users[id.index()]);
        self.role_ids.values_mut().for_each(role);
        self.user_ids.values_mut().for_each(user);
        self.roles.iter_mut().flat_map(|it| &mut it.inherits).for_each(role);
        for (it, &place) in self.users.iter_mut().zip(&users) {
            it.roles.iter_mut().for_each(role);
            for (granted, by) in &mut it.granted_by {
                role(granted);
                user(by);
            }
            earlier.users.get(place).into_iter().for_each(|was| it.keep_salt(was));
        }
        arrange(&mut self.roles, &roles, earlier.roles.iter().map(|it| it.retired()).collect());
        arrange(&mut self.users, &users, earlier.users.iter().map(|it| it.retired()).collect());
    }
}

/// Where each of `items` goes: to the place of its namesake, or after all of `earlier`.
fn places<T>(earlier: &[T], items: &[T], name: impl Fn(&T) -> &String) -> Vec<usize> {
    let mut known: HashMap<_, _> = earlier.iter().map(&name).zip(0..).collect();
    let place = |item| {
        let next = known.len();
        *known.entry(name(item)).or_insert(next)
    };
    items.iter().map(place).collect()
}

/// Lays `items` over `retired`, at their [`places`].
fn arrange<T>(items: &mut Vec<T>, places: &[usize], retired: Vec<T>) {
    for (item, &place) in std::mem::replace(items, retired).into_iter().zip(places) {
        match items.get_mut(place) {
            Some(slot) => *slot = item,
            None => items.push(item),
        }
    }
}
