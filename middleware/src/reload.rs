//! Puts the configuration's file in force again, under running sessions.
//!
//! All that can fail comes first. The change itself is one step in the lock manager, and each
//! session takes it up before its next statement.

use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use tiergate_core::schedule::{Core, Obstacle};
use tokio::time::{Instant, sleep};

use crate::alarm::Alarm;

use crate::proxy::{Live, Proxy, schedulers};
use crate::session::table_name;

/// The longest wait for commits that use a table whose label changes.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(2);

/// Reloads, and reports how that went.
pub async fn reload(live: Live) {
    let Some(proxy) = live.get() else { return };
    match attempt(&proxy, &live).await {
        Ok(next) => {
            next.config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            proxy.audit.reloaded(Ok(&next.config));
            tracing::info!("reloaded {}", next.config.path.display());
        }
        Err(error) => {
            let why = format!("{error:#}");
            proxy.audit.reloaded(Err(&why));
            tracing::error!("the reload was refused, and nothing has changed:\n{why}");
        }
    }
}

async fn attempt(proxy: &Arc<Proxy>, live: &Live) -> anyhow::Result<Arc<Proxy>> {
    let earlier = proxy.clone();
    let prepare = move || {
        let next = earlier.successor(earlier.config.reload()?)?;
        anyhow::Ok((schedulers(&next.config)?, next))
    };
    let (schedulers, next) = tokio::task::spawn_blocking(prepare).await??;
    let (mut schedulers, deadline) = (Some(schedulers), Instant::now() + PATIENCE);
    loop {
        let switch = |core: &mut Core, now| {
            core.clear_for(&next.config, now)?;
            let Some(schedulers) = schedulers.take() else { return Ok(()) };
            proxy.pools.reconfigure(&next.config);
            proxy.seats.reconfigure(&next.config);
            core.reconfigure(next.config.clone(), next.significance.clone(), schedulers, now);
            live.set(Some(next.clone()));
            proxy.yield_to(&next);
            Ok(())
        };
        match proxy.arbiter.with(switch) {
            Ok(()) => break,
            Err(Obstacle::Committing(_)) if Instant::now() < deadline => sleep(RETRY).await,
            Err(Obstacle::Committing(table) | Obstacle::InDoubt(table)) => bail!(
                "table {:?} at site {:?} cannot change its label while a commit to it is unfinished. \
                 Reload again once SHOW tiergate.in_doubt is empty",
                table_name(&table.name),
                proxy.config.site(table.site).name
            ),
        }
    }
    proxy.registry.ring_all(Alarm::nudge);
    Ok(next)
}
