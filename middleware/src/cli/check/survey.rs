//! What `check` and `init` need to know of a site beyond its catalog. It only reads.

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use rusqlite::{Connection, OpenFlags};
use tiergate_adapters::catalog::Name;
use tiergate_config::{Location, PostgresUrl, SiteConfig};
use tiergate_postgres::{PLACE, PostgresSite};
use tokio_postgres::Client;
use tokio_postgres::config::Host;

/// What the proxy opens at a Postgres site besides its pools: lease, catalog and lock waits.
pub const CONTROL_CONNECTIONS: usize = 3;
const TIME_LIMIT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Survey {
    /// Postgres's `default_transaction_isolation`.
    pub isolation: Option<String>,
    /// `max_connections`, less those kept for superusers.
    pub connections: Option<usize>,
    pub unique_keys: Vec<UniqueKey>,
    /// Tells a Postgres database from every other.
    pub place: Option<String>,
}

/// A primary key, a unique index or an exclusion constraint.
pub struct UniqueKey {
    pub table: Name,
    pub name: String,
    pub columns: Vec<String>,
    /// Whether the site always chooses one of its columns, so that a client cannot probe it.
    pub generated: bool,
}

pub async fn survey(site: &SiteConfig) -> anyhow::Result<Survey> {
    match &site.location {
        Location::Postgres { url } => ask(&site.name, url, postgres).await,
        Location::Sqlite { path } => sqlite(path),
    }
}

/// Lends `work` a connection on which bare names are Postgres's own.
pub async fn ask<T>(
    site: &str,
    url: &str,
    work: impl AsyncFnOnce(&Client) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let asking = async {
        let administrator = PostgresSite::new(site, url)?.inspect().await?;
        administrator.client().batch_execute("RESET statement_timeout").await?;
        work(administrator.client()).await
    };
    tokio::time::timeout(TIME_LIMIT, asking).await.context("the site did not answer in time")?
}

async fn postgres(client: &Client) -> anyhow::Result<Survey> {
    const SETTINGS: &str = "
        SELECT current_setting('default_transaction_isolation'),
               current_setting('max_connections')::int
               - current_setting('superuser_reserved_connections')::int
               - coalesce(current_setting('reserved_connections', true)::int, 0)";
    const KEYS: &str = "
        SELECT nspname::text, t.relname::text, i.relname::text,
               coalesce(array_agg(attname::text) FILTER (WHERE attnum > 0), '{}'),
               bool_or(attidentity = 'a') IS TRUE
        FROM pg_index JOIN pg_class AS t ON t.oid = indrelid
        JOIN pg_class AS i ON i.oid = indexrelid
        JOIN pg_namespace ON pg_namespace.oid = t.relnamespace
        LEFT JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY (indkey[0:indnkeyatts - 1])
        WHERE indrelid >= 16384 AND (indisunique OR indisexclusion) AND NOT i.relispartition
          AND t.relkind IN ('r', 'p')
        GROUP BY 1, 2, 3 ORDER BY 1, 2, 3";
    let settings = client.query_one(SETTINGS, &[]).await?;
    let mut survey = Survey {
        isolation: settings.try_get(0)?,
        connections: usize::try_from(settings.try_get::<_, i32>(1)?).ok(),
        place: client.query_one(PLACE, &[]).await?.try_get(0)?,
        ..Survey::default()
    };
    for row in client.query(KEYS, &[]).await? {
        let (name, columns, generated) = (row.try_get(2)?, row.try_get(3)?, row.try_get(4)?);
        let table = Name { schema: row.try_get(0)?, name: row.try_get(1)? };
        survey.unique_keys.push(UniqueKey { table, name, columns, generated });
    }
    Ok(survey)
}

fn sqlite(path: &Path) -> anyhow::Result<Survey> {
    // An INTEGER PRIMARY KEY has no index, so primary keys come from the columns.
    const KEYS: &str = "
        WITH t AS MATERIALIZED (SELECT name FROM sqlite_schema WHERE type = 'table' AND rootpage > 0)
        SELECT lower(t.name), 'primary key', json_group_array(c.name)
        FROM t, pragma_table_info(t.name) AS c WHERE c.pk > 0 GROUP BY 1
        UNION ALL
        SELECT lower(t.name), i.name, json_group_array(coalesce(c.name, ''))
        FROM t, pragma_index_list(t.name) AS i, pragma_index_info(i.name) AS c
        WHERE i.\"unique\" AND i.origin <> 'pk' GROUP BY 1, 2";
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    let mut statement = connection.prepare(KEYS)?;
    let (mut rows, mut survey) = (statement.query([])?, Survey::default());
    while let Some(row) = rows.next()? {
        survey.unique_keys.push(UniqueKey {
            table: Name { schema: "public".into(), name: row.get(0)? },
            name: row.get(1)?,
            columns: serde_json::from_str(&row.get::<_, String>(2)?)?,
            generated: false,
        });
    }
    Ok(survey)
}

/// The sites whose URLs name the same Postgres server as `site`'s, itself among them.
pub fn neighbours<'a>(
    sites: &'a [SiteConfig],
    site: &SiteConfig,
) -> impl Iterator<Item = &'a SiteConfig> + use<'a> {
    let own = server(site);
    sites.iter().filter(move |other| own.is_some() && server(other) == own)
}

/// The host, or none for this machine, and the port.
fn server(site: &SiteConfig) -> Option<(Option<String>, u16)> {
    let Location::Postgres { url } = &site.location else { return None };
    let url = PostgresUrl::parse(url).ok()?.config;
    let host = match (url.get_hostaddrs().first(), url.get_hosts().first()) {
        (Some(address), _) => Some(address.to_string()),
        (None, Some(Host::Tcp(name))) => Some(name.to_lowercase()),
        _ => None,
    };
    let host = host.filter(|host| !matches!(host.as_str(), "localhost" | "127.0.0.1" | "::1"));
    Some((host, url.get_ports().last().copied().unwrap_or(5432)))
}
