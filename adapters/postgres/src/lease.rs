//! The lease: a connection of the proxy's own, whose `application_name` states a claim to the site.
//!
//! A proxy states its claim and then looks for rivals, so of two that start together at least one
//! sees the other. A client can give its connection any name, so a claim counts only if the
//! backend's last query began with [`SEAL`], which the guard lets no client send.

use std::time::Duration;

use async_trait::async_trait;
use postgres_protocol::escape::escape_literal;
use tiergate_adapters::{Lease, Roster, Seat, SqlError, SqlState, Term};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_postgres::{SimpleQueryMessage, SimpleQueryRow};

use crate::control::{Driver, Probe};
use crate::endpoint::{Endpoint, Failure};
use crate::marks::{self, Holder};

/// Begins every query of a lease's connection.
const SEAL: &str = "TABLE pg_catalog.pg_locks LIMIT 0;";
const CLAIM: &str = "tiergate lease";

/// Tells a database from every other, for as long as its server runs.
pub const PLACE: &str = "SELECT concat(extract(epoch FROM pg_postmaster_start_time()), '/', oid) \
                         FROM pg_database WHERE datname = current_database()";

/// How long the lease of a proxy that has just died may take to go.
const LINGER: Duration = Duration::from_secs(5);
pub const EXIT_TIMEOUT: Duration = Duration::from_secs(10);
pub const RETRY: Duration = Duration::from_millis(20);
const HEARTBEAT: Duration = Duration::from_secs(1);
/// Shorter than the server's patience in `SETUP`, so that the holder is the first to give up.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(10);

const SETUP: &str = "SELECT set_config(name, value, false) FROM pg_settings JOIN (VALUES \
    ('tcp_keepalives_idle', '5'), ('tcp_keepalives_interval', '5'), ('tcp_keepalives_count', '3'), \
    ('tcp_user_timeout', '20000'), ('idle_session_timeout', '0')) wanted (name, value) USING (name)";

/// What a proxy whose log is in a database adds to [`CLAIM`].
fn claim(seat: Option<Seat>) -> String {
    seat.map_or(CLAIM.into(), |Seat { identity, epoch, shared }| {
        format!("{CLAIM} {identity:016x} {epoch}{}", if shared { " shared" } else { "" })
    })
}

fn seat_in(claim: &str) -> Option<Seat> {
    let mut words = claim.strip_prefix(CLAIM)?.split_whitespace();
    let identity = u64::from_str_radix(words.next()?, 16).ok()?;
    Some(Seat { identity, epoch: words.next()?.parse().ok()?, shared: words.next().is_some() })
}

/// What another's claim means for a proxy's own. The later ones prevail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Rival {
    /// They serve together.
    Peer,
    /// Its term is over, or it is this proxy's own lost connection.
    Past,
    /// It has another log.
    Stranger,
    /// It has taken this proxy's place.
    Successor,
}

fn judge(own: Option<Seat>, other: Option<Seat>) -> Rival {
    match own.zip(other).filter(|(own, other)| own.identity == other.identity) {
        None => Rival::Stranger,
        Some((own, other)) if own.shared && other.shared && own.epoch != other.epoch => Rival::Peer,
        Some((own, other)) if other.epoch <= own.epoch => Rival::Past,
        Some(_) => Rival::Successor,
    }
}

/// The claims of other backends. One whose query is hidden belongs to another login, and so to no
/// client of this proxy.
fn claims() -> String {
    format!(
        "pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid() \
         AND starts_with(application_name, '{CLAIM}') AND (starts_with(query, '{SEAL}') \
           OR query = '<insufficient privilege>' OR state = 'disabled')"
    )
}

/// A connection that seals its queries.
struct Sealed(Probe);

impl Sealed {
    async fn open(endpoint: &Endpoint) -> Result<Self, SqlError> {
        endpoint.bounded(endpoint.connect_timeout(), Probe::open(endpoint, "")).await.map(Self)
    }

    async fn rows(&self, query: &str) -> Result<Vec<SimpleQueryRow>, Failure> {
        let answer = self.0.client.simple_query(&format!("{SEAL} {query}")).await?;
        let row = |message| match message {
            SimpleQueryMessage::Row(row) => Some(row),
            _ => None,
        };
        Ok(answer.into_iter().filter_map(row).collect())
    }

    async fn texts(&self, query: &str) -> Result<Vec<String>, Failure> {
        let text = |row: &SimpleQueryRow| Ok(row.try_get(0)?.unwrap_or_default().to_owned());
        self.rows(query).await?.iter().map(text).collect()
    }

    async fn claims(&self) -> Result<Vec<String>, Failure> {
        self.texts(&format!("SELECT application_name FROM {}", claims())).await
    }

    async fn worst_rival(&self, own: Option<Seat>) -> Result<Rival, Failure> {
        let rivals = self.claims().await?.into_iter().map(|claim| judge(own, seat_in(&claim)));
        Ok(rivals.max().unwrap_or(Rival::Peer))
    }

    /// States the claim, unless a rival stands in the way. Gives the worst rival.
    async fn contend(&self, own: Option<Seat>) -> Result<Rival, Failure> {
        self.rows(SETUP).await?;
        let deadline = Instant::now() + LINGER;
        loop {
            let mut rival = self.worst_rival(own).await?;
            if rival < Rival::Stranger {
                self.rows(&format!("SET application_name = '{}'", claim(own))).await?;
                rival = self.worst_rival(own).await?;
            }
            if rival != Rival::Stranger || Instant::now() >= deadline {
                return Ok(rival);
            }
            self.rows("RESET application_name").await?;
            sleep(RETRY.mul_f64(rand::random_range(0.5..2.0))).await;
        }
    }

    /// Ends the leases whose seats are `doomed`, and then the data connections whose `epoch` meets
    /// `condition`. In that order, none of those can come back.
    async fn end(&self, doomed: impl Fn(Seat) -> bool, condition: &str) -> Result<(), Failure> {
        loop {
            let mut names = self.claims().await?;
            names.retain(|claim| seat_in(claim).is_some_and(&doomed));
            if names.is_empty() {
                break;
            }
            let names: Vec<_> = names.iter().map(|name| escape_literal(name)).collect();
            let chosen = format!("{} AND application_name IN ({})", claims(), names.join(", "));
            self.rows(&format!("SELECT pg_terminate_backend(pid) FROM {chosen}")).await?;
            sleep(RETRY).await;
        }
        while !self.rows(&marks::end_marked(condition)).await?.is_empty() {
            sleep(RETRY).await;
        }
        Ok(())
    }

    /// Returns once the connection has closed or fallen silent.
    async fn outlast(mut self) {
        while timeout(HEARTBEAT, &mut self.0.driver.0).await.is_err() {
            if !matches!(timeout(HEARTBEAT_TIMEOUT, self.rows("")).await, Ok(Ok(_))) {
                return;
            }
        }
    }
}

struct Held {
    /// Its sender is dropped when the lease is lost.
    alive: watch::Receiver<()>,
    _heartbeat: Driver,
}

#[async_trait]
impl Lease for Held {
    async fn lost(&self) {
        let _ = self.alive.clone().changed().await;
    }
}

pub async fn take(
    endpoint: &Endpoint,
    term: Option<&dyn Term>,
) -> Result<(Box<dyn Lease>, Holder), SqlError> {
    let (site, own) = (&endpoint.site, term.map(|term| term.seat()));
    let holder = Holder { key: marks::random_key(), epoch: own.map_or(0, |seat| seat.epoch) };
    let sealed = Sealed::open(endpoint).await?;
    let rival = endpoint.bounded(LINGER + HEARTBEAT_TIMEOUT, sealed.contend(own)).await?;
    if rival >= Rival::Stranger {
        term.filter(|_| rival == Rival::Successor).inspect(|term| term.superseded());
        let message = format!("another proxy holds the lease on site \"{site}\"");
        return Err(SqlError::new(SqlState::new(b"55006"), message)
            .with_hint("Stop the other proxy, and name each database as one site only."));
    }
    // If the term lasts beyond the claim, whoever ends the term will find the claim.
    if let Some(term) = term {
        let log = term.confirm().await?;
        if endpoint.bounded(HEARTBEAT_TIMEOUT, sealed.texts(PLACE)).await?.contains(&log) {
            let message = format!("site \"{site}\" is the database that holds the decision log");
            return Err(SqlError::new(SqlState::new(b"F0000"), message)
                .with_hint("Give cluster.log a database of its own, which no client can reach."));
        }
    }
    let sweep = async {
        sealed.rows(&format!("SELECT pg_advisory_lock({})", holder.key)).await?;
        let marked = match own.filter(|seat| seat.shared) {
            Some(seat) => format!("epoch = {}", marks::short(seat.epoch)),
            None => "true".into(),
        };
        sealed.end(|other| judge(own, Some(other)) == Rival::Past, &marked).await
    };
    endpoint.bounded(EXIT_TIMEOUT, sweep).await?;
    let (sender, alive) = watch::channel(());
    let heartbeat = tokio::spawn(async move {
        sealed.outlast().await;
        drop(sender);
    });
    Ok((Box::new(Held { alive, _heartbeat: Driver(heartbeat) }), holder))
}

/// See [`tiergate_adapters::Site::evict`].
pub async fn evict(endpoint: &Endpoint, roster: &Roster) -> Result<(), SqlError> {
    let live: Vec<_> = roster.live.iter().map(|&epoch| marks::short(epoch).to_string()).collect();
    let (last, live) = (marks::short(roster.last), live.join(","));
    let marked = format!("epoch <= {last} AND epoch <> ALL ('{{{live}}}'::int8[])");
    let is_over = |seat: Seat| seat.identity == roster.identity && roster.is_over(seat.epoch);
    let sealed = Sealed::open(endpoint).await?;
    endpoint.bounded(EXIT_TIMEOUT, sealed.end(is_over, &marked)).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_yields_only_to_a_later_one_of_its_own_log() {
        let seat = |identity, epoch, shared| Some(Seat { identity, epoch, shared });
        for (own, other, rival) in [
            (None, None, Rival::Stranger),
            (None, seat(1, 1, true), Rival::Stranger),
            (seat(1, 2, true), None, Rival::Stranger),
            (seat(1, 2, true), seat(9, 1, true), Rival::Stranger),
            (seat(1, 2, false), seat(1, 1, false), Rival::Past),
            (seat(1, 2, false), seat(1, 1, true), Rival::Past),
            (seat(1, 2, true), seat(1, 1, false), Rival::Past),
            (seat(1, 2, true), seat(1, 2, true), Rival::Past),
            (seat(1, 2, true), seat(1, 3, true), Rival::Peer),
            (seat(1, 2, true), seat(1, 3, false), Rival::Successor),
            (seat(1, 2, false), seat(1, 3, true), Rival::Successor),
        ] {
            assert_eq!(judge(own, seat_in(&claim(other))), rival, "{own:?} meets {other:?}");
        }
        assert!(claim(seat(u64::MAX, u64::MAX, true)).len() < 64, "Postgres would cut it short");
    }
}
