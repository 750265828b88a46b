//! `tiergate serve`.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::{Order, Server};

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let config = tiergate_config::load(&args.config)?;
    // By default a line that cannot be written is reported on standard error, which then panics.
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).log_internal_errors(false);
    log.with_target(false).init();
    for warning in &config.warnings {
        tracing::warn!("{}: {}", warning.key, warning.cause);
    }
    let mut orders = signals()?;
    if let Some(server) = Server::stand_by(config, &mut orders).await? {
        let _ = writeln!(std::io::stdout(), "listening on {}", server.address());
        server.obey(orders).await?;
    }
    tracing::info!("stopped");
    Ok(ExitCode::SUCCESS)
}

/// The process's signals, as orders.
fn signals() -> std::io::Result<mpsc::Receiver<Order>> {
    let (sender, orders) = mpsc::channel(1);
    for (kind, order) in [
        (SignalKind::hangup(), Order::Reload),
        (SignalKind::terminate(), Order::Stop),
        (SignalKind::interrupt(), Order::Stop),
    ] {
        let (mut signals, sender) = (signal(kind)?, sender.clone());
        tokio::spawn(async move {
            while signals.recv().await.is_some() && sender.send(order).await.is_ok() {}
        });
    }
    Ok(orders)
}
