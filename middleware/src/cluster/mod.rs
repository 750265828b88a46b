//! Several proxies that keep one decision log in a Postgres database.
//!
//! A proxy serves during a [`Term`], which it wins in an election. An exclusive term runs alone, and
//! shared ones run beside each other. A proxy whose term is ended by another stops for good, so no
//! state of one term survives into the next.

mod database;
mod election;
mod term;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use tiergate_config::{ClusterMode, Config};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

pub use database::{Database, Failure, Row};
use election::Outcome;
pub use election::inspect;
pub use term::Term;

use crate::proxy::rehearse;
use crate::recovery::{Folder, Recovery};
use crate::server::Order;

/// How often a standby asks whether the lease is free.
const POLL: Duration = Duration::from_millis(200);

/// Waits until this proxy may serve. Gives its term if the log is in a database, and brings `config`
/// up to date if it has had to wait. Gives nothing if it is told to stop first.
pub async fn join(
    config: &mut Config,
    orders: &mut mpsc::Receiver<Order>,
) -> anyhow::Result<Option<Option<Arc<Term>>>> {
    let cluster = config.cluster.clone();
    let Some(database) = Database::of(&cluster)? else { return Ok(Some(None)) };
    // A standby must not find that it cannot serve only when it has to.
    rehearse(config)?;
    let folder = Folder::open(&config.server.state_dir)?;
    let (start, mut reported) = (Instant::now(), None);
    // After an outage, the proxy that serves gets time to be heard from again.
    let mut wary_until = start;
    let seat = loop {
        let waited = start.elapsed();
        let outcome = election::stand(&database, &cluster, Instant::now() >= wary_until).await;
        let is_standby = cluster.mode == ClusterMode::Failover;
        let obstacle = match outcome {
            Ok(Outcome::Won(seat)) => break seat,
            Ok(Outcome::Unusable(why)) => {
                bail!("cannot read the decision log in cluster.log: {why}")
            }
            Ok(Outcome::Lost(name)) => {
                // One that has just died is given the time to lapse.
                ensure!(
                    is_standby || waited < 2 * cluster.lease_timeout,
                    "another proxy, {name:?}, holds the lease on the decision log, and cluster.mode \
                     = {:?} cannot serve beside it. Stop that one first",
                    cluster.mode.name()
                );
                format!("proxy {name:?} holds the lease")
            }
            Err(failure) if is_standby => {
                wary_until = Instant::now() + cluster.lease_timeout / 2;
                failure.to_string()
            }
            Err(failure) => return Err(failure.into()),
        };
        if reported.as_ref() != Some(&obstacle) {
            tracing::info!("standing by: {obstacle}");
            reported = Some(obstacle);
        }
        tokio::select! {
            () = sleep(POLL) => {}
            Some(order) = orders.recv() => match order {
                Order::Reload => reload(config),
                Order::Stop => return Ok(None),
            },
        }
    };
    let term = Term::begin(seat, database, folder, cluster.lease_timeout);
    tracing::info!("took the lease on the decision log, as epoch {}", seat.epoch);
    if reported.is_some() {
        reload(config);
    }
    let has_files = config.sites.iter().any(|site| site.location.is_sqlite());
    if let Err(error) = term.folder.entrust(seat.identity, has_files) {
        term.resign().await;
        return Err(error);
    }
    Ok(Some(Some(term)))
}

/// Takes up the file as it is now. Nothing is being served, so only what is in use must not change.
fn reload(config: &mut Config) {
    let load = || {
        let next = tiergate_config::load(&config.path)?;
        let (now, was) = (&next.server, &config.server);
        ensure!(
            (&next.cluster, &now.http, &now.state_dir)
                == (&config.cluster, &was.http, &was.state_dir),
            "[cluster], server.http and server.state_dir cannot change; put them back, or restart"
        );
        ensure!(
            now.http.is_none() || now.tls.is_some() == was.tls.is_some(),
            "with server.http, server.tls cannot be turned on or off; put it back, or restart"
        );
        rehearse(&next).map(|()| next)
    };
    match load() {
        Ok(next) => {
            tracing::info!("reloaded {}", next.path.display());
            *config = next;
        }
        Err(why) => tracing::error!("the reload was refused, and nothing has changed:\n{why:#}"),
    }
}

/// Gives the outcome of `work`, which is dropped if another proxy ends the term. If it fails, the
/// term is given up.
pub async fn during<T>(
    term: Option<&Term>,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let Some(term) = term else { return work.await };
    let outcome = tokio::select! {
        biased;
        () = term.ended() => bail!(
            "another proxy has taken this one's place, because it was silent for longer than \
             cluster.lease_timeout. Start it again to have it rejoin"
        ),
        outcome = work => outcome,
    };
    if outcome.is_err() {
        term.resign().await;
    }
    outcome
}

/// Hands over at once, after a clean stop.
pub async fn leave(term: Option<&Term>, recovery: &Recovery) {
    let Some(term) = term else { return };
    if recovery.flush().await {
        term.folder.take_back();
    }
    term.resign().await;
}
