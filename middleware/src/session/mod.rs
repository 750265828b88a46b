//! One client, from login to goodbye.
//!
//! A session is one task. It reads a batch of messages, serves each in turn, and writes the
//! answers. Work for a site is queued on a link and not awaited until something depends on it, so
//! a batch for one site costs one write and one read each way.
//!
//! One rule keeps answers in order: at most one link is *busy* with queued work, and it is
//! settled before the session answers anything itself, turns to another site, or waits.

mod commit;
mod extended;
mod foresight;
mod journal;
mod links;
mod local;
mod locking;
mod login;
mod lone;
mod observe;
mod phases;
mod pins;
mod planning;
mod portals;
mod relay;
mod reload;
mod remote;
mod replay;
mod set;
mod show;
mod simple;
mod statements;
mod table;
mod transaction;
mod views;

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;
use tiergate_adapters::frame::backend::{self, Severity};
use tiergate_adapters::frame::frontend::{Message, Target};
use tiergate_adapters::{SqlError, SqlState};
use tiergate_analyse::Scope;
use tiergate_config::{SiteId, UserId};
use tokio::time::timeout;

use self::commit::LastCommit;
use self::observe::{Attempt, Observer};
use self::portals::Portals;
use self::remote::Route;
use self::statements::Statements;
use self::transaction::Transaction;
pub use self::views::table_name;
use crate::arbiter::Ticket;
use crate::link::Link;
use crate::lobby::Guest;
use crate::proxy::{Proxy, Tier};
use crate::seats::Seat;
use crate::settings::{Profile, State, Values};
use crate::shutdown;
use crate::wire::{Client, Fault, Registration};

/// How long a client that is being disconnected gets to take the reason.
const FAREWELL: Duration = Duration::from_secs(1);

pub struct Session {
    proxy: Arc<Proxy>,
    client: Client,
    registration: Registration,
    seat: Seat,
    observer: Observer,
    user: UserId,
    /// The session's label, and what belongs to it.
    tier: Arc<Tier>,
    /// The settings given at login, to which RESET returns.
    initial: Values,
    settings: State,
    /// Follows from `settings`.
    profile: Profile,
    /// The settings as the client last heard them.
    reported: Values,
    /// What statements are planned against, and the generation of the catalogs in it.
    scope: Option<(Arc<Scope>, u64)>,
    statements: Statements,
    portals: Portals,
    transaction: Transaction,
    last_commit: Option<LastCommit>,
    /// The tag of a query's last statement, if the commit that followed it has replayed it.
    replayed_tag: Option<String>,
    links: SmallVec<[Box<Link>; 2]>,
    /// The transaction's place in the lock manager. Dropped after `links`, which it accounts for.
    ticket: Option<Ticket>,
    /// Whether the busy link's work is a lone read, whose rows wait for a check of its snapshot.
    lone: bool,
    /// The site of a pinned link that has been lost.
    severed: Option<SiteId>,
    busy: Option<SiteId>,
    /// The route of the Bind that comes next, which its Parse has already had admitted.
    admitted: Option<Route>,
    /// Whether an error in the extended protocol has left the client's messages to be dropped
    /// until its next Sync.
    skipping: bool,
}

/// Serves one connection until it ends.
pub async fn serve(mut client: Client, proxy: Arc<Proxy>, guest: Guest) {
    let admitted = Box::pin(async {
        let mut attempt = Attempt::default();
        let login = login::admit(&mut client, &proxy, &mut attempt);
        let admitted = tokio::select! {
            biased;
            admitted = timeout(proxy.config.limits.login_timeout, login) => {
                admitted.unwrap_or(Err(Fault::Gone))
            }
            () = guest.dismissed() => Err(dismissal(&proxy).into()),
        };
        admitted.inspect_err(|fault| attempt.failed(&proxy, client.peer, fault))
    });
    let (mut client, fault) = match admitted.await {
        Ok((admitted, seat)) => {
            let mut session = Box::new(Session::new(client, proxy, &admitted, seat));
            let fault = match Box::pin(session.start(admitted)).await {
                Ok(()) => session.run().await,
                Err(fault) => fault,
            };
            session.observe_farewell(&fault);
            session.links.iter_mut().for_each(|link| link.discard_pinned_state());
            Box::pin(session.release_all()).await;
            (session.client, fault)
        }
        Err(fault) => (client, fault),
    };
    if let Fault::Error(error) | Fault::Fatal(error) = fault {
        backend::report(&mut client.output, Severity::Fatal, &error);
    }
    let _ = timeout(FAREWELL, client.flush()).await;
}

impl Session {
    async fn run(&mut self) -> Fault {
        loop {
            self.observe_idle();
            if let Err(fault) = self.next_batch().await {
                return fault;
            }
            self.observe_busy();
            // Boxed, so that an idle session does not carry the state of a working one.
            if let Err(fault) = Box::pin(self.serve_batch()).await {
                return fault;
            }
        }
    }

    /// Sends the last batch's answers, and waits for the next.
    async fn next_batch(&mut self) -> Result<(), Fault> {
        loop {
            self.check_pins()?;
            self.catch_up()?;
            let open = self.transaction.explicit || self.ticket.is_some();
            if self.proxy.stage.ends(open) {
                if self.flush_unless_news().await? {
                    return Err(Fault::Fatal(shutdown::farewell()));
                }
                continue;
            }
            let limit = if open {
                Some(self.profile.idle_timeout)
            } else {
                self.profile.idle_session_timeout
            };
            // Nothing is read from a site while the client is behind.
            let listening = !open && !self.links.is_empty();
            if listening {
                self.deliver_notifications();
                if !self.flush_unless_news().await? {
                    continue;
                }
            }
            let turn = async {
                self.client.flush().await?;
                self.client.shrink();
                self.client.gather().await
            };
            let turn = async {
                match limit {
                    Some(limit) => timeout(limit, turn).await.map_err(|_| idle_too_long(open))?,
                    None => turn.await,
                }
            };
            let (alarm, proxy) = (&self.registration.alarm, &self.proxy);
            let news = || match alarm.doom().filter(|_| open) {
                None => (proxy.is_superseded() || proxy.stage.ends(open)).then_some(None),
                doom => Some(doom),
            };
            let doom = tokio::select! {
                biased;
                doom = alarm.until(news) => doom,
                broken = pins::overhear(&mut self.links), if listening => {
                    self.severed = broken;
                    None
                }
                outcome = turn => {
                    alarm.forget_cancel();
                    return outcome;
                }
            };
            if let Some(error) = doom {
                Box::pin(self.abort_unasked(error)).await;
            }
        }
    }

    async fn serve_batch(&mut self) -> Result<(), Fault> {
        while let Some(message) = self.client.pop() {
            let tag = message.tag();
            // These three end with ReadyForQuery, and an error before them is not theirs.
            let answers_ready = matches!(tag, b'Q' | b'F' | b'S');
            if answers_ready || tag == b'X' {
                self.settle_or_skip().await?;
            }
            match tag {
                b'X' => return Err(Fault::Gone),
                b'p' => {
                    return Err(Fault::Fatal(SqlError::protocol(
                        "invalid frontend message type 112",
                    )));
                }
                b'S' => self.skipping = false,
                _ if self.skipping => continue,
                _ => {}
            }
            let outcome = match Message::decode(tag, message.body()) {
                Ok(message) => self.serve_message(message).await,
                Err(error) => Err(error.into()),
            };
            if let Err(fault) = outcome {
                Box::pin(self.fail(fault)).await?;
                self.skipping = !answers_ready;
            }
            if answers_ready {
                self.check_pins()?;
                self.deliver_notifications();
                self.report_settings();
                backend::ready(&mut self.client.output, self.transaction.status());
            }
        }
        self.settle_or_skip().await
    }

    async fn serve_message(&mut self, message: Message<'_>) -> Result<(), Fault> {
        self.catch_up()?;
        if matches!(
            message,
            Message::Parse { .. } | Message::Bind { .. } | Message::Describe(Target::Statement, _)
        ) {
            self.relieve().await?;
        }
        match message {
            Message::Query(text) => self.query(text).await,
            Message::Parse { name, text, types } => self.parse(name, text, &types).await,
            Message::Bind { portal, statement, arguments } => {
                self.bind(portal, statement, &arguments).await
            }
            Message::Describe(target, name) => self.describe(target, name).await,
            Message::Execute { portal, max_rows } => self.execute(portal, max_rows).await,
            Message::Close(target, name) => self.close(target, name).await,
            Message::Sync => self.end_implicit().await,
            Message::FunctionCall => {
                Err(SqlError::refused("FunctionCall messages are not allowed")
                    .with_hint("Call the function in a SELECT.")
                    .into())
            }
            // A client may still be sending a COPY that has failed.
            Message::CopyData(_) | Message::CopyDone | Message::CopyFail(_) => Ok(()),
            Message::Flush | Message::Terminate => Ok(()),
        }
    }

    /// Settles extended-protocol work that is still queued.
    async fn settle_or_skip(&mut self) -> Result<(), Fault> {
        if let Err(fault) = self.settle().await {
            Box::pin(self.fail(fault)).await?;
            self.skipping = true;
        }
        Ok(())
    }

    /// Reports an error and fails the transaction. Any worse fault ends the session.
    async fn fail(&mut self, fault: Fault) -> Result<(), Fault> {
        let Fault::Error(error) = fault else { return Err(fault) };
        // If the session must end, that is the cause, and the one thing to say.
        self.catch_up()?;
        self.admitted = None;
        // Work queued earlier is answered first, and if that fails, its error is the one.
        let error = match self.settle().await {
            Ok(()) => error,
            Err(Fault::Error(earlier)) => earlier,
            Err(worse) => return Err(worse),
        };
        self.observe_error(&error);
        backend::report(&mut self.client.output, Severity::Error, &error);
        self.fail_transaction().await;
        Ok(())
    }

    fn warn(&mut self, state: SqlState, message: &str) {
        backend::report(&mut self.client.output, Severity::Warning, &SqlError::new(state, message));
    }
}

fn dismissal(proxy: &Proxy) -> SqlError {
    match proxy.stage.ends(false) {
        true => SqlError::new(SqlState::new(b"57P03"), "the database system is shutting down"),
        false => SqlError::new(SqlState::TOO_MANY_CONNECTIONS, "too many clients are logging in")
            .with_hint("Connect again, or raise limits.logins."),
    }
}

fn idle_too_long(in_transaction: bool) -> Fault {
    Fault::Fatal(match in_transaction {
        true => SqlError::new(
            SqlState::IDLE_IN_TRANSACTION_TIMEOUT,
            "terminating connection due to idle-in-transaction timeout",
        )
        .with_hint("End transactions sooner, or raise transactions.idle_timeout."),
        false => SqlError::new(
            SqlState::new(b"57P05"),
            "terminating connection due to idle-session timeout",
        ),
    })
}
