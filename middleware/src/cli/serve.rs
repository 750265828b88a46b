//! `tiergate serve`.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::Server;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let config = tiergate_config::load(&args.config)?;
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
    for warning in &config.warnings {
        tracing::warn!("{}: {}", warning.key, warning.cause);
    }
    let server = Server::bind(config).await?;
    println!("listening on {}", server.address());
    server.run().await;
    Ok(ExitCode::SUCCESS)
}
