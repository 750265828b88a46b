//! The `tiergate` command.

mod check;
mod completions;
mod demo;
mod init;
mod password;
mod plugin;
mod provision;
mod serve;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use tokio::runtime::Builder;

/// A Postgres-protocol proxy that enforces security labels across Postgres and SQLite.
#[derive(Parser)]
#[command(name = "tiergate", version)]
enum Command {
    /// Run a short tour on throwaway SQLite sites
    Demo(demo::Args),
    /// Print a configuration for existing databases
    Init(init::Args),
    /// Run the proxy
    Serve(serve::Args),
    /// Check a configuration, then the sites against it
    Check(check::Args),
    /// Print or apply the SQL that makes Postgres sites enforce the labels too
    Provision(provision::Args),
    /// Turn a password on standard input into a SCRAM verifier
    Password(password::Args),
    /// Start or test a plugin
    #[command(subcommand)]
    Plugin(plugin::Command),
    /// Print a script that completes this command in a shell
    Completions(completions::Args),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    run(Command::parse()).unwrap_or_else(|error| {
        let _ = writeln!(std::io::stderr(), "{error:#}");
        ExitCode::FAILURE
    })
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    // One thread serves tens of thousands of statements a second, and needs no wake-ups to pass
    // work around. More are worth their cost only with cores to spare.
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut runtime = match std::env::var("TOKIO_WORKER_THREADS")
        .ok()
        .and_then(|count| count.parse().ok())
        .unwrap_or(cores / 2)
    {
        0 | 1 => Builder::new_current_thread(),
        threads => {
            let mut builder = Builder::new_multi_thread();
            builder.worker_threads(threads);
            builder
        }
    };
    runtime.enable_all().build()?.block_on(async {
        match command {
            Command::Demo(args) => demo::run(args).await,
            Command::Init(args) => init::run(args).await,
            Command::Serve(args) => serve::run(args).await,
            Command::Check(args) => check::run(args).await,
            Command::Provision(args) => provision::run(args).await,
            Command::Password(args) => password::run(args).await,
            Command::Plugin(command) => plugin::run(command).await,
            Command::Completions(args) => completions::run(&args),
        }
    })
}
