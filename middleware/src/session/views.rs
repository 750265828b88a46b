//! The `SHOW tiergate.*` commands that give tables. An admin's cover only the labels that the
//! admin's session dominates.

use tiergate_adapters::SqlError;
use tiergate_adapters::catalog::Name;
use tiergate_config::{Config, LabelId};
use tiergate_core::schedule::{Core, Mode, Signal, Time, TransactionId};

use super::Session;
use super::commit::LastCommit;
use super::table::Type::{BigInteger, Boolean, Integer, Text};
use super::table::{Cell, Type, row};
use crate::recovery::InDoubt;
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
        let own = self.tier.label;
        if name == "tiergate.in_doubt" {
            // One whose label is not known could be at any.
            let sees_all = config.labels.ids().all(|label| config.labels.dominates(own, label));
            let visible = |it: &InDoubt| {
                it.label.map_or(sees_all, |label| config.labels.dominates(own, label))
            };
            let rows = self.proxy.recovery.in_doubt().into_iter().filter(visible).map(|it| {
                row![
                    it.name,
                    &*config.site(it.site).name,
                    it.label.map(|label| config.labels.name(label)),
                    it.outcome
                ]
            });
            return Ok(rows.collect());
        }
        let visible = config.labels.ids().filter(|&label| config.labels.dominates(own, label));
        let rows = |core: &mut Core, _: Time| {
            let at = |label| match name {
                "tiergate.sessions" => sessions(config, core, label, own),
                "tiergate.locks" => locks(config, core, label),
                "tiergate.pools" => pools(config, core, label),
                _ => scheduler(config, core, label),
            };
            visible.flat_map(at).collect()
        };
        Ok(self.proxy.arbiter.with(rows))
    }
}

/// As the configuration writes it.
pub fn table_name(table: &Name) -> String {
    match &*table.schema {
        "public" => table.name.clone(),
        schema => format!("{schema}.{}", table.name),
    }
}

fn transaction_name(config: &Config, id: TransactionId) -> String {
    format!("{}#{}.{}", config.labels.name(id.label), id.index, id.number() >> 32)
}

fn sessions(config: &Config, core: &Core, label: LabelId, reader: LabelId) -> Rows {
    let rows = core.transactions(label).into_iter().map(|it| {
        let roles: Vec<_> =
            it.standing.roles().iter().map(|&role| &*config.role(role).name).collect();
        let state = match (it.waiting_since, it.mid_commit) {
            (Some(_), _) => "waiting",
            (None, true) => "committing",
            (None, false) => "running",
        };
        let visible =
            it.waits_for.iter().filter(|other| config.labels.dominates(reader, other.label));
        let waits_for: Vec<_> = visible.map(|&other| transaction_name(config, other)).collect();
        let user = &*config.user(it.standing.user()).name;
        row![
            transaction_name(config, it.id),
            user,
            config.labels.name(label),
            roles.join(","),
            state,
            waits_for.join(" ")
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
            &*config.user(*users.get(&lock.transaction)?).name,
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

fn pools(config: &Config, core: &Core, label: LabelId) -> Rows {
    let served = core.pools(label).into_iter().filter(|pool| config.site(pool.site).serves(label));
    let rows = served.map(|pool| {
        let site = config.site(pool.site);
        row![&*site.name, config.labels.name(label), site.pool_size, pool.in_use, pool.waiting]
    });
    rows.collect()
}

fn scheduler(config: &Config, core: &Core, label: LabelId) -> Rows {
    let status = core.scheduler_status(label).clone();
    let name =
        if status.fallback.is_some() { "fifo".to_owned() } else { config.scheduler.to_string() };
    vec![row![
        config.labels.name(label),
        name,
        status.picks,
        status.holds_released,
        status.fallback
    ]]
}
