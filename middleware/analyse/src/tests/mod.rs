//! Transcripts: each line is a statement, `=>`, and what the analyser makes of it.
//!
//! A plan reads as its site, then each access as `kind:table` with `#n` if it pins n keys and
//! `+label` for each other label that it reads, then its flags.
//! An error reads as its SQLSTATE, and the transcript gives a part of its text.

mod built_ins;
mod exceptions;
mod guard;
mod keys;
mod parsing;
mod sites;

use std::path::Path;
use std::sync::Arc;

use tiergate_adapters::SqlError;
use tiergate_adapters::frame::frontend::Arguments;
use tiergate_config::Config;

use crate::names::shown;
use crate::{Analyser, LockWait, Plan, Schema, Scope, Statement};

struct Session {
    analyser: Analyser,
    config: Arc<Config>,
    schemas: Vec<Option<Arc<Schema>>>,
    label: &'static str,
    role: &'static str,
    home: &'static str,
    path: Option<&'static str>,
}

impl Session {
    /// The owner of everything, at home at the mixed site.
    fn at(label: &'static str) -> Self {
        let config = Config::from_toml(sites::CONFIG, Path::new("tiergate.toml")).unwrap();
        let schemas = config
            .sites
            .iter()
            .map(|site| Some(Arc::new(Schema::new(sites::catalog(&site.name)))))
            .collect();
        Self {
            analyser: Analyser::new(1000),
            config: Arc::new(config),
            schemas,
            label,
            role: "owner",
            home: "clinic",
            path: None,
        }
    }

    fn without(mut self, site: &str) -> Self {
        self.schemas[self.config.site_named(site).unwrap().index()] = None;
        self
    }

    fn scope(&self) -> Scope {
        let config = &self.config;
        let (label, home) =
            (config.labels.find(self.label).unwrap(), config.site_named(self.home).unwrap());
        let roles = [config.role_named(self.role).unwrap()];
        Scope::new(Arc::clone(config), label, &roles, home, self.path, self.schemas.clone())
    }

    fn plan(&self, text: &str) -> Result<(Statement, Arc<Plan>), SqlError> {
        let statement = self.analyser.parse(text)?.remove(0);
        let plan = self.analyser.plan(&statement, &self.scope())?;
        Ok((statement, plan))
    }

    fn describe(&self, text: &str) -> String {
        let (statement, plan) = match self.plan(text) {
            Ok(planned) => planned,
            Err(error) => {
                let (detail, hint) = (error.detail.as_deref(), error.hint.as_deref());
                assert!(hint.is_some() || error.state.as_str() != "42501", "no hint: {error}");
                return format!(
                    "{:?} {} {} {}",
                    error.state,
                    error.message,
                    detail.unwrap_or(""),
                    hint.unwrap_or("")
                );
            }
        };
        let mut words = vec![self.config.site(plan.site).name.clone()];
        for access in &plan.accesses {
            let keys = access.keys(&statement, text, &[], &Arguments::NONE);
            let keys = keys.map_or(String::new(), |keys| format!("#{}", keys.len()));
            let below = access.also_reads.iter().map(|&label| self.config.labels.name(label));
            let below: String = below.flat_map(|name| ["+", name]).collect();
            let table = shown(&access.table);
            words.push(format!("{:?}:{table}{keys}{below}", access.kind).to_lowercase());
        }
        let flags = [
            (plan.whole_site, "whole"),
            (plan.calls_function && !plan.whole_site, "calls"),
            (plan.changes_catalog, "ddl"),
            (plan.outside_transaction, "outside"),
            (plan.copy_in, "copy"),
            (!plan.takes_snapshot, "no-snapshot"),
            (plan.reads_settings, "settings"),
            (plan.conceals, "conceals"),
            (plan.lock_wait == LockWait::NoWait, "nowait"),
            (plan.lock_wait == LockWait::Skip, "skip"),
        ];
        words.extend(flags.iter().filter(|flag| flag.0).map(|flag| flag.1.to_owned()));
        words.extend(plan.sets.iter().map(|set| format!("sets:{}:{}", set.name, set.local)));
        words.join(" ")
    }

    #[track_caller]
    fn run(&self, transcript: &str) {
        let mut wrong = Vec::new();
        for line in transcript.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (text, expected) = line.rsplit_once(" => ").unwrap();
            let found = self.describe(text.trim());
            let (state, part) = expected.split_once(' ').unwrap_or((expected, ""));
            let is_error = state.starts_with(|c: char| c.is_ascii_digit());
            if !(found == expected
                || (is_error && found.starts_with(state) && found.contains(part)))
            {
                wrong.push(format!("{line}\n   but: {found}"));
            }
        }
        assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
    }
}
