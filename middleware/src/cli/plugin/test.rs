//! `tiergate plugin test`: runs a built scheduler through simulated workloads. It opens no site.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tiergate_core::simulation::Trial;
use tiergate_sdk::host::Plugin;

/// A trial takes a second or so. One that takes this long has met a plugin that blocks.
const TIME_LIMIT: Duration = Duration::from_secs(60);

/// The most violations that a report lists.
const MOST_LISTED: usize = 5;

#[derive(clap::Args)]
pub struct Args {
    /// The plugin's shared library
    library: PathBuf,
    /// An option for the scheduler, as in [scheduler] options
    #[arg(long = "option", value_name = "KEY=VALUE", value_parser = option)]
    options: Vec<(String, String)>,
}

fn option(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    Ok((key.to_owned(), value.to_owned()))
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    // Not one of the runtime's threads, which it would wait for on the way out.
    std::thread::spawn(move || {
        let outcome = crate::plugins::load(&args.library).and_then(|plugin| {
            let trial = try_out(plugin, &args.options)?;
            Ok((report(plugin.name(), &trial), trial.violations.is_empty()))
        });
        drop(sender.send(outcome));
    });
    let outcome = tokio::time::timeout(TIME_LIMIT, receiver).await.map_err(|_| {
        anyhow!("the scheduler has not finished after {TIME_LIMIT:?}; it must never block or loop")
    })?;
    let (report, passed) = outcome.context("the simulation failed")?.map_err(anyhow::Error::msg)?;
    writeln!(io::stdout(), "{report}")?;
    Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn try_out(plugin: Plugin, options: &[(String, String)]) -> Result<Trial, String> {
    plugin.instantiate(options).map_err(|why| format!("{} cannot start: {why}", plugin.name()))?;
    Ok(Trial::run(|| {
        let options = options.to_vec();
        Box::new(move |_| plugin.instantiate(&options))
    }))
}

fn report(name: &str, trial: &Trial) -> String {
    let mut lines = vec![
        format!("{name}: {} workloads, {} picks", trial.workloads, trial.picks),
        String::new(),
        format!("Waits for a row that every role wants for {:?}, in simulated ms:", Trial::RUSH),
        format!(
            "  {:<8} {:>12} {:>8} {:>8} {:>8}",
            "role", "transactions", "median", "p95", "longest"
        ),
    ];
    for waits in &trial.waits {
        let [median, p95, longest] =
            [waits.median, waits.p95, waits.longest].map(|time| time.as_millis());
        let (role, count) = (waits.role.name(), waits.transactions);
        lines.push(format!("  {role:<8} {count:>12} {median:>8} {p95:>8} {longest:>8}"));
    }
    lines.push(String::new());
    lines.extend(trial.starved().map(|waits| {
        let (role, longest) = (waits.role.name(), waits.longest);
        format!(
            "starvation: the role {role} waited {longest:.0?}; let a long wait count in your picks"
        )
    }));
    lines.extend(
        trial
            .violations
            .iter()
            .take(MOST_LISTED)
            .map(|violation| format!("violation: {violation}")),
    );
    lines.push(match (trial.violations.len(), trial.starved().count()) {
        (0, 0) => "passed: no violations, no starvation".to_owned(),
        (0, _) => "passed: no violations, but some roles starve".to_owned(),
        (count, _) => format!("failed: violations in {count} of {} workloads", trial.workloads),
    });
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use tiergate_sdk::{Options, Pick, Queue, Scheduler};

    use super::*;

    /// Has the fault that its option names.
    struct Faulty(String);

    impl Scheduler for Faulty {
        const NAME: &std::ffi::CStr = c"faulty";

        fn new(options: &mut Options) -> Result<Self, String> {
            Ok(Self(options.text("fault").ok_or("name a fault")?.to_owned()))
        }

        fn pick(&mut self, queue: &Queue) -> Pick {
            match self.0.as_str() {
                "stranger" => Pick::Waiter(0),
                "hold" => Pick::Hold(Duration::MAX),
                "snob" => {
                    queue.waiters().rev().max_by_key(|waiter| waiter.priority).unwrap().into()
                }
                // Without the panic hook, whose backtraces are slow.
                _ => std::panic::resume_unwind(Box::new("out of ideas")),
            }
        }
    }

    fn report_on(fault: &str) -> String {
        let options = [option(&format!("fault={fault}")).unwrap()];
        report("faulty", &try_out(Plugin::of::<Faulty>(), &options).unwrap())
    }

    #[test]
    fn the_default_scheduler_passes_and_favours_managers() {
        let trial = try_out(tiergate_shipped::named("role-order").unwrap(), &[]).unwrap();
        assert!(report("role-order", &trial).ends_with("passed: no violations, no starvation"));
        assert!(trial.waits[0].median * 5 < trial.waits[3].median, "{trial:?}");
    }

    #[test]
    fn each_kind_of_violation_fails() {
        for (fault, words) in
            [("stranger", "not waiting"), ("hold", "holds released"), ("panic", "out of ideas")]
        {
            let report = report_on(fault);
            assert!(report.contains(words) && report.contains("\nfailed: "), "{report}");
        }
    }

    #[test]
    fn starvation_is_reported_but_is_the_authors_choice() {
        let report = report_on("snob");
        assert!(
            report.contains("starvation: the role visitor") && report.contains("\npassed: "),
            "{report}"
        );
        assert!(!report.contains("the role manager"), "{report}");
    }

    #[test]
    fn bad_options_are_refused() {
        assert_eq!(
            try_out(Plugin::of::<Faulty>(), &[]).unwrap_err(),
            "faulty cannot start: name a fault"
        );
        assert!(option("patience").is_err());
    }
}
