//! The `SHOW tiergate.*` commands that give tables. An admin's cover only the labels that the
//! admin's session dominates.

use tiergate_adapters::SqlError;
use tiergate_adapters::catalog::Name;
use tiergate_config::{Config, LabelId};
use tiergate_core::schedule::{Core, Mode, Signal};

use super::Session;
use super::commit::LastCommit;
use super::table::Type::{BigInteger, Boolean, Integer, Text};
use super::table::{Cell, Type, row};
use crate::metrics::{Survey, transaction_name};
use crate::wire::Fault;

type Rows = Vec<Vec<Cell>>;

/// The columns of a view, if `name` is one.
pub fn columns(name: &str) -> Option<&'static [(&'static str, Type)]> {
    Some(match name.strip_prefix("tiergate.")? {
        "tables" => &[("table", Text), ("site", Text), ("label", Text), ("rights", Text)],
        "signals" => &[("site", Text), ("table", Text), ("savepoint", Text)],
        "last_commit" => &[
            ("protocol", Text),
            ("sites", Integer),
            ("low_readers", Integer),
            ("rounds", Integer),
            ("rollbacks", Integer),
            ("messages", Integer),
            ("serializable", Boolean),
        ],
        "in_doubt" => &[("name", Text), ("site", Text), ("label", Text), ("outcome", Text)],
        "sessions" => &[
            ("transaction", Text),
            ("user", Text),
            ("label", Text),
            ("roles", Text),
            ("state", Text),
            ("waits_for", Text),
            ("session", Text),
            ("peer", Text),
        ],
        "feeds" => &[
            ("label", Text),
            ("direction", Text),
            ("state", Text),
            ("position", BigInteger),
            ("lag_transactions", BigInteger),
            ("lag_ms", BigInteger),
            ("detail", Text),
        ],
        "locks" => &[
            ("transaction", Text),
            ("user", Text),
            ("label", Text),
            ("site", Text),
            ("table", Text),
            ("mode", Text),
            ("keys", Integer),
            ("granted", Boolean),
        ],
        "pools" => &[
            ("site", Text),
            ("label", Text),
            ("size", Integer),
            ("in_use", Integer),
            ("waiting", Integer),
        ],
        "scheduler" => &[
            ("label", Text),
            ("scheduler", Text),
            ("picks", BigInteger),
            ("holds_released", BigInteger),
            ("fallback", Text),
        ],
        _ => return None,
    })
}

impl Session {
    /// The rows of a view that has [`columns`].
    pub(super) async fn view(&mut self, name: &str) -> Result<Rows, Fault> {
        let config = &*self.proxy.config.clone();
        if name == "tiergate.tables" {
            let usable = self.scope().await?.usable_tables().into_iter();
            let rows = usable.map(|it| {
                row![
                    it.name,
                    &*config.site(it.site).name,
                    config.labels.name(it.label),
                    it.methods.to_string()
                ]
            });
            return Ok(rows.collect());
        }
        if name == "tiergate.signals" {
            let signals = self
                .ticket
                .as_ref()
                .map(|ticket| ticket.with(|core, id, _| core.signals(id).to_vec()));
            self.transaction.shown = signals.unwrap_or_default();
            let rows = self.transaction.shown.iter().map(|Signal { table, mark }| {
                row![
                    &*config.site(table.site).name,
                    table_name(&table.name),
                    self.transaction.covering(*mark).1
                ]
            });
            return Ok(rows.collect());
        }
        if name == "tiergate.last_commit" {
            let rows = self.last_commit.map(|LastCommit { report: it, serializable }| {
                let (rounds, rollbacks) = (u64::from(it.rounds), u64::from(it.rollbacks));
                row![
                    it.protocol.name(),
                    it.sites,
                    it.low_readers,
                    rounds,
                    rollbacks,
                    it.messages,
                    serializable
                ]
            });
            return Ok(rows.into_iter().collect());
        }
        if !config.user(self.user).admin {
            return Err(SqlError::refused(format!("only an admin may SHOW {name}"))
                .with_hint("Connect as a user who has admin = true.")
                .into());
        }
        let survey = Survey::new(&self.proxy, self.tier.label);
        Ok(match name {
            "tiergate.sessions" => sessions(&survey),
            "tiergate.pools" => pools(&survey),
            "tiergate.scheduler" => scheduler(&survey),
            "tiergate.in_doubt" => in_doubt(&survey),
            "tiergate.feeds" => feeds(&survey),
            _ => self.proxy.arbiter.with(|core, _| {
                survey.labels.iter().flat_map(|&label| locks(config, core, label)).collect()
            }),
        })
    }
}

/// As the configuration writes it.
pub fn table_name(table: &Name) -> String {
    match &*table.schema {
        "public" => table.name.clone(),
        schema => format!("{schema}.{}", table.name),
    }
}

fn sessions(survey: &Survey<'_>) -> Rows {
    let name = |id| transaction_name(survey.config, id);
    let rows = survey.sessions().into_iter().map(|it| {
        row![
            it.transaction.map(name),
            it.actor.user.clone(),
            survey.name(it.label),
            it.roles,
            it.state,
            it.waits_for.into_iter().map(name).collect::<Vec<_>>().join(" "),
            it.actor.session.clone(),
            it.actor.peer.map(|peer| peer.to_string()),
        ]
    });
    rows.collect()
}

fn locks(config: &Config, core: &Core, label: LabelId) -> Rows {
    let users: std::collections::HashMap<_, _> =
        core.transactions(label).into_iter().map(|it| (it.id, it.standing.user())).collect();
    let rows = core.locks(label).into_iter().filter_map(|lock| {
        let table = match lock.table.as_ref().map(|table| &*table.name) {
            Some(whole_site) if whole_site.name.is_empty() => {
                Some((lock.mode == Mode::Write).then(|| "*".to_owned())?)
            }
            name => name.map(table_name),
        };
        let mode = match lock.mode {
            Mode::KeyRead | Mode::Read => "read",
            Mode::KeyInsert | Mode::Insert => "insert",
            Mode::KeyWrite | Mode::Write => "write",
            Mode::Define => "define",
        };
        Some(row![
            transaction_name(config, lock.transaction),
            &*config.users.get(users.get(&lock.transaction)?.index())?.name,
            config.labels.name(label),
            &*config.site(lock.site).name,
            table,
            mode,
            lock.keys,
            lock.granted,
        ])
    });
    rows.collect()
}

fn pools(survey: &Survey<'_>) -> Rows {
    let rows = survey.pools().into_iter().map(|(label, pool)| {
        let site = survey.config.site(pool.site);
        row![&*site.name, survey.name(label), site.pool_size, pool.in_use, pool.waiting]
    });
    rows.collect()
}

fn scheduler(survey: &Survey<'_>) -> Rows {
    let rows = survey.schedulers().into_iter().map(|(label, status)| {
        let name = match status.fallback {
            Some(_) => "fifo".to_owned(),
            None => survey.config.scheduler.to_string(),
        };
        row![survey.name(label), name, status.picks, status.holds_released, status.fallback]
    });
    rows.collect()
}

fn in_doubt(survey: &Survey<'_>) -> Rows {
    let rows = survey.in_doubt().into_iter().map(|it| {
        let (site, label) = (survey.config.site(it.site), it.label.map(|label| survey.name(label)));
        row![Some(it.name).filter(|name| !name.is_empty()), &*site.name, label, it.outcome]
    });
    rows.collect()
}

fn feeds(survey: &Survey<'_>) -> Rows {
    let rows = survey.feeds().into_iter().map(|it| {
        row![
            survey.name(it.label),
            it.direction,
            it.state,
            it.position,
            it.lag_transactions,
            (it.lag_seconds * 1e3) as u64,
            it.detail,
        ]
    });
    rows.collect()
}
