//! The `[handlers]` section, and handlers that a client writes in place with the same keys.
//! A plugin itself checks its options.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer};

use crate::problem::{Report, unknown};
use crate::reader::{Item, Section};
use crate::settings::{path, rounds};
use crate::source::Tree;
use crate::{Action, Config, SiteConfig, SiteId};

/// The savepoint that every subtransaction begins with.
const START: &str = "start";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HandlerConfig {
    /// In place of `transactions.max_rounds`.
    pub max_rounds: Option<u32>,
    pub source: HandlerSource,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HandlerSource {
    /// The first that fits is used.
    Rules(Vec<Rule>),
    Library {
        path: PathBuf,
        options: Vec<(String, String)>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub site: Option<SiteId>,
    /// The covering savepoint.
    pub savepoint: Option<String>,
    /// The rule fits while the site has been rolled back fewer times than this.
    pub max_rollbacks: Option<u32>,
    pub action: Action,
    pub to: Option<String>,
    pub run: Vec<String>,
}

pub(crate) fn read(
    section: Section,
    sites: &[SiteConfig],
    folder: &Path,
) -> Vec<(String, HandlerConfig)> {
    let handlers = section.entries().into_iter().map(|(name, item)| {
        if name.is_empty() || name.trim() != name || name.starts_with('{') {
            item.place.error(
                "a handler's name cannot be empty, start with {, or have a space at either end",
            );
        }
        (name, HandlerConfig::read(item.section(), sites, Some(folder)))
    });
    handlers.collect()
}

impl HandlerConfig {
    /// Reads a handler that a client wrote. The error is its first fault.
    pub fn in_place<'de>(written: impl Deserializer<'de>, config: &Config) -> Result<Self, String> {
        let tree = Tree::deserialize(written).map_err(|error| error.to_string())?;
        let report = Report::default();
        let handler = Self::read(Section::root(tree, &report), &config.sites, None);
        match report.conclude(&config.path) {
            Ok(_) => Ok(handler),
            Err(errors) => Err(errors.iter().take(1).map(ToString::to_string).collect()),
        }
    }

    /// Only a handler in a file, which has a `folder`, may name a library.
    fn read(mut section: Section, sites: &[SiteConfig], folder: Option<&Path>) -> Self {
        let max_rounds = section.take("max_rounds").as_ref().and_then(rounds);
        let rules = section.take("rules");
        let source = match section.take("library") {
            Some(library) => {
                let path = library.parse(|text| match (folder, &rules) {
                    (None, _) => Err("only the configuration may load a library; give the name of a handler there".into()),
                    (_, Some(_)) => Err("give `rules` or `library`, not both".into()),
                    (Some(folder), None) => path(text, folder),
                });
                let options = section.section("options").spellings();
                HandlerSource::Library { path: path.unwrap_or_default(), options }
            }
            None => {
                let rules = rules.map(Item::list).unwrap_or_default().into_iter();
                HandlerSource::Rules(rules.map(|rule| Rule::read(rule.section(), sites)).collect())
            }
        };
        section.finish();
        Self { max_rounds, source }
    }
}

impl Rule {
    pub fn fits(&self, site: SiteId, savepoint: &str, rollbacks: u32) -> bool {
        self.site.is_none_or(|wanted| wanted == site)
            && self.savepoint.as_ref().is_none_or(|wanted| wanted == savepoint)
            && self.max_rollbacks.is_none_or(|most| rollbacks < most)
    }

    fn read(mut section: Section, sites: &[SiteConfig]) -> Self {
        let site = |name: &str| {
            let names = sites.iter().map(|site| site.name.as_str());
            let found = names.clone().position(|known| known == name);
            found.map(SiteId::from_index).ok_or_else(|| unknown("site", name, names))
        };
        let savepoint = |name: &str| match name {
            "" => Err("a savepoint's name cannot be empty".to_owned()),
            name => Ok(name.to_owned()),
        };
        let rule = Self {
            site: section.take("site").and_then(|item| item.parse(site)),
            savepoint: section.take("savepoint").and_then(|item| item.parse(savepoint)),
            max_rollbacks: section
                .take("max_rollbacks")
                .and_then(|item| Some(item.count(0..=1000)? as u32)),
            action: section.get_or("action", Action::Rollback, |item| item.parse(Action::parse)),
            to: section.take("to").and_then(|item| item.parse(savepoint)),
            run: section.take("run").map(|item| item.texts()).unwrap_or_default(),
        };
        match (rule.action.check(rule.to.as_deref(), &rule.run), rule.trade()) {
            (Err(cause), _) => section.place.error(cause),
            (Ok(()), Some(trade)) => section.place.warn(format!(
                "the handler is not well-formed, since this rule {trade}; a commit that uses it may not be serializable"
            )),
            (Ok(()), None) => {}
        }
        section.finish();
        rule
    }

    /// How it gives up serializability, if it may.
    fn trade(&self) -> Option<&'static str> {
        let reaches_the_read =
            self.to.as_ref().is_none_or(|to| to == START) || self.to == self.savepoint;
        match self.action {
            Action::Ignore | Action::Continue => Some("accepts a stale read"),
            _ if !self.run.is_empty() => Some("runs statements of its own"),
            _ if !reaches_the_read => Some("may roll back to a savepoint after the read"),
            _ => None,
        }
    }
}
