//! A simulated commit: the vote, the decision, and then each site in its own time.
//!
//! A session enters at [`Stage::Vote`], and this module hands it back at [`Step::End`].

use super::driver::Driver;
use super::session::{Step, sites};
use super::{Ending, Kind};
use crate::schedule::{Cause, Round, Time, TransactionId, Use};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    /// One confirmation round, which any signal fails.
    #[default]
    Sep,
    /// No round. It is not serializable, which shows that the checkers can tell.
    Ep,
}

#[derive(Clone, Copy)]
pub enum Stage {
    Vote,
    Decide,
    /// This long has passed since the decision.
    Apply(Time),
}

impl Driver<'_> {
    pub fn commit(&mut self, client: usize, id: TransactionId, stage: Stage) {
        let outcome = match stage {
            Stage::Vote => self.vote(client, id),
            Stage::Decide => {
                let writes =
                    self.script(client).accesses().filter(|access| access.usage != Use::Read);
                let decided = self.core.decide(id, sites(writes).len() > 1, self.now);
                decided.map(|()| self.apply(client, Time::ZERO))
            }
            Stage::Apply(elapsed) => return self.apply(client, elapsed),
        };
        if let Err(cause) = outcome {
            self.roll_back(client, Ending::Aborted(cause));
        }
    }

    fn vote(&mut self, client: usize, id: TransactionId) -> Result<(), Cause> {
        let script = self.script(client);
        let reads_down = script.accesses().any(|access| access.relation.label != script.label);
        let round = if self.workload.protocol == Protocol::Sep
            && reads_down
            && script.kind != Kind::ReadCommitted
        {
            self.core.round(id, |_| false, self.now)?
        } else {
            self.core.start_commit(id).map(|()| Round::Clean)?
        };
        match round {
            Round::Clean => {
                self.then(client, Step::Commit(Stage::Decide), Some(script.pace.prepare))
            }
            Round::Signalled(_) => self.roll_back(client, Ending::Signalled),
            Round::Wait => self.then(client, Step::Commit(Stage::Vote), None),
        }
        Ok(())
    }

    /// Commits at the sites whose time has come.
    fn apply(&mut self, client: usize, elapsed: Time) {
        let script = self.script(client);
        let due = sites(script.accesses())
            .into_iter()
            .map(|site| (site, script.pace.commit[site as usize]));
        for (site, _) in due.clone().filter(|(_, time)| *time == elapsed) {
            self.store.commit(self.clients[client].attempt, site);
        }
        match due.map(|(_, time)| time).filter(|time| *time > elapsed).min() {
            Some(next) => self.then(client, Step::Commit(Stage::Apply(next)), Some(next - elapsed)),
            None => self.then(client, Step::End(Ending::Committed), Some(script.pace.travel)),
        }
    }
}
