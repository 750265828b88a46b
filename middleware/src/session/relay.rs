//! Moves bytes between a client and a site until the site has answered everything.
//!
//! Neither side is read while the other is more than a buffer behind, so a slow reader slows the
//! sender and the proxy stays small.

use std::time::Duration;

use tiergate_adapters::SqlError;
use tokio::time::{Instant, sleep_until, timeout};

use crate::alarm::Alarm;
use crate::link::{CANCEL_INTERVAL, Link, Progress};
use crate::wire::{Client, Fault};

/// How much may wait for one side before the other is no longer read.
const BACKLOG: usize = 64 << 10;

/// `patience` is how long the client may neither read nor send while it holds the link.
pub async fn relay(
    client: &mut Client,
    link: &mut Link,
    alarm: &Alarm,
    patience: Duration,
) -> Result<(), Fault> {
    link.finish();
    let mut next_cancel: Option<Instant> = None;
    let mut client_error = None;
    loop {
        let progress = link.consume(&mut client.output)?;
        if progress == Progress::Done {
            let outcome = link.outcome();
            return client_error.map_or(outcome, Err).map_err(Fault::Error);
        }
        let must_flush = match progress {
            Progress::Waiting => client.output.len() >= BACKLOG,
            _ => !client.output.is_empty(),
        };
        let step = async {
            if must_flush {
                timeout(patience, client.flush()).await.map_err(|_| super::idle_too_long(true))?
            } else if progress == Progress::CopyIn {
                let copy = Box::pin(timeout(patience, copy_in(client, link, &mut client_error)));
                copy.await.map_err(|_| super::idle_too_long(true))?
            } else {
                tokio::select! {
                    biased;
                    outcome = link.exchange(false) => Ok(outcome?),
                    () = client.vanished() => Err(Fault::Gone),
                }
            }
        };
        let cancel = async {
            match next_cancel {
                Some(due) => Box::pin(sleep_until(due)).await,
                None => alarm.rung().await,
            }
        };
        tokio::select! {
            biased;
            () = cancel => {
                Box::pin(link.cancel()).await;
                next_cancel = Some(Instant::now() + CANCEL_INTERVAL);
            }
            outcome = step => outcome?,
        }
    }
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
