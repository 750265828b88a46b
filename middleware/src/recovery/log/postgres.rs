//! Keeps the log in a Postgres database: a row for each unsettled share.
//!
//! A write first raises the revision in its term's row, and each of its statements does nothing
//! unless that row has this revision. So a proxy whose term is over writes nothing, and a write that
//! was given up for lost cannot land after the one that repairs it.

use std::io;
use std::sync::{Arc, mpsc};

use anyhow::Context;
use postgres_protocol::escape::escape_literal;
use tiergate_config::Cluster;
use tokio::runtime::{Builder, Runtime};

use super::store::{Contents, Record, Share, Store};
use crate::cluster::{Database, Failure, Row, Term};

pub struct PostgresStore {
    term: Arc<Term>,
    database: Arc<Database>,
    /// Its own, since the log is opened and closed while the caller's is blocked.
    runtime: Option<Runtime>,
    /// That of the last write attempted.
    revision: u64,
    certain: bool,
}

impl PostgresStore {
    pub fn open(cluster: &Cluster, term: Arc<Term>) -> anyhow::Result<Self> {
        let database = Arc::new(Database::of(cluster)?.context("cluster.log is not set")?);
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("log database").enable_all().build()?;
        Ok(Self { term, database, runtime: Some(runtime), revision: 0, certain: true })
    }

    fn run(&self, sql: String) -> Result<Vec<Row>, Failure> {
        let (database, (reply, answer)) = (self.database.clone(), mpsc::sync_channel(1));
        if let Some(runtime) = &self.runtime {
            runtime.spawn(async move { reply.send(database.run(&sql).await).is_ok() });
        }
        answer.recv().unwrap_or_else(|_| Err(Failure::unknown("its connection has ended")))
    }

    /// Deletes the rows that meet `condition`, and adds the commits among `records`.
    fn write(&mut self, condition: Option<&str>, records: &[Record]) -> io::Result<()> {
        if self.term.is_over() {
            return Err(io::Error::other(self.term.end()));
        }
        self.revision += 1;
        let (fence, revision, epoch) = (self.term.fence(), self.revision, self.term.seat.epoch);
        let fenced = format!(
            "EXISTS (SELECT FROM tiergate_log.terms WHERE {fence} AND revision = {revision})"
        );
        let mut sql = format!(
            "UPDATE tiergate_log.terms SET revision = {revision} \
             WHERE {fence} AND revision < {revision} RETURNING epoch;"
        );
        if let Some(condition) = condition {
            sql += &format!("DELETE FROM tiergate_log.decisions WHERE {condition} AND {fenced};");
        }
        let commits = records.iter().enumerate().filter_map(|(place, record)| {
            let Record::Commit(share) = record else { return None };
            let (name, site) = (escape_literal(&share.name), escape_literal(&share.site));
            let redo = share.redo.as_ref().map(|redo| format!("'\\x{}'", hex::encode(redo)));
            Some(format!("({place}, {name}, {site}, {}::bytea)", redo.as_deref().unwrap_or("NULL")))
        });
        let commits = commits.collect::<Vec<_>>().join(", ");
        if !commits.is_empty() {
            sql += &format!(
                "INSERT INTO tiergate_log.decisions (name, site, epoch, redo) \
                 SELECT name, site, {epoch}, redo FROM (VALUES {commits}) new (place, name, site, redo) \
                 WHERE {fenced} ORDER BY place"
            );
        }
        let failure = match self.run(sql) {
            Ok(rows) if rows.is_empty() => self.term.end(),
            Ok(_) => return Ok(()),
            Err(failure) => failure,
        };
        self.certain &= !failure.in_doubt;
        Err(io::Error::other(failure))
    }

    /// The unsettled shares that no live term is looking after, in order.
    pub fn left_over(&self) -> anyhow::Result<Vec<Arc<Share>>> {
        let query = "SELECT site, name, redo FROM tiergate_log.decisions \
                     WHERE epoch NOT IN (SELECT epoch FROM tiergate_log.terms) ORDER BY place";
        let share = |row: &Row| {
            let redo = row.text(2).map(|text| hex::decode(text.trim_start_matches("\\x")));
            Ok(Arc::new(Share { site: row.get(0)?, name: row.get(1)?, redo: redo.transpose()? }))
        };
        self.run(query.into())?.iter().map(share).collect()
    }
}

impl Store for PostgresStore {
    /// A shared term inherits nothing: any of its peers may settle what is left over.
    fn load(&mut self) -> anyhow::Result<Option<Contents>> {
        let seat = self.term.seat;
        let shares = if seat.shared { Vec::new() } else { self.left_over()? };
        let records = shares.into_iter().map(Record::Commit).collect();
        Ok(Some(Contents { identity: seat.identity, epoch: seat.epoch.saturating_sub(1), records }))
    }

    fn append(&mut self, records: &[Record]) -> io::Result<()> {
        let settled = records.iter().filter_map(|record| {
            let Record::Settled { site, name } = record else { return None };
            Some(format!("({}, {})", escape_literal(name), escape_literal(site)))
        });
        let settled = settled.collect::<Vec<_>>().join(", ");
        let condition = format!("(name, site) IN (VALUES {settled})");
        self.write(Some(condition.as_str()).filter(|_| !settled.is_empty()), records)
    }

    fn replace(&mut self, contents: &Contents) -> io::Result<()> {
        let seat = self.term.seat;
        let own = if seat.shared { format!("epoch = {}", seat.epoch) } else { "true".into() };
        self.write(Some(&own), &contents.records).map(|()| self.certain = true)
    }

    fn is_certain(&self) -> bool {
        self.certain
    }

    /// Each append deletes what has settled.
    fn wants_trimming(&self) -> bool {
        false
    }
}

impl Drop for PostgresStore {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
