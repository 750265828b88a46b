//! Has statements parsed and planned, against the catalogs that this session should see.

use std::sync::{Arc, Weak};

use tiergate_adapters::{SqlError, SqlState};
use tiergate_analyse::{Plan, Schema, Scope, Script, Statement};
use tiergate_config::SiteId;

use super::Session;
use super::links::internal;
use crate::link::CatalogView;
use crate::wire::Fault;

/// A text longer than this is analysed off the async workers, so that other clients do not wait.
const LONG_TEXT: usize = 32 << 10;

async fn aside<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, SqlError> + Send + 'static,
) -> Result<T, SqlError> {
    tokio::task::spawn_blocking(work).await.map_err(|_| internal("the analysis failed"))?
}

impl Session {
    pub(super) async fn read_script(&self, text: &str) -> Result<Script, SqlError> {
        if text.len() <= LONG_TEXT {
            return self.tier.analyser.parse(text);
        }
        let (tier, text) = (self.tier.clone(), text.to_owned());
        aside(move || tier.analyser.parse(&text)).await
    }

    /// Finds what a statement touches and where, and checks that the session may.
    pub(super) async fn plan(&mut self, statement: &Statement) -> Result<Arc<Plan>, Fault> {
        let generation = self.proxy.sites.generation();
        let outcome = self.plan_once(statement).await;
        let sites = &self.proxy.sites;
        // The catalogs may be up to a poll behind, or further for a site that has been away.
        let again = match &outcome {
            Ok(plan) if sites.is_stale(plan.site) => {
                Box::pin(sites.refresh(plan.site)).await?;
                true
            }
            Err(Fault::Error(error)) if names_something_unknown(error) => {
                Box::pin(sites.recheck(generation)).await
            }
            _ => false,
        };
        if again { Box::pin(self.plan_once(statement)).await } else { outcome }
    }

    async fn plan_once(&mut self, statement: &Statement) -> Result<Arc<Plan>, Fault> {
        let scope = self.scope().await?;
        self.plan_in(statement, scope).await
    }

    pub(super) async fn plan_in(
        &self,
        statement: &Statement,
        scope: Arc<Scope>,
    ) -> Result<Arc<Plan>, Fault> {
        if statement.range.len() <= LONG_TEXT {
            return Ok(self.tier.analyser.plan(statement, &scope)?);
        }
        let (tier, statement) = (self.tier.clone(), statement.clone());
        Ok(aside(move || tier.analyser.plan(&statement, &scope)).await?)
    }

    pub(super) async fn scope(&mut self) -> Result<Arc<Scope>, Fault> {
        let generation = self.proxy.sites.generation();
        match &self.scope {
            Some((scope, at)) if *at == generation => Ok(scope.clone()),
            _ => Box::pin(self.build_scope(generation)).await,
        }
    }

    async fn build_scope(&mut self, generation: u64) -> Result<Arc<Scope>, Fault> {
        let mut schemas = Vec::new();
        for site in self.proxy.config.site_ids() {
            schemas.push(match self.catalog_view(site) {
                CatalogView::Shared => self.proxy.sites.schema(site),
                CatalogView::Private(schema, at) if at == generation => Some(schema),
                _ => Some(self.read_own_catalog(site, generation).await?),
            });
        }
        // Only now, since the session may have taken up a reload while it read a catalog.
        let (config, label, profile) = (self.proxy.config.clone(), self.tier.label, &self.profile);
        let path = self.settings.in_force.get("search_path");
        let scope = Arc::new(Scope::new(
            config,
            label,
            profile.standing.roles(),
            profile.home,
            path,
            schemas,
        ));
        self.scope = Some((scope.clone(), generation));
        Ok(scope)
    }

    fn catalog_view(&mut self, site: SiteId) -> CatalogView {
        self.held(site).map_or(CatalogView::Shared, |link| link.catalog.clone())
    }

    /// Reads the catalog through the session's own link, which alone can see its uncommitted DDL
    /// and its temporary tables.
    async fn read_own_catalog(
        &mut self,
        site: SiteId,
        generation: u64,
    ) -> Result<Arc<Schema>, Fault> {
        self.settle().await?;
        let adapter = self.proxy.sites.adapter(site);
        self.link(site, false).await?.call_script(adapter.catalog_query());
        let answer = self.settle_and(|link| link.row.pop().flatten()).await?;
        let schema = Arc::new(Schema::new(adapter.decode_catalog(&answer.unwrap_or_default())?));
        if let Some(link) = self.held(site) {
            link.catalog = CatalogView::Private(schema.clone(), generation);
        }
        Ok(schema)
    }

    /// Identifies the catalog that statements for `site` are planned against.
    pub(super) fn schema_of(&mut self, site: SiteId) -> Weak<Schema> {
        match self.catalog_view(site) {
            CatalogView::Shared => {
                self.proxy.sites.schema(site).as_ref().map_or(Weak::new(), Arc::downgrade)
            }
            CatalogView::Private(schema, _) => Arc::downgrade(&schema),
            CatalogView::Outdated => Weak::new(),
        }
    }
}

fn names_something_unknown(error: &SqlError) -> bool {
    [SqlState::UNDEFINED_TABLE, SqlState::UNDEFINED_FUNCTION, SqlState::CONNECTION_FAILURE]
        .contains(&error.state)
}
