//! A client's portals and cursors, which share one namespace.
//!
//! One at a site has the client's own name there, since the link is the client's until then.

use std::collections::HashMap;
use std::sync::Arc;

use tiergate_adapters::{SqlError, SqlState};
use tiergate_analyse::{Command, Scope, Statement};
use tiergate_config::{Limits, SiteId};

use super::local::Answer;
use super::remote::Route;
use super::statements::{check_name, clip};
use crate::link::{Prepared, SavepointId};

#[derive(Default)]
pub struct Portals {
    unnamed: Option<Entry>,
    named: HashMap<Box<str>, Entry, foldhash::fast::RandomState>,
    /// The size of the named ones.
    bytes: usize,
}

struct Entry {
    portal: Portal,
    /// The newest savepoint when it was made. Returning to that one, or before, ends it.
    after: SavepointId,
    /// Whether it is a cursor WITH HOLD whose transaction has committed.
    held: bool,
}

pub enum Portal {
    /// Bound at a site.
    Remote(RemotePortal),
    /// Declared at a site.
    Cursor {
        site: SiteId,
        hold: bool,
        declaration: Statement,
        /// In which its declaration was last authorised.
        scope: Option<Arc<Scope>>,
    },
    Local(Box<LocalPortal>),
}

pub struct RemotePortal {
    pub prepared: Arc<Prepared>,
    pub route: Route,
    /// As in its Bind.
    pub arguments: Arc<[u8]>,
    /// Whether other messages may come between its Bind and its first Execute. A site resolves
    /// the names in some statements only then, so it must be admitted again.
    pub unchecked: bool,
}

/// A portal that no site knows of.
pub struct LocalPortal {
    pub prepared: Arc<Prepared>,
    pub result_formats: Vec<u8>,
    /// Whether it stands for a site's statement that could not run when it was bound.
    pub blocked: bool,
    /// Once it has run: its answer, and how many rows of that have been sent.
    pub progress: Option<(Answer, usize)>,
}

impl Portal {
    pub fn site(&self) -> Option<SiteId> {
        match self {
            Self::Remote(remote) => Some(remote.route.site),
            Self::Cursor { site, .. } => Some(*site),
            Self::Local(_) => None,
        }
    }

    /// Roughly the memory that it keeps alive.
    fn size(&self) -> usize {
        let own = match self {
            Self::Remote(remote) => remote.arguments.len(),
            Self::Local(local) => local.result_formats.len(),
            Self::Cursor { declaration, .. } => declaration.footprint_bytes(),
        };
        own + self.prepared().map_or(0, |prepared| prepared.size())
    }

    pub fn prepared(&self) -> Option<&Arc<Prepared>> {
        match self {
            Self::Remote(remote) => Some(&remote.prepared),
            Self::Local(local) => Some(&local.prepared),
            Self::Cursor { .. } => None,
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

    /// Counts the savepoints, `start` among them, that a rollback could return to and so end the portal.
    pub fn made_after(&self, name: &str) -> SavepointId {
        let entry =
            if name.is_empty() { self.unnamed.as_ref() } else { self.named.get(clip(name)) };
        entry.filter(|entry| !entry.held).map_or(0, |entry| entry.after + 1)
    }

    /// The same, for the cursor that a command moves, if it moves one.
    pub fn cursor_of(&self, command: &Command) -> Option<SavepointId> {
        match command {
            Command::Fetch { name } => Some(self.made_after(name)),
            _ => None,
        }
    }

    /// Where the cursor with this name is.
    pub fn site_of(&mut self, name: &str) -> Result<SiteId, SqlError> {
        match self.find(name) {
            Some(Portal::Cursor { site, .. }) => Ok(*site),
            Some(_) => {
                Err(SqlError::unsupported("FETCH and MOVE cannot run a portal made by Bind")
                    .with_hint("Send Execute, or make the cursor with DECLARE."))
            }
            None => Err(missing("cursor", name)),
        }
    }

    /// Checks that a portal may be made under this name, holding `size` bytes.
    pub fn check_new(&self, name: &str, size: usize, limits: &Limits) -> Result<(), SqlError> {
        check_name(name)?;
        if self.named.contains_key(clip(name)) {
            let message = format!("cursor \"{name}\" already exists");
            return Err(SqlError::new(SqlState::DUPLICATE_CURSOR, message));
        }
        let (count, bytes) = (limits.prepared_statements, limits.prepared_memory);
        if !name.is_empty() && (self.named.len() >= count || self.bytes + size > bytes) {
            let message =
                format!("a session may have {count} portals open, of {bytes} bytes in all");
            return Err(SqlError::new(SqlState::LIMIT_EXCEEDED, message).with_hint(
                "Close some, or raise limits.prepared_statements and limits.prepared_memory.",
            ));
        }
        Ok(())
    }

    pub fn insert(&mut self, name: &str, portal: Portal, after: SavepointId) {
        let entry = Entry { portal, after, held: false };
        if name.is_empty() {
            self.unnamed = Some(entry);
        } else {
            self.remove(name);
            self.bytes += entry.portal.size();
            self.named.insert(clip(name).into(), entry);
        }
    }

    pub fn remove(&mut self, name: &str) -> Option<Portal> {
        let entry = if name.is_empty() {
            self.unnamed.take()
        } else {
            self.named.remove(clip(name)).inspect(|entry| self.bytes -= entry.portal.size())
        };
        entry.map(|entry| entry.portal)
    }

    /// The statement whose rows it gives, and the scope in which that was last authorised.
    pub fn authority(&mut self, name: &str) -> Option<(&Statement, &mut Arc<Scope>)> {
        match self.find(name)? {
            Portal::Remote(RemotePortal { prepared, route, .. }) => {
                let prepared = route.executes.as_ref().map_or(&*prepared, |(_, inner)| inner);
                prepared.statement.as_ref().zip(route.scope.as_mut())
            }
            Portal::Cursor { declaration, scope, .. } => Some((declaration, scope.as_mut()?)),
            Portal::Local(_) => None,
        }
    }

    pub fn names(&self) -> Vec<Box<str>> {
        self.named.keys().cloned().collect()
    }

    /// Lets the cursors WITH HOLD outlive the transaction, which has committed.
    pub fn hold(&mut self) {
        for entry in self.named.values_mut() {
            entry.held = matches!(entry.portal, Portal::Cursor { hold: true, .. });
        }
    }

    /// Ends those made since a savepoint; 0 stands for the start of the transaction.
    pub fn end_since(&mut self, savepoint: SavepointId) {
        self.unnamed.take_if(|entry| entry.after >= savepoint);
        if !self.named.is_empty() {
            let ended = self.named.extract_if(|_, entry| entry.after >= savepoint && !entry.held);
            self.bytes -= ended.map(|(_, entry)| entry.portal.size()).sum::<usize>();
        }
    }
}

pub fn missing(what: &str, name: &str) -> SqlError {
    SqlError::new(SqlState::UNDEFINED_CURSOR, format!("{what} \"{name}\" does not exist"))
}
