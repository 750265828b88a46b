//! The decision log's database, and what several active proxies give up.

use tiergate_config::{Config, Problem, SiteConfig};

use super::survey::Survey;
use crate::cluster::{Database, inspect};

const LOG: [&str; 2] = ["cluster", "log"];

/// Where the log's database is, if there is one and a proxy could use it.
pub async fn log_place(config: &Config) -> Result<Option<String>, Problem> {
    let database =
        Database::of(&config.cluster).map_err(|why| Problem::at(&LOG, why.to_string()))?;
    let Some(database) = database else { return Ok(None) };
    inspect(&database).await.map(Some).map_err(|failure| Problem::at(&LOG, failure.cause))
}

/// Finds what loading cannot: the same database under another host name.
pub fn holds_log(site: &SiteConfig, survey: &Survey, log: Option<&String>) -> Option<Problem> {
    (log? == survey.place.as_ref()?).then(|| {
        let cause = format!(
            "this is the database of site {:?}, whose clients could reach the log; give the log \
             a database of its own",
            site.name
        );
        Problem::at(&LOG, cause)
    })
}

pub fn uneven_commits(config: &Config) -> Option<Problem> {
    (config.cluster.is_shared() && config.sites.len() > 1).then(|| {
        let cause = "through another proxy, a commit across sites can show at one site before the \
                     next; use \"failover\" if readers must see all of it or none";
        Problem::at(&["cluster", "mode"], cause)
    })
}
