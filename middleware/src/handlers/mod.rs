//! Signal handlers: from the configuration, written in place, or in a plugin.
//!
//! A handler only chooses. The session carries the choice out, with its own authority.

use std::collections::HashMap;
use std::sync::Arc;

use tiergate_adapters::{SqlError, SqlState};
use tiergate_config::{Action, Config, HandlerConfig, HandlerSource, Rule, SiteId, nearest};
use tiergate_sdk as sdk;

/// The most bytes of a handler written in place.
const LARGEST_IN_PLACE: usize = 64 << 10;

pub struct Handlers {
    config: Arc<Config>,
    /// The one that always rolls back has the empty name.
    named: HashMap<String, Arc<Handler>>,
    default: Arc<Handler>,
}

pub struct Handler {
    name: String,
    max_rounds: Option<u32>,
    chooser: Chooser,
}

enum Chooser {
    Rules(Vec<Rule>),
    Plugin(sdk::host::HandlerInstance, Arc<Config>),
}

pub struct Situation<'a> {
    pub user: &'a str,
    pub label: &'a str,
    pub site: SiteId,
    /// The covering savepoint.
    pub savepoint: &'a str,
    /// All that exist, oldest first, from `start`.
    pub savepoints: &'a [&'a str],
    /// The signalled tables.
    pub tables: &'a [String],
    pub round: u32,
    /// Of this site, so far.
    pub rollbacks: u32,
}

pub struct Choice {
    pub action: Action,
    /// `None` is the covering savepoint.
    pub to: Option<String>,
    pub run: Vec<String>,
}

impl Handlers {
    /// Loads every library, and tries its options at once.
    pub fn load(config: &Arc<Config>) -> Result<Self, String> {
        let built_in = Arc::new(Handler {
            name: String::new(),
            max_rounds: None,
            chooser: Chooser::Rules(Vec::new()),
        });
        let mut named = HashMap::from([(String::new(), built_in.clone())]);
        for (name, handler) in &config.handlers {
            let handler = Handler::new(name, handler.clone(), config);
            named.insert(
                name.clone(),
                handler.map_err(|why| format!("the handler {name:?} cannot start: {why}"))?,
            );
        }
        let default = config.transactions.handler.as_ref().and_then(|name| named.get(name));
        Ok(Self { config: config.clone(), default: default.cloned().unwrap_or(built_in), named })
    }

    /// `transactions.handler`, or the built-in one that always rolls back.
    pub fn default_handler(&self) -> Arc<Handler> {
        self.default.clone()
    }

    /// A value of `tiergate.handler`: a name, or JSON.
    pub fn resolve(&self, value: &str) -> Result<Arc<Handler>, SqlError> {
        let found = match value.trim() {
            json if json.starts_with('{') => self.in_place(json),
            name => self.named.get(name).cloned().ok_or_else(|| {
                let near =
                    nearest(name, self.config.handlers.iter().map(|(known, _)| known.as_str()));
                let near =
                    near.map(|near| format!("; the nearest is {near:?}")).unwrap_or_default();
                format!("there is no handler {:?}{near}", name.chars().take(64).collect::<String>())
            }),
        };
        found.map_err(|cause| {
            let message = format!("invalid value for parameter \"tiergate.handler\": {cause}");
            SqlError::new(SqlState::INVALID_PARAMETER_VALUE, message).with_hint(
                r#"Give a handler's name, or JSON such as {"rules": [{"action": "abort"}]}."#,
            )
        })
    }

    fn in_place(&self, json: &str) -> Result<Arc<Handler>, String> {
        if json.len() > LARGEST_IN_PLACE {
            return Err(format!("it is larger than {}kB", LARGEST_IN_PLACE >> 10));
        }
        // The parser bounds the depth.
        let written: serde_json::Value =
            serde_json::from_str(json).map_err(|error| format!("it is not JSON: {error}"))?;
        Handler::new(json, HandlerConfig::in_place(written, &self.config)?, &self.config)
    }
}

impl Handler {
    fn new(name: &str, handler: HandlerConfig, config: &Arc<Config>) -> Result<Arc<Self>, String> {
        let chooser = match handler.source {
            HandlerSource::Rules(rules) => Chooser::Rules(rules),
            HandlerSource::Library { path, options } => {
                Chooser::Plugin(crate::plugins::load(&path)?.handler(&options)?, config.clone())
            }
        };
        Ok(Arc::new(Self { name: name.to_owned(), max_rounds: handler.max_rounds, chooser }))
    }

    /// As `SHOW tiergate.handler` gives it.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn max_rounds(&self) -> Option<u32> {
        self.max_rounds
    }

    pub fn choose(&self, situation: &Situation<'_>) -> Result<Choice, String> {
        let mut choice = match &self.chooser {
            Chooser::Rules(rules) => {
                match rules.iter().find(|rule| {
                    rule.fits(situation.site, situation.savepoint, situation.rollbacks)
                }) {
                    Some(rule) => {
                        Choice { action: rule.action, to: rule.to.clone(), run: rule.run.clone() }
                    }
                    None => Choice { action: Action::Rollback, to: None, run: Vec::new() },
                }
            }
            Chooser::Plugin(plugin, config) => consult(plugin, config, situation)?,
        };
        // A later savepoint may have the same name, and would fall short of the read.
        choice.to.take_if(|to| to == situation.savepoint);
        Ok(choice)
    }
}

fn consult(
    plugin: &sdk::host::HandlerInstance,
    config: &Config,
    situation: &Situation<'_>,
) -> Result<Choice, String> {
    let &Situation { user, label, site, savepoint, savepoints, tables, round, rollbacks } =
        situation;
    let site = &config.site(site).name;
    let tables = &tables.iter().map(String::as_str).collect::<Vec<_>>();
    let facts =
        sdk::Situation { user, label, site, savepoint, savepoints, tables, round, rollbacks };
    let sdk::Choice { action, to, run } = plugin.choose(&facts)?;
    let action = match action {
        sdk::Action::Rollback => Action::Rollback,
        sdk::Action::Abort => Action::Abort,
        sdk::Action::Ignore => Action::Ignore,
        sdk::Action::Continue => Action::Continue,
    };
    action.check(to.as_deref(), &run)?;
    Ok(Choice { action, to, run })
}
