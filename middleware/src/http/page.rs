//! The status page. It holds no clock and no total across hidden labels, so what an admin is
//! shown depends only on what she dominates.

use std::cmp::Reverse;
use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::digest::{SHA256, digest};
use tiergate_config::{Location, Protocol};

use super::html::{Html, html};
use crate::audit::{Reason, clock};
use crate::diagram;
use crate::metrics::{Counter, LabelMetrics, Outcome, SessionRow, Survey, Tally, transaction_name};

const STYLE: &str = include_str!("page.css");

/// The most rows of a list that grows with the load, and the most holders named for one waiter.
const ROWS: usize = 50;
const HOLDERS: usize = 4;

/// What the page's security policy must allow for its styles.
pub fn style_source() -> String {
    format!("'sha256-{}'", STANDARD.encode(digest(&SHA256, STYLE.as_bytes())))
}

pub fn render(survey: &Survey<'_>, admin: &str) -> String {
    let sessions = survey.sessions();
    let page = html!(
        r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>Tiergate status</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="refresh" content="5"><style>{}</style></head>
<body><header><h1>Tiergate</h1><p>{} sees {} and below · <a href="metrics">metrics</a></p></header>
<main>{}{}<div class="pair"><section id="labels"><h2>Labels</h2>{}</section>{}</div>
{}{}{}<div class="pair even">{}{}</div></main>
<footer>Counts are since the proxy started. The page reloads every five seconds.</footer></body></html>
"#,
        Html(STYLE.into()),
        admin,
        chip(survey.name(survey.reader)),
        alerts(survey),
        figures(survey, &sessions),
        Html(diagram::svg(&survey.config.labels, &survey.labels, None)),
        pools(survey),
        waits(survey, &sessions),
        latency(survey),
        refusals(survey),
        in_doubt(survey),
        feeds(survey),
    );
    page.0
}

fn alerts(survey: &Survey<'_>) -> Html {
    let mut alerts = Vec::new();
    for (site, _) in survey.sites().into_iter().filter(|(_, up)| !up) {
        alerts.push(html!("Site <b>{}</b> cannot serve.", survey.config.site(site).name));
    }
    if survey.audit_is_failing() {
        alerts
            .push(html!("The audit log cannot be written, so views that declassify are refused."));
    }
    for (label, lost) in survey.audit_losses().into_iter().filter(|(_, lost)| *lost > 0) {
        let at = label.map_or(html!("with no label"), |it| html!("at {}", chip(survey.name(it))));
        alerts.push(html!("Audit records lost {}: {}.", at, grouped(lost)));
    }
    for (label, status) in survey.schedulers() {
        let label = chip(survey.name(label));
        let alert = |why| html!("The scheduler at {} has been replaced by fifo: {}", label, why);
        alerts.extend(status.fallback.map(alert));
    }
    alerts
        .into_iter()
        .map(|alert| html!(r#"<p class="alert" role="alert">{}</p>"#, alert))
        .collect()
}

fn figures(survey: &Survey<'_>, sessions: &[SessionRow]) -> Html {
    let counters = survey.counters();
    let sum = |of: &dyn Fn(&LabelMetrics) -> u64| counters.iter().map(|(_, it)| of(it)).sum();
    let commits = |outcome| -> u64 {
        sum(&|it| Protocol::ALL.map(|by| it.commits(by, outcome)).map(Counter::get).iter().sum())
    };
    let figures = [
        ("clients", sum(&|it| it.clients() as u64)),
        ("waiting", sessions.iter().filter(|it| it.waited.is_some()).count() as u64),
        ("commits", commits(Outcome::Committed) + commits(Outcome::NotSerializable)),
        ("aborted commits", commits(Outcome::Aborted)),
        ("signals", sum(&|it| it.signals_handled.get() + it.signals_fatal.get())),
        ("deadlocks", sum(&|it| it.deadlocks.get())),
        ("refusals", sum(&|it| Reason::ALL.map(|reason| it.refusals(reason)).iter().sum())),
    ];
    let figure = |(name, value)| html!("<div><dt>{}</dt><dd>{}</dd></div>", name, grouped(value));
    html!(r#"<dl id="figures">{}</dl>"#, figures.into_iter().map(figure).collect::<Html>())
}

fn pools(survey: &Survey<'_>) -> Html {
    let (pools, mut rows) = (survey.pools(), Vec::new());
    for (id, up) in survey.sites() {
        let site = survey.config.site(id);
        let kind = if let Location::Sqlite { .. } = site.location { "SQLite" } else { "Postgres" };
        let state = if up { "up" } else { "down" };
        let mut title = html!(
            r#"<b>{0}</b> <span class="{1}">{1}</span> <small>{2}</small>"#,
            site.name,
            state,
            kind
        );
        for (label, pool) in pools.iter().filter(|(_, pool)| pool.site == id) {
            let (used, size) = (pool.in_use, site.pool_size);
            rows.push(vec![
                std::mem::take(&mut title),
                chip(survey.name(*label)),
                html!(r#"<progress value="{0}" max="{1}"></progress> {0} of {1}"#, used, size),
                number(pool.waiting as u64),
            ]);
        }
    }
    let columns = ["Site", "Label", "Connections in use", "#Queued"];
    section("pools", "Sites and pools", &columns, rows, "No site serves these labels.")
}

fn waits(survey: &Survey<'_>, sessions: &[SessionRow]) -> Html {
    let by_id: HashMap<_, _> = sessions.iter().map(|it| (it.transaction, it)).collect();
    let who = |it: &SessionRow| {
        let name = it.transaction.map(|id| transaction_name(survey.config, id)).unwrap_or_default();
        html!("<b>{}</b> <small>{}</small>", it.actor.user.as_deref().unwrap_or(""), name)
    };
    let mut waiting: Vec<_> = sessions.iter().filter(|it| it.waited.is_some()).collect();
    waiting.sort_by_key(|it| Reverse(it.waited));
    let row = |it: &SessionRow| {
        let holders = it.waits_for.iter().filter_map(|&id| by_id.get(&Some(id))).take(HOLDERS);
        let holders = holders.map(|it| html!("<div>{} <i>{}</i></div>", who(it), it.state));
        let more = it.waits_for.len().saturating_sub(HOLDERS);
        let more = (more > 0).then(|| html!("<small>and {} more</small>", more));
        vec![
            who(it),
            html!("{}", it.roles),
            chip(survey.name(it.label)),
            holders.chain(more).collect(),
            time(it.waited.map(|time| time.as_secs_f64())),
        ]
    };
    let columns = ["Waiter", "Roles", "Label", "Waits for", "#So far"];
    let rows = waiting.into_iter().take(ROWS).map(row).collect();
    section("waits", "Who waits for whom", &columns, rows, "Nobody is waiting.")
}

fn latency(survey: &Survey<'_>) -> Html {
    let rows = survey.roles().into_iter().filter_map(|(label, role, it)| {
        let (transactions, waits) = (it.transactions.tally(), it.waits.tally());
        let row = vec![
            if role.is_empty() { html!("<i>no role</i>") } else { html!("<b>{}</b>", role) },
            chip(survey.name(label)),
            bars(&transactions),
            number(transactions.count()),
            time(transactions.quantile(0.5)),
            time(transactions.quantile(0.99)),
            number(waits.count()),
            time((waits.count() > 0).then(|| waits.seconds / waits.count() as f64)),
        ];
        (transactions.count() > 0).then_some(row)
    });
    let columns = [
        "Role",
        "Label",
        "0.1 ms to 30 s",
        "#Transactions",
        "#Median",
        "#99th",
        "#Waits",
        "#Mean wait",
    ];
    section("latency", "Latency by role", &columns, rows.collect(), "No transaction has ended yet.")
}

fn refusals(survey: &Survey<'_>) -> Html {
    let mut all = Vec::new();
    for (label, counters) in survey.counters() {
        all.extend(counters.recent_refusals().into_iter().map(|it| (label, it)));
    }
    all.sort_by_key(|(_, it)| Reverse(it.time));
    let rows = all.into_iter().map(|(label, it)| {
        vec![
            html!("<time>{}</time>", clock(it.time)),
            html!("<b>{}</b>", it.actor.user.as_deref().unwrap_or("")),
            chip(survey.name(label)),
            html!("{} <small>{}</small>", it.refusal.rule, it.refusal.sqlstate),
            html!("<code>{}</code>", it.refusal.object.unwrap_or_default()),
            number(it.count),
        ]
    });
    let columns = ["Last (UTC)", "User", "Label", "Refused for", "Object", "#Times"];
    section("refusals", "Recent refusals", &columns, rows.collect(), "Nothing has been refused.")
}

fn in_doubt(survey: &Survey<'_>) -> Html {
    let rows = survey.in_doubt().into_iter().take(ROWS).map(|it| {
        vec![
            html!("<b>{}</b>", survey.config.site(it.site).name),
            it.label.map(|label| chip(survey.name(label))).unwrap_or_default(),
            html!("{}", it.outcome),
            html!("<code>{}</code>", it.name),
        ]
    });
    let columns = ["Site", "Label", "Outcome", "Name"];
    section("in-doubt", "In doubt", &columns, rows.collect(), "Every transaction is settled.")
}

fn feeds(survey: &Survey<'_>) -> Html {
    let rows = survey.feeds().into_iter().map(|it| {
        let class = if it.state == "stopped" { "down" } else { "up" };
        let detail = it.detail.unwrap_or_default();
        vec![
            html!("{} {}", it.direction, chip(survey.name(it.label))),
            html!(r#"<span class="{}">{}</span> <small>{}</small>"#, class, it.state, detail),
            number(it.position),
            number(it.lag_transactions),
            time((it.lag_transactions > 0).then_some(it.lag_seconds)),
        ]
    });
    let columns = ["Feed", "State", "#Position", "#Behind", "#Lag"];
    section("feeds", "Feeds", &columns, rows.collect(), "There are no feeds.")
}

/// A column whose name starts with `#` holds numbers.
fn section(id: &str, title: &str, columns: &[&str], rows: Vec<Vec<Html>>, if_empty: &str) -> Html {
    let class = |column: &str| if column.starts_with('#') { "number" } else { "text" };
    let heading =
        |it: &&str| html!(r#"<th class="{}">{}</th>"#, class(it), it.trim_start_matches('#'));
    let cell =
        |(cell, column): (Html, &&str)| html!(r#"<td class="{}">{}</td>"#, class(column), cell);
    let row = |row: Vec<Html>| {
        html!("<tr>{}</tr>\n", row.into_iter().zip(columns).map(cell).collect::<Html>())
    };
    let body = match rows.is_empty() {
        true => html!(r#"<p class="empty">{}</p>"#, if_empty),
        false => html!(
            "<table><thead><tr>{}</tr></thead><tbody>\n{}</tbody></table>",
            columns.iter().map(heading).collect::<Html>(),
            rows.into_iter().map(row).collect::<Html>(),
        ),
    };
    html!("<section id=\"{}\"><h2>{}</h2>{}</section>\n", id, title, body)
}

fn chip(label: &str) -> Html {
    html!(r#"<span class="chip">{}</span>"#, label)
}

fn grouped(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

fn number(number: u64) -> Html {
    if number == 0 { html!("<small>0</small>") } else { html!("{}", grouped(number)) }
}

fn time(seconds: Option<f64>) -> Html {
    match seconds {
        None => html!("<small>–</small>"),
        Some(seconds @ 1.0..) => html!("{} s", format!("{seconds:.1}")),
        Some(seconds @ 0.01..) => html!("{} ms", format!("{:.0}", seconds * 1e3)),
        Some(seconds) => html!("{} ms", format!("{:.2}", seconds * 1e3)),
    }
}

fn bars(tally: &Tally) -> Html {
    let tallest = tally.buckets.iter().copied().max().unwrap_or(0).max(1);
    let bar = |(at, &count): (usize, &u64)| {
        let height = 1 + (count * 19).div_ceil(tallest);
        let class = if count == 0 { "none" } else { "some" };
        let (x, y) = (at * 8, 20 - height);
        html!(r#"<rect class="{}" x="{}" y="{}" width="6" height="{}"/>"#, class, x, y, height)
    };
    let bars: Html = tally.buckets.iter().enumerate().map(bar).collect();
    html!(r#"<svg class="bars" width="144" height="20" aria-hidden="true">{}</svg>"#, bars)
}
