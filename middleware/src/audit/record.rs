//! What a line of the audit log holds.
//!
//! No field takes text from a client or a site's error. Each is fixed wording, a number, or a name
//! from the configuration or a catalog. That is what keeps passwords and literals out.

use std::net::SocketAddr;
use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;

use super::Refusal;

const VERSION: u32 = 1;

/// Who did something. The proxy itself has none of these.
#[derive(Debug, Default, PartialEq, Eq, Hash, Serialize)]
pub struct Actor {
    /// A name in the configuration.
    pub user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<String>,
    /// `None` on a Unix socket.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peer: Option<SocketAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Via {
    Postgres,
    Http,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    Start { release: &'static str },
    Login { via: Via },
    LoginFailed { via: Via, reason: &'static str },
    Refusal(Refusal),
    LabelChange { from: String },
    Declassification { site: String, view: String },
    NotSerializable { protocol: &'static str, reason: &'static str, handler: Option<String> },
    Reload { scheduler: String },
    ReloadFailed { error: String },
    SchedulerFallback { scheduler: String, error: String },
    HandlerFailed { handler: Option<String>, site: String },
    Lost { records: u64 },
    Torn { bytes: u64 },
}

/// How often something happened while its line was waiting.
#[derive(Clone, Copy)]
pub struct Occurrences {
    pub first: Timestamp,
    pub last: Timestamp,
    pub count: u64,
}

impl Occurrences {
    pub fn once(time: Timestamp) -> Self {
        Self { first: time, last: time, count: 1 }
    }
}

pub struct Record {
    pub label: Option<Arc<str>>,
    pub actor: Arc<Actor>,
    pub event: Event,
    pub times: Occurrences,
}

#[derive(Serialize)]
struct Line<'a> {
    version: u32,
    time: String,
    #[serde(flatten)]
    event: &'a Event,
    label: Option<&'a str>,
    #[serde(flatten)]
    actor: &'a Actor,
    #[serde(skip_serializing_if = "Option::is_none")]
    count: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    until: Option<String>,
}

impl Record {
    /// One of the log's own.
    pub fn now(label: Option<Arc<str>>, event: Event) -> Self {
        Self { label, actor: Arc::default(), event, times: Occurrences::once(Timestamp::now()) }
    }

    /// JSON, and a newline.
    pub fn line(&self) -> String {
        let Occurrences { first, last, count } = self.times;
        let line = Line {
            version: VERSION,
            time: format!("{first:.6}"),
            event: &self.event,
            label: self.label.as_deref(),
            actor: &self.actor,
            count: (count > 1).then_some(count),
            until: (count > 1).then(|| format!("{last:.6}")),
        };
        serde_json::to_string(&line).expect("every key is a string") + "\n"
    }
}

/// A time as people read it.
pub fn clock(time: Timestamp) -> String {
    time.strftime("%Y-%m-%d %H:%M:%S").to_string()
}
