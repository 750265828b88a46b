//! `tiergate plugin`.

mod new;
mod test;

use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Start a plugin crate
    New(new::Args),
    /// Run a built scheduler through simulated workloads
    Test(test::Args),
}

pub async fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::New(args) => new::run(&args),
        Command::Test(args) => test::run(args).await,
    }
}
