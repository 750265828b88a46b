//! What operators are told of each feed: in `SHOW tiergate.feeds`, the metrics and the log.

use parking_lot::{Mutex, MutexGuard};
use tiergate_config::LabelId;
use tiergate_feeds::FeedId;

use super::FeedStatus;
use super::trouble::Trouble;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Waiting,
    Loading,
    Streaming,
    Stopped,
}

pub struct Line {
    label: LabelId,
    name: String,
    direction: &'static str,
    said: Mutex<(State, Option<String>)>,
    progress: Mutex<Progress>,
}

#[derive(Default)]
pub struct Progress {
    /// The feed that `position` counts in.
    pub feed: Option<FeedId>,
    pub position: u64,
    /// How far the feed is known to reach.
    pub end: u64,
    /// When the oldest waiting transaction committed, in microseconds since 1970.
    pub oldest: Option<i64>,
    /// Whether the directory holds a later feed than `feed`.
    pub superseded: bool,
}

pub fn now() -> i64 {
    jiff::Timestamp::now().as_microsecond()
}

impl State {
    fn name(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Loading => "loading",
            Self::Streaming => "streaming",
            Self::Stopped => "stopped",
        }
    }
}

impl Line {
    pub fn new(label: LabelId, name: &str, direction: &'static str) -> Self {
        let (said, progress) = Default::default();
        Self { label, name: name.to_owned(), direction, said, progress }
    }

    pub fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock()
    }

    pub fn state(&self) -> State {
        self.said.lock().0
    }

    /// Logs what is new, but for the passing details of a feed that streams.
    pub fn say(&self, state: State, detail: Option<String>) {
        let (was, before) = std::mem::replace(&mut *self.said.lock(), (state, detail.clone()));
        if was == state && (before == detail || state == State::Streaming) {
            return;
        }
        // A detail may quote a file, which must not be able to forge a line.
        let detail = detail.map(|text| format!(": {}", text.replace(char::is_control, " ")));
        let (name, word, detail) = (&self.name, state.name(), detail.unwrap_or_default());
        match state {
            State::Stopped => tracing::error!("the feed of {name:?} has stopped{detail}"),
            _ => tracing::info!("the feed of {name:?} is {word}{detail}"),
        }
    }

    pub fn report(&self, trouble: &Trouble) {
        self.say(trouble.state, Some(trouble.why.clone()));
    }

    pub fn status(&self) -> FeedStatus {
        let (state, detail) = self.said.lock().clone();
        let progress = self.progress();
        let age = |time: i64| now().saturating_sub(time).max(0) as f64 / 1e6;
        FeedStatus {
            label: self.label,
            direction: self.direction,
            state: state.name(),
            position: progress.position,
            lag_transactions: progress.end.saturating_sub(progress.position),
            lag_seconds: progress.oldest.map_or(0.0, age),
            detail,
        }
    }
}
