//! Prometheus's text format.

use std::fmt::{Display, Write};

use tiergate_config::Protocol;

use super::{BOUNDS, Counter, Histogram, LabelMetrics, Outcome, Survey};
use crate::audit::Reason;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

type Tags<'a> = &'a [(&'a str, &'a str)];

#[derive(Default)]
struct Text {
    out: String,
    /// The name of the family being written.
    name: &'static str,
}

pub fn render(survey: &Survey<'_>) -> String {
    let mut text = Text::default();
    sites(&mut text, survey);
    sessions(&mut text, survey);
    roles(&mut text, survey);
    faults(&mut text, survey);
    feeds(&mut text, survey);
    text.out
}

fn sites(text: &mut Text, survey: &Survey<'_>) {
    text.family("site_up", "gauge", "Whether the site can serve.");
    for (site, up) in survey.sites() {
        text.sample(&[("site", &survey.config.site(site).name)], u8::from(up));
    }
    let pools = survey.pools();
    let families = [
        ("pool_size", "The connections that a label may use at a site."),
        ("pool_in_use", "The connections that transactions hold."),
        ("pool_waiting", "The queued requests that will need a connection."),
    ];
    for (at, (name, help)) in families.into_iter().enumerate() {
        text.family(name, "gauge", help);
        for (label, pool) in &pools {
            let site = survey.config.site(pool.site);
            let value = [site.pool_size, pool.in_use, pool.waiting][at];
            text.sample(&[("label", survey.name(*label)), ("site", &site.name)], value);
        }
    }
    text.family("in_doubt", "gauge", "Transactions that a site has yet to commit or roll back.");
    let in_doubt = survey.in_doubt();
    let labelled = pools.iter().map(|(label, pool)| (Some(*label), pool.site));
    let unlabelled = survey.config.site_ids().filter(|_| survey.sees_all()).map(|it| (None, it));
    for (label, site) in labelled.chain(unlabelled) {
        let count = in_doubt.iter().filter(|it| (it.label, it.site) == (label, site)).count();
        let label = label.map_or("", |label| survey.name(label));
        text.sample(&[("label", label), ("site", &survey.config.site(site).name)], count);
    }
}

fn sessions(text: &mut Text, survey: &Survey<'_>) {
    let counters = survey.counters();
    let labels = || counters.iter().map(|(label, it)| (("label", survey.name(*label)), it));
    text.family("clients", "gauge", "The clients that are logged in.");
    labels().for_each(|(label, it)| text.sample(&[label], it.clients()));

    let mut plain = |name, help, counter: fn(&LabelMetrics) -> &Counter| {
        text.family(name, "counter", help);
        labels().for_each(|(label, it)| text.sample(&[label], counter(it).get()));
    };
    plain("logins_total", "Sessions that have started.", |it| &it.logins);
    plain("rollbacks_total", "Transactions that did not commit.", |it| &it.rollbacks);
    plain("deadlocks_total", "Transactions that lost a deadlock.", |it| &it.deadlocks);
    plain("carried_reads_total", "Reads that shared another's round trip.", |it| &it.carried_reads);
    plain("declassifications_total", "Uses of views that declassify.", |it| &it.declassifications);
    plain("handler_failures_total", "Failures of handler plugins.", |it| &it.handler_failures);

    text.family("commits_total", "counter", "Attempts to commit.");
    for (label, it) in labels() {
        for protocol in Protocol::ALL {
            for outcome in Outcome::ALL {
                let tags = [label, ("protocol", protocol.name()), ("outcome", outcome.name())];
                text.sample(&tags, it.commits(protocol, outcome).get());
            }
        }
    }
    text.family("signals_total", "counter", "Signals that commits have met.");
    for (label, it) in labels() {
        text.sample(&[label, ("outcome", "handled")], it.signals_handled.get());
        text.sample(&[label, ("outcome", "aborted")], it.signals_fatal.get());
    }
    text.family("refusals_total", "counter", "Statements and logins that were refused.");
    for (label, it) in labels() {
        for reason in Reason::ALL {
            text.sample(&[label, ("reason", reason.name())], it.refusals(reason));
        }
    }
}

fn roles(text: &mut Text, survey: &Survey<'_>) {
    let roles = survey.roles();
    let roles = || {
        roles
            .iter()
            .map(|(label, role, it)| ([("label", survey.name(*label)), ("role", *role)], it))
    };
    text.family(
        "transaction_seconds",
        "histogram",
        "From a transaction's first statement to its end.",
    );
    roles().for_each(|(tags, it)| text.histogram(&tags, &it.transactions));
    text.family("wait_seconds", "histogram", "Waits for a lock, a connection or a lower commit.");
    roles().for_each(|(tags, it)| text.histogram(&tags, &it.waits));
    text.family("waiting", "gauge", "The sessions that are waiting.");
    roles().for_each(|(tags, it)| text.sample(&tags, it.waiting.get()));
}

fn faults(text: &mut Text, survey: &Survey<'_>) {
    text.family("scheduler_fallback", "gauge", "Whether fifo has replaced a failed scheduler.");
    for (label, status) in survey.schedulers() {
        text.sample(&[("label", survey.name(label))], u8::from(status.fallback.is_some()));
    }
    text.family("audit_up", "gauge", "Whether the audit log can be written.");
    text.sample(&[], u8::from(!survey.audit_is_failing()));
    text.family("audit_lost_total", "counter", "Audit records that found their queue full.");
    for (label, lost) in survey.audit_losses() {
        text.sample(&[("label", label.map_or("", |label| survey.name(label)))], lost);
    }
    if let Some(count) = survey.failed_logins() {
        text.family("failed_logins_total", "counter", "Logins with a wrong user or password.");
        text.sample(&[], count);
    }
}

fn feeds(text: &mut Text, survey: &Survey<'_>) {
    let feeds = survey.feeds();
    let families = [
        ("feed_up", "Whether the feed has not stopped."),
        ("feed_position", "The last transaction written or applied."),
        ("feed_lag_transactions", "The transactions known to be waiting."),
        ("feed_lag_seconds", "The age of the oldest of them."),
    ];
    for (at, (name, help)) in families.into_iter().enumerate().filter(|_| !feeds.is_empty()) {
        text.family(name, "gauge", help);
        for feed in &feeds {
            let up = f64::from(feed.state != "stopped");
            let values = [up, feed.position as f64, feed.lag_transactions as f64, feed.lag_seconds];
            let tags = [("label", survey.name(feed.label)), ("direction", feed.direction)];
            text.sample(&tags, values[at]);
        }
    }
}

impl Text {
    fn family(&mut self, name: &'static str, kind: &str, help: &str) {
        self.name = name;
        let _ = writeln!(self.out, "# HELP tiergate_{name} {help}\n# TYPE tiergate_{name} {kind}");
    }

    fn sample(&mut self, tags: Tags<'_>, value: impl Display) {
        self.line("", tags, value);
    }

    fn line(&mut self, suffix: &str, tags: Tags<'_>, value: impl Display) {
        let pair = |(key, text): &(&str, &str)| {
            let text = text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            format!("{key}=\"{text}\"")
        };
        let tags = tags.iter().map(pair).collect::<Vec<_>>().join(",");
        let tags = if tags.is_empty() { tags } else { format!("{{{tags}}}") };
        let _ = writeln!(self.out, "tiergate_{}{suffix}{tags} {value}", self.name);
    }

    fn histogram(&mut self, tags: Tags<'_>, histogram: &Histogram) {
        let (tally, mut so_far) = (histogram.tally(), 0);
        for (at, count) in tally.buckets.iter().enumerate() {
            let top = BOUNDS.get(at).map_or("+Inf".into(), |&top| (top as f64 / 1e6).to_string());
            so_far += count;
            self.line("_bucket", &[tags, &[("le", &top)]].concat(), so_far);
        }
        self.line("_sum", tags, tally.seconds);
        self.line("_count", tags, so_far);
    }
}
