//! What a session does with a transaction, up to its commit.

use tiergate_config::{Method, Methods};

use super::commit::{Progress, Stage};
use super::driver::Driver;
use super::replay::Done;
use super::store::Snapshot;
use super::{Access, Attempt, Ending, Kind, Script, Site, What};
use crate::schedule::{Answer, Claim, Reading, Request, SiteWait, Time, TransactionId, Use};

/// A lone read that has gone stale this often takes locks.
const RETAKES: usize = 2;
/// The longest time between two looks at a wait inside a site.
const SLOWEST_POLL: Time = Time::from_millis(100);

#[derive(Clone, Copy)]
pub enum Step {
    Begin,
    Ask,
    /// For the core. If this step comes due, the wait has timed out.
    Wait,
    TakeSnapshot,
    Pin,
    /// At the site, where it may have to wait again.
    Run,
    /// A lone read's rows have come back.
    Relay,
    Commit(Stage),
    End(Ending),
    /// The client has had its answer, and recovery has yet to settle some site.
    Recover,
}

pub struct Client {
    pub attempt: Attempt,
    pub step: Step,
    pub due: Time,
    pub id: Option<TransactionId>,
    /// The statement that it has reached. `None` while it asks for everything in advance.
    pub statement: Option<usize>,
    pub journal: Vec<Done>,
    pub progress: Progress,
    snapshot: Option<Snapshot>,
    retakes: usize,
    /// Since when it has waited inside a site.
    blocked: Option<Time>,
}

impl Client {
    pub fn new(client: usize) -> Self {
        Self {
            attempt: Attempt { client, number: 0 },
            step: Step::Begin,
            due: Time::ZERO,
            id: None,
            statement: None,
            journal: Vec::new(),
            progress: Progress::default(),
            snapshot: None,
            retakes: 0,
            blocked: None,
        }
    }

    /// Whether it is past the point where anything could stop it ending soon.
    fn is_ending(&self) -> bool {
        matches!(self.step, Step::End(_) | Step::Commit(Stage::Log | Stage::Apply(_)))
    }
}

impl<'a> Driver<'a> {
    pub fn script(&self, client: usize) -> &'a Script {
        &self.workload.scripts[client]
    }

    pub fn step(&mut self, client: usize) {
        let travel = Some(self.script(client).pace.travel);
        let Some(id) = self.clients[client].id else { return self.begin(client) };
        match self.clients[client].step {
            Step::Begin | Step::Ask => self.ask(client, id),
            Step::Wait => {
                self.core.withdraw(id, self.now);
                self.roll_back(client, Ending::TimedOut);
            }
            Step::TakeSnapshot => {
                self.clients[client].snapshot = Some(self.store.snapshot());
                self.then(client, Step::Pin, travel);
            }
            Step::Pin if self.core.pin(id) => {
                self.then(client, Step::Run, Some(self.script(client).pace.prepare))
            }
            Step::Pin => self.roll_back(client, Ending::Stale),
            Step::Run => self.run(client, id),
            Step::Relay if self.core.is_stale(id) => self.end(client, id, Ending::Stale),
            Step::Relay => self.end(client, id, Ending::Committed),
            Step::Commit(stage) => self.commit(client, id, stage),
            Step::End(ending) => self.end(client, id, ending),
            Step::Recover => self.recover(client, id),
        }
    }

    fn begin(&mut self, client: usize) {
        let script = self.script(client);
        let id = self.core.begin(
            self.world.label(script.label),
            self.world.standing(script.role),
            self.now,
        );
        self.owners.insert(id, client);
        self.clients[client].id = Some(id);
        self.clients[client].statement = (script.kind != Kind::Whole).then_some(0);
        self.ask(client, id);
    }

    /// What the client is asking for, or running.
    fn accesses(&self, client: usize) -> Vec<Access> {
        let script = self.script(client);
        match self.clients[client].statement {
            Some(statement) => script.statements[statement].clone(),
            None => script.accesses().copied().collect(),
        }
    }

    fn ask(&mut self, client: usize, id: TransactionId) {
        let (script, state) = (self.script(client), &self.clients[client]);
        let accesses = self.accesses(client);
        let written = sites(accesses.iter().filter(|access| access.usage != Use::Read));
        let request = Request {
            claims: accesses.iter().map(|access| self.claim(access)).collect(),
            connections: sites(&accesses).into_iter().map(Site::id).collect(),
            files: written.into_iter().filter(|&site| site == Site::File).map(Site::id).collect(),
            reading: match script.kind {
                Kind::Interactive | Kind::Whole => Reading::Serializable,
                Kind::ReadCommitted => Reading::Committed,
                Kind::Lone { .. } if state.retakes < RETAKES => Reading::Snapshot,
                Kind::Lone { .. } => Reading::LockedSnapshot,
            },
            mark: script.covering(state.statement.unwrap_or(0)) as u64,
            complete: state.statement.is_none() || matches!(script.kind, Kind::Lone { .. }),
            in_advance: state.statement.is_none(),
        };
        self.note(client, What::Asked);
        self.then(client, Step::Wait, script.timeout);
        match self.core.acquire(id, request, self.now) {
            Ok(Answer::Granted) => self.proceed(client),
            Ok(Answer::Wait) => {}
            Err(cause) => self.roll_back(client, Ending::Aborted(cause)),
        }
    }

    fn claim(&self, access: &Access) -> Claim {
        Claim {
            table: access.relation.table(),
            label: self.world.label(access.relation.label),
            usage: access.usage,
            keys: access.key.filter(|_| access.keyed).map(|key| [u64::from(key)].into()),
            methods: Methods::from(match access.usage {
                Use::Read => Method::Select,
                Use::Insert => Method::Insert,
                Use::Write => Method::Update,
                Use::Define => Method::Alter,
            }),
        }
    }

    /// The core has ended the client's wait.
    pub fn proceed(&mut self, client: usize) {
        let script = self.script(client);
        match self.clients[client].step {
            Step::Commit(stage) => return self.then(client, Step::Commit(stage), Some(Time::ZERO)),
            Step::End(_) => return,
            _ => self.note(client, What::Granted(sites(&self.accesses(client)))),
        }
        if self.clients[client].statement.is_none() {
            self.clients[client].statement = Some(0);
            return self.then(client, Step::Ask, Some(Time::ZERO));
        }
        let step =
            if script.kind == (Kind::Lone { pins: true }) { Step::TakeSnapshot } else { Step::Run };
        self.then(client, step, Some(script.pace.travel));
    }

    fn run(&mut self, client: usize, id: TransactionId) {
        let (script, by) = (self.script(client), self.clients[client].attempt);
        let site = self.accesses(client).first().map(|access| access.relation.site);
        if site.is_some_and(|site| !self.store.is_connected(by, site)) {
            return self.roll_back(client, Ending::Failed);
        }
        if !self.site_waits(client).is_empty() {
            return self.wait_in_site(client);
        }
        self.clients[client].blocked = None;
        let statement = self.clients[client].statement.unwrap_or(0);
        let mut contradicts = false;
        for access in self.accesses(client) {
            for other in self.store.blockers(by, access).collect::<Vec<_>>() {
                if !self.clients[other.client].is_ending() {
                    self.note(client, What::Obstructed(other));
                }
            }
            let seen = self.store.run(by, access, self.clients[client].snapshot.as_ref());
            let done = Done { statement, access, seen, entry: self.trace.len() };
            contradicts |= self.contradicts(client, &done);
            self.clients[client].journal.push(done);
            self.note(client, What::Saw(access, seen));
        }
        let (next, is_replay) =
            (statement + 1, self.clients[client].progress.coordinator.is_some());
        match site {
            Some(site) if contradicts => return self.vote_no(client, site),
            Some(site) if is_replay => return self.replay_from(client, site, next),
            _ => {}
        }
        let finished = site.filter(|&site| script.next_at(site, next).is_none());
        if finished.is_some_and(|site| !self.vote_early(client, id, site)) {
            return;
        }
        let step = match script.kind {
            Kind::Lone { .. } => Step::Relay,
            _ if next < script.statements.len() => {
                self.clients[client].statement = Some(next);
                Step::Ask
            }
            _ if script.rolls_back => Step::End(Ending::RolledBack),
            _ => Step::Commit(Stage::Ask),
        };
        self.then(client, step, Some(script.pace.travel + script.pace.think));
    }

    /// The waits that a Postgres site may rightly impose on the client's statement. Any other
    /// blocker must already be on its way out, and the moment that takes is not modelled.
    fn site_waits(&self, client: usize) -> Vec<SiteWait> {
        let (label, state) = (self.script(client).label, &self.clients[client]);
        let mut waits = Vec::new();
        for access in
            self.accesses(client).into_iter().filter(|access| access.relation.site != Site::File)
        {
            let blockers = self.store.blockers(state.attempt, access);
            let visible = blockers.filter(|other| label.dominates(self.script(other.client).label));
            waits.extend(visible.filter_map(|other| {
                let blocker = self.clients[other.client].id?;
                Some(SiteWait { site: access.relation.site.id(), waiter: state.id?, blocker })
            }));
        }
        waits
    }

    fn wait_in_site(&mut self, client: usize) {
        let script = self.script(client);
        let waited = self.now - *self.clients[client].blocked.get_or_insert(self.now);
        if script.timeout.is_some_and(|timeout| waited >= timeout) {
            return self.roll_back(client, Ending::TimedOut);
        }
        self.then(client, Step::Run, Some(waited.clamp(script.pace.travel, SLOWEST_POLL)));
        let is_blocked = |&other: &usize| {
            self.clients[other].blocked.is_some() && self.script(other).label == script.label
        };
        let waits: Vec<_> = (0..self.clients.len())
            .filter(is_blocked)
            .flat_map(|other| self.site_waits(other))
            .collect();
        self.core.report_site_waits(&waits, self.now);
    }

    pub fn roll_back(&mut self, client: usize, ending: Ending) {
        self.clients[client].blocked = None;
        if !matches!(self.clients[client].step, Step::End(_)) {
            self.then(client, Step::End(ending), Some(self.script(client).pace.travel));
        }
    }

    /// Forgets the client's transaction, and starts its next if it has one.
    pub fn start_afresh(&mut self, client: usize, is_stale: bool) {
        let script = self.script(client);
        self.then(client, Step::Begin, None);
        self.owners.retain(|_, owner| *owner != client);
        let Client { attempt, retakes, .. } = self.clients[client];
        self.clients[client] = Client {
            attempt: Attempt { number: attempt.number + 1, ..attempt },
            retakes: if is_stale { retakes + 1 } else { 0 },
            ..Client::new(client)
        };
        if is_stale || self.now < script.repeat_until {
            self.then(client, Step::Begin, Some(script.pace.think));
        }
    }
}

/// The distinct sites of some accesses.
pub fn sites<'a>(accesses: impl IntoIterator<Item = &'a Access>) -> Vec<Site> {
    let mut sites: Vec<_> = accesses.into_iter().map(|access| access.relation.site).collect();
    sites.sort_unstable();
    sites.dedup();
    sites
}
