//! `tiergate demo`: SQLite sites, a proxy in this process, and a tour as a real client.
//!
//! Everything it needs is compiled in, so an installed binary can run it anywhere.

mod chapters;
mod guide;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use tiergate_config::{Config, Location};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;

use crate::{Order, Server};
use guide::Guide;

/// Its first line marks a folder as the demo's own.
const CONFIG: &str = include_str!("demo/tiergate.toml");

/// The password of every user in [`CONFIG`].
const PASSWORD: &str = "demo";

/// For each site in [`CONFIG`], the SQL that resets it.
const SITES: [(&str, &str); 4] = [
    ("hospital", include_str!("demo/hospital.sql")),
    ("ledger", include_str!("demo/ledger.sql")),
    ("records", include_str!("demo/records.sql")),
    ("stores", include_str!("demo/stores.sql")),
];

const REMOVAL_LIMIT: Duration = Duration::from_secs(5);
const REMOVAL_PAUSE: Duration = Duration::from_millis(10);

#[derive(clap::Args)]
pub struct Args {
    /// Stay up after the tour, and print psql lines to paste
    #[arg(long)]
    serve: bool,
    /// Keep the sites and the configuration here, and not in a temporary folder
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let stop = Stop::listen()?;
    if let Some(folder) = &args.dir {
        return run_in(folder, args.serve, stop).await;
    }
    let folder = tempfile::Builder::new().prefix("tiergate-demo-").tempdir()?.keep();
    let outcome = run_in(&folder, args.serve, stop).await;
    let removed = remove(&folder).with_context(|| format!("cannot remove {}", folder.display()));
    outcome.and_then(|code| removed.map(|()| code))
}

async fn run_in(folder: &Path, serve: bool, stop: Stop) -> anyhow::Result<ExitCode> {
    let config =
        set_up(folder).with_context(|| format!("cannot make the demo in {}", folder.display()))?;
    let file = config.path.clone();
    let server = Server::bind(config).await?;
    let address = server.address();
    let (orders, inbox) = mpsc::channel(2);
    let proxy = tokio::spawn(server.obey(inbox));

    let outcome = visit(address, &file, serve, stop).await;
    // An orderly stop empties the audit queue, whose writer would make the folder anew.
    // The second order rolls back what a visitor has left open.
    for order in [Order::Stop; 2] {
        let _ = orders.send(order).await;
    }
    let stopped = proxy.await?;
    outcome.and(stopped).map(|()| ExitCode::SUCCESS)
}

/// Tries again while SQLite's threads, which end in their own time, still make and delete files.
fn remove(folder: &Path) -> io::Result<()> {
    let start = Instant::now();
    loop {
        match std::fs::remove_dir_all(folder) {
            Err(_) if !folder.exists() => return Ok(()),
            Err(_) if start.elapsed() < REMOVAL_LIMIT => std::thread::sleep(REMOVAL_PAUSE),
            outcome => return outcome,
        }
    }
}

/// The signals that end the demo. They are caught from the start, so that it always tidies up.
struct Stop([Signal; 3]);

impl Stop {
    fn listen() -> io::Result<Self> {
        let [interrupt, terminate, hangup] =
            [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(signal);
        Ok(Self([interrupt?, terminate?, hangup?]))
    }

    async fn comes(&mut self) {
        let [interrupt, terminate, hangup] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    }
}

/// Writes the configuration and the sites, replacing only what an earlier demo made.
fn set_up(folder: &Path) -> anyhow::Result<Config> {
    let file = folder.join("tiergate.toml");
    // With no overrides: the user's own TIERGATE__ variables must not point the demo elsewhere.
    let config = Config::from_toml(CONFIG, &file)?;
    let mut sites = Vec::new();
    for (name, sql) in SITES {
        match config.site_named(name).map(|site| &config.site(site).location) {
            Some(Location::Sqlite { path }) => sites.push((path.clone(), sql)),
            _ => bail!("its configuration has no SQLite site {name:?}"),
        }
    }

    let earlier = std::fs::read_to_string(&file).unwrap_or_default();
    if earlier.lines().next() != CONFIG.lines().next()
        && let Some(taken) =
            sites.iter().map(|(path, _)| path).chain([&file]).find(|path| path.exists())
    {
        bail!("{} is not the demo's to replace; choose another --dir", taken.display());
    }

    std::fs::create_dir_all(folder)?;
    std::fs::write(&file, CONFIG)?;
    for (path, sql) in sites {
        rusqlite::Connection::open(path)?.execute_batch(sql)?;
    }
    Ok(config)
}

async fn visit(
    address: SocketAddr,
    file: &Path,
    serve: bool,
    mut stop: Stop,
) -> anyhow::Result<()> {
    let mut guide = Guide::new(address);
    guide.say(&format!("Tiergate is listening on {address}, configured by {}.", file.display()))?;
    tokio::select! {
        toured = chapters::tour(&mut guide) => toured?,
        () = stop.comes() => bail!("the tour was interrupted"),
    }
    guide.say("\nEvery step behaved.")?;
    if !serve {
        return guide.say("To try your own queries with psql, run: tiergate demo --serve");
    }

    guide.say("The proxy stays up until Ctrl-C. Paste these into another terminal:")?;
    for (comment, user, arguments) in chapters::SUGGESTIONS {
        let url = format!("postgres://{user}:{PASSWORD}@{address}/{}", guide::HOME_SITE);
        writeln!(io::stdout(), "\n# {comment}\npsql {url}{arguments}")?;
    }
    stop.comes().await;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::set_up;

    #[test]
    fn it_replaces_its_own_files_and_no_others() {
        let folder = tempfile::tempdir().unwrap();
        set_up(&folder.path().join("own")).unwrap();
        set_up(&folder.path().join("own")).unwrap();

        for name in ["tiergate.toml", "ledger.db"] {
            let file = folder.path().join(name);
            std::fs::write(&file, "mine").unwrap();
            assert!(set_up(folder.path()).unwrap_err().to_string().contains(name));
            assert_eq!(std::fs::read_to_string(&file).unwrap(), "mine");
            std::fs::remove_file(file).unwrap();
        }
    }
}
