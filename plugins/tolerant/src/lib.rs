//! An example signal handler. It replays a site a few times. If the data still changes, it accepts
//! a stale read of the tables that can bear one, and aborts for any other.
#![forbid(unsafe_code)]

use tiergate_sdk::{Action, Choice, Handler, Options, Situation};

struct Tolerant {
    replays: u32,
    may_be_stale: Vec<String>,
}

impl Handler for Tolerant {
    const NAME: &std::ffi::CStr = c"tolerant";

    fn new(options: &mut Options) -> Result<Self, String> {
        let tables = options.text("may_be_stale").unwrap_or_default().split(',');
        let may_be_stale = tables.map(|table| table.trim().to_owned()).collect();
        Ok(Self { replays: options.parse("replays")?.unwrap_or(2), may_be_stale })
    }

    fn choose(&self, situation: &Situation) -> Result<Choice, String> {
        let bearable = |table: &&str| self.may_be_stale.iter().any(|known| known == table);
        let action = if situation.rollbacks < self.replays {
            Action::Rollback
        } else if situation.tables.iter().all(bearable) {
            Action::Ignore
        } else {
            Action::Abort
        };
        Ok(action.into())
    }
}

tiergate_sdk::export!(handler = Tolerant);
