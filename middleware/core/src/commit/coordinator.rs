//! Takes one transaction from COMMIT to its outcome.

use smallvec::SmallVec;
use tiergate_config::{Action, Protocol, SiteId};

use super::{Participant, State};
use crate::schedule::{Cause, Core, Mark, Round, Signal, Time, TransactionId};

type Sites = SmallVec<[SiteId; 2]>;

pub struct Coordinator {
    id: TransactionId,
    max_rounds: u32,
    participants: SmallVec<[Participant; 2]>,
    stage: Stage,
    /// The sites whose handlers have yet to answer in this round, with their signals.
    unanswered: Vec<(SiteId, Vec<Signal>)>,
    /// The sites whose handlers have answered "no signal" in this round.
    ignoring: Sites,
    /// Whether any has answered otherwise, so that the round cannot be clean.
    repaired: bool,
    report: Report,
}

#[derive(Clone, Debug)]
enum Stage {
    Starting,
    Voting,
    /// With whether the current round has been counted.
    Confirming {
        asked: bool,
    },
    Deciding,
    Logging,
    Completing,
    Aborted(Reason),
}

/// What the driver must do, and then report, before it asks for the next step.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Prepare these sites, in parallel. Report each with [`Coordinator::voted`].
    Prepare(Sites),
    /// Wait for the lock manager's `Proceed`.
    Wait,
    /// Ask this site's handler, and report its choice with [`Coordinator::handled`].
    Handle { site: SiteId, signals: Vec<Signal> },
    /// Sync the decision to the log. Report with [`Coordinator::logged`].
    Log,
    /// Commit at these sites, in parallel. Report each with [`Coordinator::acknowledged`].
    Commit(Sites),
    /// Roll back everywhere, then finish in the lock manager.
    Abort(Reason),
    /// Finish in the lock manager, once no site is left to recovery.
    Committed(Report),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reason {
    /// Under EP or SEP, these signals; under ASEP, its handler chose to abort for them.
    Signalled(Vec<Signal>),
    /// These signals were still there in the last round allowed.
    OutOfRounds(Vec<Signal>),
    /// This site could not prepare, or be repaired.
    VotedNo(SiteId),
    NotLogged,
    Doomed(Cause),
}

/// How a commit went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    pub protocol: Protocol,
    pub sites: usize,
    pub low_readers: usize,
    pub rounds: u32,
    pub rollbacks: u32,
    /// Between the coordinator and the participants. ASEP's late PREPARE is not counted.
    pub messages: usize,
    /// Whether a handler gave up serializability for progress.
    pub traded: bool,
    /// Whether EP committed where a round would not have been clean: past a signal that came after
    /// a site's vote, or ahead of one that a writer in mid-commit had yet to send.
    ///
    /// The commits with neither this nor `traded` are serializable among themselves.
    pub missed_signal: bool,
}

impl Coordinator {
    /// Each participant has been sent its work. Those that prepared early are `Prepared`.
    pub fn new(
        id: TransactionId,
        protocol: Protocol,
        max_rounds: u32,
        participants: impl IntoIterator<Item = Participant>,
    ) -> Self {
        let participants: SmallVec<[Participant; 2]> = participants.into_iter().collect();
        let report = Report {
            protocol,
            sites: participants.len(),
            low_readers: participants.iter().filter(|it| it.low_reader).count(),
            rounds: 0,
            rollbacks: 0,
            messages: participants.len(),
            traded: false,
            missed_signal: false,
        };
        Self {
            id,
            max_rounds,
            participants,
            stage: Stage::Starting,
            unanswered: Vec::new(),
            ignoring: Sites::new(),
            repaired: false,
            report,
        }
    }

    /// The round in progress, from 1.
    pub fn round(&self) -> u32 {
        self.report.rounds
    }

    pub fn participant(&mut self, site: SiteId) -> Option<&mut Participant> {
        self.participants.iter_mut().find(|it| it.site == site)
    }

    fn sites(&self, chosen: impl Fn(&Participant) -> bool) -> Sites {
        self.participants.iter().filter(|it| chosen(it)).map(|it| it.site).collect()
    }

    /// Whether it needs two phases and the log.
    fn spans(&self) -> bool {
        self.participants.iter().filter(|it| it.writes).count() > 1
    }

    pub fn step(&mut self, core: &mut Core, now: Time) -> Step {
        loop {
            let outcome = match self.stage.clone() {
                Stage::Starting => self.start(core),
                Stage::Voting => Ok(self.collect_votes()),
                Stage::Confirming { asked } => self.confirm(core, asked, now),
                Stage::Deciding => self.decide(core, now),
                Stage::Logging => return Step::Log,
                Stage::Completing => return self.complete(),
                Stage::Aborted(reason) => return Step::Abort(reason),
            };
            match outcome {
                Ok(Some(step)) => return step,
                Ok(None) => {}
                Err(reason) => self.stage = Stage::Aborted(reason),
            }
        }
    }

    /// The step that prepares the writers that are `due`, if any need it.
    fn prepare(&self, due: impl Fn(&Participant) -> bool) -> Option<Step> {
        let sites = self.sites(|it| it.writes && it.state == State::Working && due(it));
        (self.spans() && !sites.is_empty()).then_some(Step::Prepare(sites))
    }

    fn has_rounds(&self) -> bool {
        self.report.protocol != Protocol::Ep && self.report.low_readers > 0
    }

    fn start(&mut self, core: &mut Core) -> Result<Option<Step>, Reason> {
        let (protocol, signals) = (self.report.protocol, core.signals(self.id));
        let doomed_by_signal = match protocol {
            Protocol::Ep => self.participants.iter().any(|it| it.signalled_at_last_statement),
            Protocol::Sep => !signals.is_empty(),
            Protocol::Asep => false,
        };
        if doomed_by_signal {
            return Err(Reason::Signalled(signals.to_vec()));
        }
        if !self.has_rounds() {
            self.report.missed_signal = match self.report.low_readers {
                0 => !signals.is_empty(),
                _ => !core.would_be_clean(self.id),
            };
            core.start_commit(self.id).map_err(Reason::Doomed)?;
        }
        self.stage = Stage::Voting;
        Ok(None)
    }

    fn collect_votes(&mut self) -> Option<Step> {
        let step = self.prepare(|it| it.prepares_early(self.report.protocol));
        if step.is_none() {
            self.report.messages += self.participants.len();
            self.stage = if self.has_rounds() {
                Stage::Confirming { asked: false }
            } else {
                Stage::Deciding
            };
        }
        step
    }

    pub fn voted(&mut self, site: SiteId, yes: bool) {
        match self.participant(site) {
            Some(participant) if yes => participant.state = State::Prepared,
            _ => self.stage = Stage::Aborted(Reason::VotedNo(site)),
        }
    }

    fn confirm(&mut self, core: &mut Core, asked: bool, now: Time) -> Result<Option<Step>, Reason> {
        if let Some((site, signals)) = self.unanswered.first() {
            return Ok(Some(Step::Handle { site: *site, signals: signals.clone() }));
        }
        if !asked || std::mem::take(&mut self.repaired) {
            self.report.rounds += 1;
            self.report.messages += 2 * self.report.low_readers;
            self.ignoring.clear();
            self.stage = Stage::Confirming { asked: true };
        }
        let ignored = |signal: &Signal| self.ignoring.contains(&signal.table.site);
        match core.round(self.id, ignored, now).map_err(Reason::Doomed)? {
            Round::Wait => return Ok(Some(Step::Wait)),
            Round::Clean => self.stage = Stage::Deciding,
            Round::Signalled(signals) if self.report.protocol == Protocol::Sep => {
                return Err(Reason::Signalled(signals));
            }
            Round::Signalled(signals) => {
                for signal in signals.into_iter().filter(|signal| !ignored(signal)) {
                    match self.unanswered.iter_mut().find(|(site, _)| *site == signal.table.site) {
                        Some((_, known)) => known.push(signal),
                        None => self.unanswered.push((signal.table.site, vec![signal])),
                    }
                }
            }
        }
        Ok(None)
    }

    /// Takes the choice of the handler that the last step asked. `to` is the mark of the savepoint
    /// that a rollback returns to, and `runs` whether the handler has statements of its own.
    ///
    /// Says whether the driver is to carry it out: roll back if it says to, run its statements,
    /// and replay. If that fails, report a vote of no.
    pub fn handled(&mut self, core: &mut Core, action: Action, to: Mark, runs: bool) -> bool {
        if self.unanswered.is_empty() {
            return false;
        }
        let (site, signals) = self.unanswered.remove(0);
        match action {
            Action::Abort => self.stage = Stage::Aborted(Reason::Signalled(signals)),
            Action::Ignore => {
                self.report.traded = true;
                self.ignoring.push(site);
                core.clear_signals(self.id, |signal| signal.table.site == site);
                return runs;
            }
            _ if self.report.rounds >= self.max_rounds => {
                self.stage = Stage::Aborted(Reason::OutOfRounds(signals));
            }
            Action::Continue => {
                (self.report.traded, self.repaired) = (true, true);
                core.clear_signals(self.id, |signal| signal.table.site == site);
                return true;
            }
            Action::Rollback => {
                // A savepoint after a spoiled read leaves that read as it was.
                let falls_short = signals.iter().any(|signal| signal.mark < to);
                if falls_short {
                    core.clear_signals(self.id, |signal| signal.table.site == site);
                }
                core.forget_reads(self.id, |table| table.site == site, to);
                self.report.traded |= runs || falls_short;
                self.report.rollbacks += 1;
                self.repaired = true;
                self.participant(site).into_iter().for_each(|it| it.rollbacks += 1);
                return true;
            }
        }
        false
    }

    fn decide(&mut self, core: &mut Core, now: Time) -> Result<Option<Step>, Reason> {
        if let Some(step) = self.prepare(|_| true) {
            return Ok(Some(step));
        }
        core.decide(self.id, self.spans(), now).map_err(Reason::Doomed)?;
        self.stage = if self.spans() { Stage::Logging } else { Stage::Completing };
        Ok(None)
    }

    /// `durable` is false only if the decision is certain never to be found in the log.
    pub fn logged(&mut self, durable: bool) {
        self.stage = if durable { Stage::Completing } else { Stage::Aborted(Reason::NotLogged) };
    }

    fn complete(&mut self) -> Step {
        // With no log, the one writer's own COMMIT is the decision, so it goes first.
        let mut sites = self.sites(|it| it.state != State::Done && it.writes && !self.spans());
        if sites.is_empty() {
            sites = self.sites(|it| it.state != State::Done);
        }
        self.report.messages += sites.len();
        if sites.is_empty() { Step::Committed(self.report) } else { Step::Commit(sites) }
    }

    /// Report a site that failed to commit too, once recovery has it. But if that was the only
    /// writer, the transaction has failed: report a vote of no.
    pub fn acknowledged(&mut self, site: SiteId) {
        self.report.messages += 1;
        self.participant(site).into_iter().for_each(|it| it.state = State::Done);
    }
}
