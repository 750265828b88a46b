//! A client's portals and cursors, which share one namespace and end with the transaction.
//!
//! One at a site has the client's own name there, since the link is the client's until then.

use std::collections::HashMap;
use std::sync::Arc;

use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::{Limits, SiteId};

use super::local::Answer;
use super::remote::Route;
use super::statements::{check_name, clip};
use crate::link::{Prepared, SavepointId};

#[derive(Default)]
pub struct Portals {
    unnamed: Option<Entry>,
    named: HashMap<Box<str>, Entry, foldhash::fast::RandomState>,
}

struct Entry {
    portal: Portal,
    /// The newest savepoint when it was made. Returning to that one, or before, ends it.
    after: SavepointId,
}

pub enum Portal {
    /// Bound at a site.
    Remote(Arc<Prepared>, Route),
    /// Declared at a site.
    Cursor(SiteId),
    Local(Box<LocalPortal>),
}

/// A portal that no site knows of.
pub struct LocalPortal {
    pub prepared: Arc<Prepared>,
    pub result_formats: Vec<u8>,
    /// Once it has run: its answer, and how many rows of that have been sent.
    pub progress: Option<(Answer, usize)>,
}

impl Portal {
    pub fn site(&self) -> Option<SiteId> {
        match self {
            Self::Remote(_, route) => Some(route.site),
            Self::Cursor(site) => Some(*site),
            Self::Local(_) => None,
        }
    }

    pub fn prepared(&self) -> Option<&Arc<Prepared>> {
        match self {
            Self::Remote(prepared, _) => Some(prepared),
            Self::Local(local) => Some(&local.prepared),
            Self::Cursor(_) => None,
        }
    }
}

impl Portals {
    fn find(&mut self, name: &str) -> Option<&mut Portal> {
        let entry =
            if name.is_empty() { self.unnamed.as_mut() } else { self.named.get_mut(clip(name)) };
        entry.map(|entry| &mut entry.portal)
    }

    pub fn get(&mut self, name: &str) -> Result<&mut Portal, SqlError> {
        self.find(name).ok_or_else(|| missing("portal", name))
    }

    /// Where the cursor with this name is.
    pub fn site_of(&mut self, name: &str) -> Result<SiteId, SqlError> {
        self.find(name).and_then(|portal| portal.site()).ok_or_else(|| missing("cursor", name))
    }

    /// Checks that a portal may be made under this name.
    pub fn check_new(&self, name: &str, limits: &Limits) -> Result<(), SqlError> {
        check_name(name)?;
        if self.named.contains_key(clip(name)) {
            let message = format!("cursor \"{name}\" already exists");
            return Err(SqlError::new(SqlState::DUPLICATE_CURSOR, message));
        }
        if !name.is_empty() && self.named.len() >= limits.prepared_statements {
            let message = format!("a session may have {} portals open", self.named.len());
            return Err(SqlError::new(SqlState::LIMIT_EXCEEDED, message)
                .with_hint("Close some, or raise limits.prepared_statements."));
        }
        Ok(())
    }

    pub fn insert(&mut self, name: &str, portal: Portal, after: SavepointId) {
        let entry = Entry { portal, after };
        if name.is_empty() {
            self.unnamed = Some(entry);
        } else {
            self.named.insert(clip(name).into(), entry);
        }
    }

    pub fn remove(&mut self, name: &str) -> Option<Portal> {
        let entry =
            if name.is_empty() { self.unnamed.take() } else { self.named.remove(clip(name)) };
        entry.map(|entry| entry.portal)
    }

    pub fn names(&self) -> Vec<Box<str>> {
        self.named.keys().cloned().collect()
    }

    /// Ends those made since a savepoint; 0 stands for the start of the transaction.
    pub fn end_since(&mut self, savepoint: SavepointId) {
        self.unnamed.take_if(|entry| entry.after >= savepoint);
        self.named.retain(|_, entry| entry.after < savepoint);
    }
}

pub fn missing(what: &str, name: &str) -> SqlError {
    SqlError::new(SqlState::UNDEFINED_CURSOR, format!("{what} \"{name}\" does not exist"))
}
