//! Drives the coordinator through a commit, and tells the client how it went.

use tiergate_adapters::frame::backend::{self, Severity};
use tiergate_adapters::{SqlError, SqlState};
use tiergate_core::commit::{Coordinator, Participant, Reason, Report, State, Step};
use tiergate_core::schedule::{Reading, Signal};

use tiergate_config::{Protocol, SiteId};

use super::Session;
use super::links::internal;
use super::views::table_name;
use crate::link::Link;
use crate::recovery::Orphan;
use crate::wire::Fault;

/// What `SHOW tiergate.last_commit` gives.
#[derive(Clone, Copy)]
pub struct LastCommit {
    pub report: Report,
    pub serializable: bool,
}

const RUN_AGAIN: &str = "The transaction has been rolled back. Run it again.";

impl Session {
    /// Commits, and starts afresh whether or not that worked.
    pub(super) async fn commit(&mut self) -> Result<(), Fault> {
        let mut orphans = Vec::new();
        let protocol = self.profile.protocol;
        let outcome = self.coordinate(&mut orphans).await;
        if let Err(fault) = &outcome {
            self.observe_failed_commit(protocol, fault);
        }
        // What a site may yet commit stays locked there, until recovery has settled it.
        let ticket = self.ticket.take_if(|_| !orphans.is_empty());
        self.release_all().await;
        if let Some(ticket) = ticket {
            ticket.detach();
            let unsettled: Vec<_> = orphans.iter().map(|orphan| orphan.site).collect();
            ticket.with(|core, id, now| core.keep_only(id, &unsettled, now));
            self.proxy.recovery.adopt(orphans, Some(ticket));
        }
        self.close_transaction(outcome.is_ok());
        outcome
    }

    fn participants(&self) -> Result<Vec<Participant>, SqlError> {
        let open = self.links.iter().filter_map(|link| Some((link, link.subtransaction.as_ref()?)));
        open.map(|(link, open)| {
            Ok(Participant {
                writes: open.wrote,
                low_reader: open.read_down,
                signalled_at_last_statement: open.signalled,
                state: if link.vote()? { State::Prepared } else { State::Working },
                ..Participant::new(link.site)
            })
        })
        .collect()
    }

    async fn coordinate(&mut self, orphans: &mut Vec<Orphan>) -> Result<(), Fault> {
        self.transaction.permit(None)?;
        let Some(id) = self.ticket.as_ref().map(|ticket| ticket.id) else { return Ok(()) };
        let deferring =
            self.links.iter().filter(|link| self.defers_reads(link)).map(|link| link.site);
        for site in deferring.collect::<Vec<_>>() {
            Box::pin(self.run_deferred(site)).await?;
        }
        let max_rounds =
            self.profile.handler.max_rounds().unwrap_or(self.proxy.config.transactions.max_rounds);
        let mut coordinator =
            Coordinator::new(id, self.profile.protocol, max_rounds, self.participants()?);
        let (mut refusal, mut committing) = (None, false);
        loop {
            match self.ask(|core, _, now| Ok(coordinator.step(core, now)))? {
                Step::Wait => self.wait_for_turn().await?,
                Step::Prepare(sites) => {
                    for (site, vote) in Box::pin(self.prepare_at(&sites)).await? {
                        coordinator.voted(site, vote.is_ok());
                        refusal = refusal.or(vote.err());
                    }
                }
                Step::Handle { site, signals } => {
                    self.counters().signals_handled.add(signals.len() as u64);
                    match Box::pin(self.handle(&mut coordinator, site, &signals)).await {
                        Ok(()) => {}
                        Err(Fault::Error(error)) => {
                            coordinator.voted(site, false);
                            refusal = Some(self.not_repaired(&signals, error));
                        }
                        Err(worse) => return Err(worse),
                    }
                    let defers = |link: &Link| link.site == site && self.defers_reads(link);
                    if refusal.is_none() && self.links.iter().any(|link| defers(link)) {
                        Box::pin(self.run_deferred(site)).await?;
                    }
                }
                Step::Log => {
                    let logged = Box::pin(self.log_decision(orphans)).await?;
                    coordinator.logged(logged.is_ok());
                    refusal = logged.err();
                }
                Step::Commit(sites) => {
                    if !std::mem::replace(&mut committing, true) {
                        self.commit_pinned_readers(orphans).await?;
                    }
                    self.commit_at(&sites, orphans).await?;
                    sites.into_iter().for_each(|site| coordinator.acknowledged(site));
                }
                Step::Abort(reason) => {
                    if let Reason::Signalled(signals) | Reason::OutOfRounds(signals) = &reason {
                        self.counters().signals_fatal.add(signals.len() as u64);
                    }
                    return Err(self.explain(reason, refusal).into());
                }
                Step::Committed(report) => {
                    self.conclude(report, orphans);
                    return Ok(());
                }
            }
        }
    }

    /// Whether a deferred trigger or key could read down at COMMIT, after the last round of signals.
    fn defers_reads(&self, link: &Link) -> bool {
        link.subtransaction.as_ref().is_some_and(|open| open.wrote && open.read_down)
            && link.promise.is_none()
            && self.profile.protocol != Protocol::Ep
            && !self.proxy.config.site(link.site).location.is_sqlite()
    }

    /// At a site that has been signalled, a check could fail on stale data. So it waits for the repair.
    async fn run_deferred(&mut self, site: SiteId) -> Result<(), Fault> {
        if !self.signals_at(site)?.is_empty() {
            return Ok(());
        }
        let link = self.link(site, false).await?;
        link.admit(None);
        link.call("SET CONSTRAINTS ALL IMMEDIATE", &[]);
        let outcome = self.settle().await;
        match (outcome, self.signals_at(site)?) {
            (Err(Fault::Error(error)), signals) if !signals.is_empty() => {
                Err(self.not_repaired(&signals, error).into())
            }
            (outcome, _) => outcome,
        }
    }

    fn signals_at(&mut self, site: SiteId) -> Result<Vec<Signal>, SqlError> {
        self.ask(|core, id, _| {
            Ok(core.signals(id).iter().filter(|it| it.table.site == site).cloned().collect())
        })
    }

    fn conclude(&mut self, report: Report, orphans: &[Orphan]) {
        self.observe_commit(&report);
        self.transaction.journal.patch(&mut self.client);
        let serializable =
            self.reading() == Reading::Serializable && !report.traded && !report.missed_signal;
        self.last_commit = Some(LastCommit { report, serializable });
        if report.traded {
            let warning = SqlError::new(SqlState::WARNING, "this commit may not be serializable")
                .with_detail(
                    "Something that it read down had changed, and its handler chose to go on.",
                );
            backend::report(&mut self.client.output, Severity::Warning, &warning);
        }
        for orphan in orphans {
            let site = &self.proxy.config.site(orphan.site).name;
            let message =
                format!("the transaction has committed, but site \"{site}\" has yet to apply it");
            let detail = match self.proxy.config.cluster.is_shared() {
                true => {
                    "It will when it can be reached. Until then, other proxies may show the old values."
                }
                false => {
                    "It will when it can be reached. Until then, nobody can read the old values."
                }
            };
            let warning = SqlError::new(SqlState::WARNING, message).with_detail(detail);
            backend::report(&mut self.client.output, Severity::Warning, &warning);
        }
    }

    /// The error for an abort. `refusal` is that of the site or the log that caused it.
    fn explain(&self, reason: Reason, refusal: Option<SqlError>) -> SqlError {
        match reason {
            Reason::Signalled(signals) => self.signalled(&signals, ""),
            Reason::OutOfRounds(signals) => {
                self.signalled(&signals, " It was still changing after max_rounds rounds.")
            }
            Reason::Doomed(cause) => self.proxy.arbiter.explain(cause),
            Reason::VotedNo(_) | Reason::NotLogged => {
                refusal.unwrap_or_else(|| internal("an abort has no cause"))
            }
        }
    }

    fn signalled(&self, signals: &[Signal], more: &str) -> SqlError {
        let tables = signals.iter().map(|Signal { table, .. }| {
            format!(
                "\"{}\" at site \"{}\"",
                table_name(&table.name),
                self.proxy.config.site(table.site).name
            )
        });
        let tables = tables.collect::<Vec<_>>().join(", ");
        let message = "could not serialize access due to a change at a lower label";
        SqlError::new(SqlState::SERIALIZATION_FAILURE, message)
            .with_detail(format!("Changed after it was read: {tables}.{more}"))
            .with_hint(RUN_AGAIN)
    }

    /// A repair's failure is the signal's doing, unless something else stopped it.
    fn not_repaired(&self, signals: &[Signal], error: SqlError) -> SqlError {
        let unrelated =
            [SqlState::QUERY_CANCELED, SqlState::DEADLOCK, SqlState::CONNECTION_FAILURE];
        match unrelated.contains(&error.state) {
            true => error,
            false => {
                self.signalled(signals, &format!(" It could not be repaired: {}.", error.message))
            }
        }
    }
}
