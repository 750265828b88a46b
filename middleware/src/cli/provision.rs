//! `tiergate provision`: makes each Postgres site enforce the labels too.
//!
//! It surveys a site, and plans only the statements that are missing, so a second run has none.

mod plan;
mod rows;
mod survey;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use tiergate_config::{Config, Location, SiteId};
use tiergate_postgres::PostgresSite;
use tokio_postgres::error::SqlState;

use plan::{Plan, Planner, Served};

/// The SQL is UTF-8 and names built-ins without their schema, whoever runs it.
const BEGIN: &str = "BEGIN;\nSET LOCAL search_path = pg_catalog, pg_temp;\n\
                     SET LOCAL client_encoding = 'UTF8';\nSET LOCAL client_min_messages = warning;\n\
                     SET LOCAL standard_conforming_strings = on;\nSET LOCAL lock_timeout = '10s';";

const ASK_A_SUPERUSER: &str = "run `tiergate provision` without --apply, and have a superuser run \
                               the SQL that it prints in that database";

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Run the SQL, in one transaction for each site, instead of printing it
    #[arg(long)]
    apply: bool,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let config = tiergate_config::load(&args.config)?;
    let mut code = ExitCode::SUCCESS;
    for id in config.site_ids() {
        let name = &config.site(id).name;
        match provision(&config, id, args.apply).await {
            Ok(report) if args.apply => writeln!(io::stdout(), "site {name:?}: {report}")?,
            Ok(report) => writeln!(io::stdout(), "-- site {name:?}: {report}")?,
            Err(error) => {
                eprintln!("error: site {name:?} was not provisioned: {error:#}");
                code = ExitCode::FAILURE;
            }
        }
    }
    Ok(code)
}

/// Gives a line that sums up, followed by the SQL unless it was applied.
async fn provision(config: &Config, id: SiteId, apply: bool) -> anyhow::Result<String> {
    let site = config.site(id);
    let Location::Postgres { url } = &site.location else {
        return Ok("SQLite needs no provisioning".into());
    };
    let adapter = PostgresSite::new(&site.name, url)?;
    let (administrator, prefix) = (adapter.administer().await?, adapter.role_prefix());
    let client = administrator.client();
    client.batch_execute(BEGIN).await?;
    let survey = survey::take(client, &prefix).await?;
    let login = &survey.login;
    ensure!(survey.inherits, "its login {login:?} would lose its tables; make it INHERIT");

    let mut served = Vec::new();
    for label in config.labels.ids().filter(|&label| site.serves(label)) {
        let role = adapter.role(config.labels.name(label));
        let admitted = survey.roles.contains_key(&role.name) && adapter.admits(&role).await;
        served.push(Served { label, role, admitted });
    }
    served.sort_by(|a, b| a.role.name.cmp(&b.role.name));
    let plan =
        Planner { config, site: id, served: &served, survey: &survey, plan: Plan::default() };
    let plan = plan.finish();
    for warning in &plan.warnings {
        eprintln!("warning: site {:?}: {warning}", site.name);
    }
    if plan.statements.is_empty() {
        return Ok("nothing to change".into());
    }
    let powerless = plan.changes_roles && !survey.may_create_roles;
    if !apply {
        let runner = if powerless {
            "a superuser, since the login may not create roles"
        } else {
            "its login or a superuser"
        };
        let script = plan.statements.join(";\n");
        return Ok(format!("run this in its database, as {runner}\n{BEGIN}\n{script};\nCOMMIT;"));
    }
    ensure!(
        !powerless,
        "its login {login:?} may not create roles; give it CREATEROLE, or {ASK_A_SUPERUSER}"
    );
    for statement in &plan.statements {
        if let Err(error) = client.batch_execute(statement).await {
            let denied = error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE);
            let Some(cause) = error.as_db_error() else { return Err(error.into()) };
            let remedy = if denied { format!("; {ASK_A_SUPERUSER}") } else { String::new() };
            bail!("{}, in `{}`{remedy}", cause.message(), outline(statement));
        }
    }
    // Postgres only warns of a GRANT or a REVOKE that the login has no right to make.
    served.iter_mut().for_each(|served| served.admitted = true);
    let survey = survey::take(client, &prefix).await?;
    let rest =
        Planner { config, site: id, served: &served, survey: &survey, plan: Plan::default() };
    if let Some(statement) = rest.finish().statements.first() {
        bail!("`{}` had no effect; {ASK_A_SUPERUSER}", outline(statement));
    }
    client.batch_execute("COMMIT").await.context("the commit failed")?;
    for Served { role, .. } in &served {
        if !adapter.admits(role).await {
            let (site, role) = (&site.name, &role.name);
            eprintln!(
                "warning: site {site:?}: role {role:?} cannot log in; admit it in pg_hba.conf"
            );
        }
    }
    Ok(format!("applied {} statements", plan.statements.len()))
}

/// A statement up to its first literal, which could be a verifier.
fn outline(statement: &str) -> &str {
    statement.split(['\'', '\n']).next().unwrap_or_default().trim_end()
}
