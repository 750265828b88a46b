//! `tiergate init`: reads existing databases and prints a configuration for them. It changes none.

mod footprints;
mod render;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, anyhow};
use tiergate_adapters::catalog::{Catalog, Name};
use tiergate_analyse::Schema;
use tiergate_config::{Config, Location, SiteConfig};

use super::check::survey::{self, Survey};
use footprints::Draft;
use render::quoted;

/// The levels of a new configuration. Every table starts at the first.
const LEVELS: [&str; 3] = ["public", "internal", "secret"];

#[derive(clap::Args)]
pub struct Args {
    /// postgres://user:password@host:port/database or sqlite:PATH
    #[arg(value_name = "URL", required = true)]
    urls: Vec<String>,
}

/// What was read from one database.
struct Found {
    name: String,
    url: String,
    catalog: Catalog,
    survey: Survey,
    functions: BTreeMap<Name, Draft>,
    pool_size: usize,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let sites = locate(&args.urls)?;
    let mut found = Vec::new();
    for site in &sites {
        let reading = read(site, &sites).await;
        found.push(reading.with_context(|| format!("cannot read {}", site.location))?);
    }
    let text = render::configuration(&found, &hex::encode(rand::random::<[u8; 16]>()));
    Config::from_toml(&text, Path::new("tiergate.toml"))
        .map_err(|errors| anyhow!("cannot describe these databases:\n{errors}"))?;
    io::stdout().write_all(text.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

/// A site for each URL, in order. The loader judges the URLs, and whether two are one database.
fn locate(urls: &[String]) -> anyhow::Result<Vec<SiteConfig>> {
    let (mut text, mut names) = ("labels.levels = ['public']\n".to_owned(), Vec::new());
    text += "users.app = { password = 'unused', clearance = 'public' }\n";
    for url in urls {
        let stem = site_name(url);
        let mut name = stem.clone();
        for number in 2.. {
            if !names.contains(&name) {
                break;
            }
            name = format!("{stem}_{number}");
        }
        text += &format!("sites.{name}.url = {}\n", quoted(url));
        names.push(name);
    }
    let config = Config::from_toml(&text, &std::env::current_dir()?.join("init"));
    let config = config.map_err(|errors| {
        let causes: Vec<_> = errors.iter().map(|error| error.cause.as_str()).collect();
        anyhow!("cannot use a URL: {}", causes.join("\n"))
    })?;
    let ids = names.iter().filter_map(|name| config.site_named(name));
    Ok(ids.map(|id| config.site(id).clone()).collect())
}

/// The database's own name, so that clients need change only their port.
fn site_name(url: &str) -> String {
    let postgres = tiergate_config::PostgresUrl::parse(url).ok().map(|url| url.config);
    let own = match url.strip_prefix("sqlite:") {
        Some(path) => Path::new(path).file_stem().and_then(|stem| stem.to_str()),
        None => postgres.as_ref().and_then(|url| url.get_dbname().or(url.get_user())),
    };
    let plain = |c: char| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' };
    match own {
        None | Some("" | "tiergate") => "main".into(),
        Some(own) => own.chars().take(60).map(plain).collect(),
    }
}

async fn read(site: &SiteConfig, all: &[SiteConfig]) -> anyhow::Result<Found> {
    let catalog = crate::sites::open(site)?.catalog().await?;
    let survey = survey::survey(site).await?;
    let (url, functions) = match &site.location {
        Location::Sqlite { path } => {
            let path = path.canonicalize()?;
            let path = path.to_str().context("its path is not UTF-8; move or rename it")?;
            (format!("sqlite:{path}"), BTreeMap::new())
        }
        Location::Postgres { url } => {
            let schema = Schema::new(catalog.clone());
            let draft = async |client: &_| footprints::draft(client, &schema).await;
            (url.clone(), survey::ask(&site.name, url, draft).await?)
        }
    };
    let pool_size = survey.connections.map_or(site.pool_size, |room| {
        let share = room / survey::neighbours(all, site).count().max(1);
        (share.saturating_sub(survey::CONTROL_CONNECTIONS) / LEVELS.len()).clamp(1, site.pool_size)
    });
    Ok(Found { name: site.name.clone(), url, catalog, survey, functions, pool_size })
}
