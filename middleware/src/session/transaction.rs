//! A client's transaction as Postgres would show it: blocks, modes, savepoints and failure.
//!
//! BEGIN and SAVEPOINT reach no site. Each site hears of them with its next statement.

use futures_util::future::join_all;
use tiergate_adapters::frame::backend::Status;
use tiergate_adapters::{SqlError, SqlState};
use tiergate_analyse::{Command, Modes};

use tiergate_config::SiteId;
use tiergate_core::schedule::{Mark, Signal};

use super::Session;
use super::journal::{Journal, Work};
use crate::link::SavepointId;
use crate::recovery::GlobalId;
use crate::settings::{self, Profile, State, Values};
use crate::wire::Fault;

/// What handlers call the savepoint that every subtransaction begins with.
const START: &str = "start";

/// The current transaction. Between blocks there is always an implicit one.
pub struct Transaction {
    /// Whether the client has said BEGIN.
    pub explicit: bool,
    /// Whether any site has been asked to open a subtransaction.
    pub started: bool,
    /// Whether a query has run, after which the modes are fixed.
    pub queried: bool,
    /// Whether an Execute has run in it.
    pub pipelined: bool,
    /// Whether it was sent whole, and has asked for everything in advance.
    pub foreseen: bool,
    /// For each site that prepares early, how many statements it has yet to be sent.
    pub countdown: Vec<(SiteId, usize)>,
    /// Its name at the sites and in the log, once it has prepared anywhere.
    pub global: Option<GlobalId>,
    pub journal: Journal,
    /// The signals that the client has been shown.
    pub shown: Vec<Signal>,
    pub failed: bool,
    /// Why it was aborted while the client was silent, until the client has been told.
    unreported: Option<SqlError>,
    /// Whether work has been lost that no savepoint can bring back.
    pub lost: bool,
    pub modes: ModesInForce,
    /// See [`Profile::shared`].
    shared: bool,
    /// The settings that a rollback restores.
    before: Values,
    savepoints: Vec<Savepoint>,
    /// The id of each of `savepoints`.
    pub savepoint_ids: Vec<SavepointId>,
    /// The last id given out.
    pub savepoint_serial: SavepointId,
}

#[derive(Clone, Copy)]
pub struct ModesInForce {
    pub isolation: &'static str,
    pub read_only: bool,
    pub deferrable: bool,
}

struct Savepoint {
    name: String,
    settings: State,
    modes: ModesInForce,
}

/// Whether a setting is one of the current transaction's modes.
pub fn is_mode(name: &str) -> bool {
    matches!(name, "transaction_isolation" | "transaction_read_only" | "transaction_deferrable")
}

pub fn outside_block(what: &str) -> SqlError {
    let message = format!("{what} can only be used in transaction blocks");
    SqlError::new(SqlState::NO_ACTIVE_TRANSACTION, message)
}

impl Transaction {
    pub fn new(profile: &Profile, settings: &Values) -> Self {
        let Profile { isolation, read_only, deferrable, shared, .. } = *profile;
        Self {
            explicit: false,
            started: false,
            queried: false,
            pipelined: false,
            foreseen: false,
            countdown: Vec::new(),
            global: None,
            journal: Journal::default(),
            shown: Vec::new(),
            failed: false,
            unreported: None,
            lost: false,
            modes: ModesInForce { isolation, read_only, deferrable },
            shared,
            before: settings.clone(),
            savepoints: Vec::new(),
            savepoint_ids: Vec::new(),
            savepoint_serial: 0,
        }
    }

    pub fn status(&self) -> Status {
        match (self.explicit, self.failed) {
            (false, _) => Status::Idle,
            (true, false) => Status::Open,
            (true, true) => Status::Failed,
        }
    }

    /// Once a transaction has failed, only the commands that end the failure may run.
    pub fn permit(&self, command: Option<&Command>) -> Result<(), SqlError> {
        use Command::{Commit, Rollback, RollbackTo};
        if let Some(error) = &self.unreported
            && !matches!(command, Some(Commit { .. } | Rollback { .. }))
        {
            return Err(error.clone());
        }
        if !self.failed || matches!(command, Some(Commit { .. } | Rollback { .. } | RollbackTo(_)))
        {
            return Ok(());
        }
        Err(SqlError::new(
            SqlState::IN_FAILED_TRANSACTION,
            "current transaction is aborted, commands ignored until end of transaction block",
        ))
    }

    pub fn set_modes(&mut self, modes: &Modes) -> Result<(), SqlError> {
        let too_late = |what: &str| {
            let when = match self.queried {
                true => "must be called before any query",
                false => "must not be called in a subtransaction",
            };
            Err(SqlError::new(
                SqlState::ACTIVE_TRANSACTION,
                format!("SET TRANSACTION {what} {when}"),
            ))
        };
        let now = self.modes;
        let next = ModesInForce {
            isolation: modes.isolation.unwrap_or(now.isolation),
            read_only: modes.read_only.unwrap_or(now.read_only),
            deferrable: modes.deferrable.unwrap_or(now.deferrable),
        };
        settings::check_unshared(next.isolation, self.shared)?;
        if self.queried || !self.savepoints.is_empty() {
            if next.isolation != now.isolation {
                return too_late("ISOLATION LEVEL");
            } else if now.read_only && !next.read_only {
                return too_late("READ WRITE");
            } else if modes.deferrable.is_some() {
                return too_late("[NOT] DEFERRABLE");
            }
        }
        self.modes = next;
        Ok(())
    }

    /// Sets a mode by its name as a setting, or with no value returns it to its default.
    pub fn set_mode(
        &mut self,
        name: &str,
        value: Option<&str>,
        profile: &Profile,
    ) -> Result<(), SqlError> {
        let flag =
            |default| value.map_or(Ok(default), |value| settings::boolean(name, value)).map(Some);
        let mut modes = Modes::default();
        match name {
            "transaction_read_only" => modes.read_only = flag(profile.read_only)?,
            "transaction_deferrable" => modes.deferrable = flag(profile.deferrable)?,
            _ => {
                let level = value.unwrap_or(profile.isolation);
                modes.isolation = Some(settings::read_isolation(name, level)?);
            }
        }
        self.set_modes(&modes)
    }

    fn find_savepoint(&self, command: &str, name: &str) -> Result<usize, SqlError> {
        if !self.explicit {
            return Err(outside_block(command));
        }
        self.savepoints.iter().rposition(|savepoint| savepoint.name == name).ok_or_else(|| {
            SqlError::new(
                SqlState::UNDEFINED_SAVEPOINT,
                format!("savepoint \"{name}\" does not exist"),
            )
        })
    }

    /// The last savepoint before `mark` that still exists, and its name.
    pub fn covering(&self, mark: Mark) -> (SavepointId, &str) {
        match self.savepoint_ids.partition_point(|&id| id <= mark).checked_sub(1) {
            Some(at) => (self.savepoint_ids[at], &self.savepoints[at].name),
            None => (0, START),
        }
    }

    /// Oldest first.
    pub fn savepoint_names(&self) -> Vec<&str> {
        [START]
            .into_iter()
            .chain(self.savepoints.iter().map(|savepoint| &*savepoint.name))
            .collect()
    }

    pub fn savepoint_named(&self, name: &str) -> Option<SavepointId> {
        let at = self.savepoints.iter().rposition(|savepoint| savepoint.name == name);
        at.map(|at| self.savepoint_ids[at]).or((name == START).then_some(0))
    }

    fn keep_savepoints(&mut self, count: usize) {
        self.savepoints.truncate(count);
        self.savepoint_ids.truncate(count);
    }
}

impl Session {
    pub(super) fn begin(&mut self, modes: &Modes) -> Result<(), SqlError> {
        if self.transaction.explicit {
            self.warn(SqlState::ACTIVE_TRANSACTION, "there is already a transaction in progress");
        }
        self.transaction.set_modes(modes)?;
        self.transaction.explicit = true;
        Ok(())
    }

    /// COMMIT or ROLLBACK. Gives the command tag.
    pub(super) async fn end_block(
        &mut self,
        commit: bool,
        chain: bool,
    ) -> Result<&'static str, Fault> {
        let word = if commit { "COMMIT" } else { "ROLLBACK" };
        if !self.transaction.explicit {
            if chain {
                return Err(outside_block(&format!("{word} AND CHAIN")).into());
            }
            self.warn(SqlState::NO_ACTIVE_TRANSACTION, "there is no transaction in progress");
        }
        let (modes, failed) = (self.transaction.modes, self.transaction.failed);
        if commit && !failed {
            self.commit().await?;
        } else {
            self.roll_back().await;
        }
        if chain {
            (self.transaction.explicit, self.transaction.modes) = (true, modes);
        }
        Ok(if failed { "ROLLBACK" } else { word })
    }

    /// Commits what has run outside a block, at a Sync or the end of a query.
    pub(super) async fn end_implicit(&mut self) -> Result<(), Fault> {
        match (self.transaction.explicit, self.transaction.started) {
            (true, _) => {}
            (false, true) => Box::pin(self.commit()).await?,
            (false, false) => self.close_transaction(true),
        }
        Ok(())
    }

    async fn roll_back(&mut self) {
        self.release_all().await;
        self.close_transaction(false);
    }

    /// Starts afresh, once no site has a part in the transaction.
    pub(super) fn close_transaction(&mut self, committed: bool) {
        self.observe_end(committed);
        let kept = if committed { &self.settings.session } else { &self.transaction.before };
        self.apply(State::of(kept));
        if committed {
            self.portals.hold();
        }
        self.portals.end_since(0);
        self.transaction = Transaction::new(&self.profile, &self.settings.session);
    }

    /// After an error. As in Postgres, what no savepoint can save is let go at once.
    pub(super) async fn fail_transaction(&mut self) {
        if !self.transaction.explicit {
            return self.roll_back().await;
        }
        self.transaction.failed = true;
        self.transaction.unreported = None;
        self.transaction.lost |= self.registration.alarm.doom().is_some();
        match self.transaction.savepoints.last() {
            Some(savepoint) if !self.transaction.lost => self.apply(savepoint.settings.clone()),
            _ => {
                self.release_all().await;
                self.apply(State::of(&self.transaction.before));
            }
        }
    }

    /// Rolls back at once, for others' sake. The client learns of it at its next statement.
    pub(super) async fn abort_unasked(&mut self, error: SqlError) {
        self.release_all().await;
        (self.transaction.started, self.transaction.lost) = (true, true);
        self.transaction.unreported = Some(error).filter(|_| !self.transaction.failed);
    }

    pub(super) fn savepoint(&mut self, name: &str) -> Result<(), SqlError> {
        let transaction = &mut self.transaction;
        if !transaction.explicit {
            return Err(outside_block("SAVEPOINT"));
        }
        let limit = self.proxy.config.limits.prepared_statements;
        if transaction.savepoints.len() >= limit {
            let message = format!("a transaction may have {limit} savepoints");
            return Err(SqlError::new(SqlState::LIMIT_EXCEEDED, message)
                .with_hint("RELEASE some, or raise limits.prepared_statements."));
        }
        let (settings, modes) = (self.settings.clone(), transaction.modes);
        transaction.savepoints.push(Savepoint { name: name.to_owned(), settings, modes });
        transaction.savepoint_serial += 1;
        transaction.savepoint_ids.push(transaction.savepoint_serial);
        Ok(())
    }

    pub(super) fn release_savepoint(&mut self, name: &str) -> Result<(), SqlError> {
        let at = self.transaction.find_savepoint("RELEASE SAVEPOINT", name)?;
        self.transaction.modes = self.transaction.savepoints[at].modes;
        self.transaction.keep_savepoints(at);
        Ok(())
    }

    pub(super) async fn roll_back_to(&mut self, name: &str) -> Result<(), Fault> {
        let at = self.transaction.find_savepoint("ROLLBACK TO SAVEPOINT", name)?;
        if self.transaction.lost {
            let message = "the whole transaction has been rolled back, with its savepoints";
            return Err(SqlError::new(SqlState::SERIALIZATION_FAILURE, message)
                .with_hint("Send ROLLBACK, and run the transaction again.")
                .into());
        }
        let id = self.transaction.savepoint_ids[at];
        let returns = self.links.iter_mut().map(|link| async move {
            link.roll_back_to(id);
            link.complete(&mut bytes::BytesMut::new()).await
        });
        if let Some(error) = join_all(returns).await.into_iter().find_map(Result::err) {
            self.transaction.lost = true;
            return Err(error.into());
        }
        for site in self.links.iter().map(|link| link.site).collect::<Vec<_>>() {
            self.record(site, || Work::RollbackTo(id));
        }
        // The client keeps what it has read, so watches survive, unless it knows the read is stale.
        for Signal { table, .. } in self.transaction.shown.extract_if(.., |shown| shown.mark >= id)
        {
            self.transaction.journal.waive(&table, id);
            if let Some(ticket) = &self.ticket {
                ticket.with(|core, own, _| core.forget_reads(own, |read| *read == table, id));
            }
        }
        self.transaction.keep_savepoints(at + 1);
        self.transaction.modes = self.transaction.savepoints[at].modes;
        self.transaction.failed = false;
        self.apply(self.transaction.savepoints[at].settings.clone());
        self.portals.end_since(id);
        self.scope = None;
        Ok(())
    }
}
