//! Drives the production [`Coordinator`], doing its I/O on the modelled sites and log.
//!
//! A session enters at [`Stage::Ask`], and this module hands it back at [`Step::End`].

use std::collections::BTreeSet;

use tiergate_config::SiteId;

use super::driver::Driver;
use super::session::{Step, sites};
use super::{Ending, Fault, Kind, Site, What};
use crate::commit::{self, Coordinator, Participant, Reason, State};
use crate::schedule::{Time, TransactionId, Use};

#[derive(Clone, Copy)]
pub enum Stage {
    /// For the coordinator's next step.
    Ask,
    Prepare,
    Log,
    /// This long has passed since the sites were told to commit.
    Apply(Time),
}

/// What a session keeps for its commit.
#[derive(Default)]
pub struct Progress {
    pub coordinator: Option<Coordinator>,
    /// The sites that the coordinator's last step named.
    addressed: Vec<Site>,
    /// The sites that have voted yes.
    prepared: BTreeSet<Site>,
    /// The sites that had a signal when their last statement ended.
    signalled: BTreeSet<Site>,
    /// The sites whose part only recovery can settle, and whose locks are kept until then.
    pub orphans: Vec<SiteId>,
    /// How many steps of I/O it has taken.
    pub steps: usize,
}

impl Driver<'_> {
    pub fn commit(&mut self, client: usize, id: TransactionId, stage: Stage) {
        match stage {
            Stage::Ask => self.coordinate(client, id),
            Stage::Prepare => {
                for site in std::mem::take(&mut self.clients[client].progress.addressed) {
                    let Some(yes) = self.prepare(client, site) else { return };
                    self.coordinator(client).voted(site.id(), yes);
                }
                self.coordinate(client, id);
            }
            Stage::Log => self.log_decision(client, id),
            Stage::Apply(elapsed) => self.apply(client, id, elapsed),
        }
    }

    fn participants(&self, client: usize) -> Vec<Participant> {
        let (script, progress) = (self.script(client), &self.clients[client].progress);
        let participant = |site| {
            let here = || script.accesses().filter(move |access| access.relation.site == site);
            Participant {
                writes: here().any(|access| access.usage != Use::Read),
                low_reader: script.kind != Kind::ReadCommitted
                    && here().any(|access| access.relation.label != script.label),
                signalled_at_last_statement: progress.signalled.contains(&site),
                state: match progress.prepared.contains(&site) {
                    true => State::Prepared,
                    false => State::Working,
                },
                ..Participant::new(site.id())
            }
        };
        sites(script.accesses()).into_iter().map(participant).collect()
    }

    pub fn coordinator(&mut self, client: usize) -> &mut Coordinator {
        self.clients[client].progress.coordinator.as_mut().expect("it is committing")
    }

    /// Takes a site's vote after its last statement, and prepares it if the transaction was sent
    /// whole. Says whether the transaction goes on.
    pub fn vote_early(&mut self, client: usize, id: TransactionId, site: Site) -> bool {
        let script = self.script(client);
        if self.core.signals(id).iter().any(|signal| signal.table.site == site.id()) {
            self.clients[client].progress.signalled.insert(site);
        }
        if script.kind != Kind::Whole || script.rolls_back {
            return true;
        }
        let all = self.participants(client);
        let is_due = all.iter().filter(|it| it.writes).count() > 1
            && all.iter().any(|it| it.site == site.id() && it.prepares_early(script.protocol));
        let vote = if is_due { self.prepare(client, site) } else { Some(true) };
        if vote == Some(false) {
            self.roll_back(client, Ending::Failed);
        }
        vote == Some(true)
    }

    fn coordinate(&mut self, client: usize, id: TransactionId) {
        let script = self.script(client);
        let mut coordinator =
            self.clients[client].progress.coordinator.take().unwrap_or_else(|| {
                Coordinator::new(id, script.protocol, script.max_rounds, self.participants(client))
            });
        let step = coordinator.step(&mut self.core, self.now);
        let progress = &mut self.clients[client].progress;
        progress.coordinator = Some(coordinator);
        if let commit::Step::Prepare(sites) | commit::Step::Commit(sites) = &step {
            progress.addressed = sites.iter().map(|&site| Site::of(site)).collect();
        }
        self.note(client, What::Told(step.clone()));
        let travel = Some(script.pace.travel);
        match step {
            commit::Step::Prepare(_) => {
                self.then(client, Step::Commit(Stage::Prepare), Some(script.pace.prepare))
            }
            commit::Step::Wait => self.then(client, Step::Commit(Stage::Ask), None),
            commit::Step::Handle { site, signals } => self.handle(client, Site::of(site), &signals),
            commit::Step::Log => self.then(client, Step::Commit(Stage::Log), travel),
            commit::Step::Commit(_) => self.apply(client, id, Time::ZERO),
            commit::Step::Committed(_) => self.then(client, Step::End(Ending::Committed), travel),
            commit::Step::Abort(reason) => {
                let ending = match reason {
                    Reason::Signalled(_) | Reason::OutOfRounds(_) => Ending::Signalled,
                    Reason::VotedNo(_) | Reason::NotLogged => Ending::Failed,
                    Reason::Doomed(cause) => Ending::Aborted(cause),
                };
                self.roll_back(client, ending);
            }
        }
    }

    /// Gives the site's vote, unless the proxy crashes.
    fn prepare(&mut self, client: usize, site: Site) -> Option<bool> {
        let yes = self.send(client, site, |store, by| store.prepare(by, site))?;
        self.clients[client].progress.prepared.extend(yes.then_some(site));
        Some(yes)
    }

    fn log_decision(&mut self, client: usize, id: TransactionId) {
        let (by, fault) = (self.clients[client].attempt, self.next_fault(client));
        if matches!(fault, None | Some(Fault::ReplyLost)) {
            self.store.log_decision(by);
        }
        match fault {
            Some(Fault::ProxyCrash) => self.crash(),
            Some(Fault::RequestLost | Fault::ReplyLost) => {
                let progress = &mut self.clients[client].progress;
                progress.orphans = progress.prepared.iter().map(|site| site.id()).collect();
                self.roll_back(client, Ending::Unknown);
            }
            None | Some(Fault::Failure) => {
                self.coordinator(client).logged(fault.is_none());
                self.coordinate(client, id);
            }
        }
    }

    /// Commits at the sites whose time has come.
    fn apply(&mut self, client: usize, id: TransactionId, elapsed: Time) {
        let script = self.script(client);
        let time = |site: &Site| script.pace.commit[*site as usize];
        let addressed = &mut self.clients[client].progress.addressed;
        for site in addressed.extract_if(.., |site| time(site) == elapsed).collect::<Vec<_>>() {
            let Some(done) = self.send(client, site, |store, by| store.commit(by, site)) else {
                return;
            };
            if !done && script.writes().any(|access| access.relation.site == site) {
                let progress = &mut self.clients[client].progress;
                progress.orphans.push(site.id());
                if !progress.prepared.contains(&site) {
                    return self.roll_back(client, Ending::Unknown);
                }
            }
            self.coordinator(client).acknowledged(site.id());
        }
        match self.clients[client].progress.addressed.iter().map(time).min() {
            Some(next) => self.then(client, Step::Commit(Stage::Apply(next)), Some(next - elapsed)),
            None => self.coordinate(client, id),
        }
    }
}
