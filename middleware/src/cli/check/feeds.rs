//! Whether the feeds' site can publish what the configuration asks of it.

use tiergate_adapters::catalog::Catalog;
use tiergate_config::{Config, Problem, SiteConfig};

use crate::feeds::tables;

pub async fn obstacles(config: &Config, site: &SiteConfig, catalog: &Catalog) -> Vec<Problem> {
    let feeds = config.feeds.as_ref().filter(|feeds| config.site(feeds.site).name == site.name);
    let Some(feeds) = feeds.filter(|feeds| feeds.publish.is_some()) else { return Vec::new() };
    let mut problems = Vec::new();
    let tables = tables::selected(config, catalog).unwrap_or_else(|why| {
        problems.push(Problem::at(&["feeds", "publish", "tables"], why));
        Vec::new()
    });
    let ask = async {
        match crate::sites::open(site)?.feeds() {
            Some(adapter) => adapter.obstacles(&tables, !feeds.subscribe.is_empty()).await,
            None => Ok(Vec::new()),
        }
    };
    for why in ask.await.unwrap_or_else(|error| vec![error.message.clone()]) {
        let cause = format!("site {:?} cannot publish: {why}", site.name);
        problems.push(Problem::at(&["feeds", "publish"], cause));
    }
    problems
}
