//! Why a feed is not moving, and when to try it again.

use std::time::Duration;

use tiergate_adapters::SqlError;
use tiergate_adapters::feed::is_broken;
use tiergate_feeds::{Fault, FeedId};
use tokio::time::Instant;

use super::board::State;

pub type Outcome<T> = Result<T, Trouble>;

/// Every kind is tried again, so a feed goes on by itself once the cause is gone.
#[derive(Clone, Debug)]
pub struct Trouble {
    /// `Waiting` if it should pass, and `Stopped` if someone must act.
    pub state: State,
    pub why: String,
    /// Whether this label's own feed can never go on.
    pub broken: bool,
    /// The one subscription that it concerns, if it does not concern all.
    pub inlet: Option<usize>,
    /// Likewise, the one origin.
    pub origin: Option<FeedId>,
}

impl Trouble {
    pub fn waiting(why: impl Into<String>) -> Self {
        Self { state: State::Waiting, why: why.into(), broken: false, inlet: None, origin: None }
    }

    pub fn stopped(why: impl Into<String>) -> Self {
        Self { state: State::Stopped, ..Self::waiting(why) }
    }

    pub fn of_inlet(self, inlet: usize) -> Self {
        Self { inlet: Some(inlet), ..self }
    }

    pub fn of_origin(self, origin: FeedId) -> Self {
        Self { origin: (self.state == State::Stopped).then_some(origin), ..self }
    }
}

impl From<SqlError> for Trouble {
    fn from(error: SqlError) -> Self {
        let passing = ["08", "40", "53", "57", "55P03", "55006"];
        match passing.iter().any(|start| error.state.as_str().starts_with(start)) {
            true => Self::waiting(&error.message),
            false => Self { broken: is_broken(&error), ..Self::stopped(&error.message) },
        }
    }
}

impl From<Fault> for Trouble {
    fn from(fault: Fault) -> Self {
        Self::stopped(fault.to_string())
    }
}

/// Pauses that lengthen while trouble keeps coming.
#[derive(Default)]
pub struct Backoff(Option<(Instant, Duration)>);

impl Backoff {
    const SHORTEST: Duration = Duration::from_millis(50);
    const LONGEST: Duration = Duration::from_secs(5);

    /// Notes a failure, and gives the time of the next try.
    pub fn fail(&mut self) -> Instant {
        let recent = self.0.filter(|(due, _)| due.elapsed() < 4 * Self::LONGEST);
        let pause = recent.map_or(Self::SHORTEST, |(_, pause)| (2 * pause).min(Self::LONGEST));
        self.0.insert((Instant::now() + pause, pause)).0
    }

    pub fn is_due(&self) -> bool {
        self.0.is_none_or(|(due, _)| due <= Instant::now())
    }
}
