//! Moves bytes between a client and a site until the site has answered everything.
//!
//! Neither side is read while the other is more than a buffer behind, so a slow reader slows the
//! sender and the proxy stays small.

use std::time::Duration;

use tiergate_adapters::SqlError;
use tokio::time::{Instant, timeout, timeout_at};

use crate::alarm::{Alarm, Ring};
use crate::link::{CANCEL_INTERVAL, Link, Progress};
use crate::wire::{Client, Fault};

/// How much may wait for one side before the other is no longer read.
pub const BACKLOG: usize = 64 << 10;

pub struct Relay<'a> {
    pub client: &'a mut Client,
    pub link: &'a mut Link,
    pub alarm: &'a Alarm,
    /// How long the client may neither read nor send while it holds the link.
    pub patience: Duration,
    /// Whether the work is a lone read, whose snapshot must be good before a row is sent.
    pub lone: bool,
    /// How much output may wait for the client.
    pub holdback: usize,
}

impl Relay<'_> {
    /// After an error other than the site's own, the link may still be at work.
    pub async fn run(self) -> Result<(), Fault> {
        let Self { client, link, alarm, patience, mut lone, holdback } = self;
        link.finish();
        let mut next_cancel: Option<Instant> = None;
        let mut client_error = None;
        loop {
            let progress = link.consume(&mut client.output)?;
            let must_flush = match progress {
                Progress::CopyIn => !client.output.is_empty(),
                Progress::Noticed if !lone && holdback == BACKLOG => true,
                _ => client.output.len() >= holdback,
            };
            if (must_flush || progress == Progress::Done)
                && std::mem::take(&mut lone)
                && alarm.is_stale()
                && !link.has_failed()
            {
                return Err(Fault::Stale);
            }
            if progress == Progress::Done {
                let outcome = link.outcome();
                return client_error.map_or(outcome, Err).map_err(Fault::Error);
            }
            let step = async {
                if must_flush {
                    flush(client, patience).await
                } else if progress == Progress::CopyIn {
                    let copy =
                        Box::pin(timeout(patience, copy_in(client, link, &mut client_error)));
                    copy.await.map_err(|_| super::idle_too_long(true))?
                } else {
                    tokio::select! {
                        biased;
                        outcome = link.exchange(false) => Ok(outcome?),
                        () = client.vanished() => Err(Fault::Gone),
                    }
                }
            };
            let ring = async {
                let Some(due) = next_cancel else { return alarm.rung().await };
                // Further requests wait for the repeat, or a stream of them would keep the site's
                // answer from being read.
                loop {
                    match Box::pin(timeout_at(due, alarm.rung())).await {
                        Ok(Ring::Cancel) => {}
                        ring => return ring.unwrap_or(Ring::Cancel),
                    }
                }
            };
            tokio::select! {
                biased;
                ring = ring => match ring {
                    Ring::Abort(error) => return Err(error.into()),
                    Ring::Cancel => {
                        Box::pin(link.cancel()).await;
                        next_cancel = Some(Instant::now() + CANCEL_INTERVAL);
                    }
                },
                outcome = step => outcome?,
            }
        }
    }
}

/// Sends the client's output, unless it stops reading for longer than `patience`.
pub async fn flush(client: &mut Client, patience: Duration) -> Result<(), Fault> {
    timeout(patience, client.flush()).await.map_err(|_| super::idle_too_long(true))?
}

/// Passes COPY data on, until there is a reply to look at or the site has taken a bufferful.
async fn copy_in(
    client: &mut Client,
    link: &mut Link,
    client_error: &mut Option<SqlError>,
) -> Result<(), Fault> {
    while link.backlog() < BACKLOG {
        let message = match client.pop_arrived()? {
            Some(message) => message,
            None if link.backlog() > 0 => break,
            None => tokio::select! {
                biased;
                outcome = link.exchange(false) => return Ok(outcome?),
                message = client.next() => message?,
            },
        };
        match message.tag() {
            b'd' => link.copy(message.bytes()),
            b'c' | b'f' => {
                link.copy(message.bytes());
                return Ok(());
            }
            // Drivers send these before they know that the statement is a COPY.
            b'H' | b'S' => {}
            b'X' => return Err(Fault::Gone),
            tag => {
                let message = format!("unexpected message type 0x{tag:02X} during COPY from stdin");
                link.fail_copy(&message);
                *client_error = Some(SqlError::protocol(message));
                return Ok(());
            }
        }
    }
    Ok(link.exchange(true).await?)
}
