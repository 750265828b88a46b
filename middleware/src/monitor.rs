//! Finds the waits inside a site that the proxy's own locks did not foresee, so that deadlocks
//! through them are broken, and so that no lower session is left waiting for a higher one.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tiergate_config::SiteId;
use tiergate_core::schedule::SiteWait;

use crate::link::Sighting;
use crate::proxy::Proxy;

/// A request that is still unanswered after this long has the site asked what it waits for.
const SLOW: Duration = Duration::from_millis(100);

/// What each of a site's connections in use is doing, by its backend.
fn survey(proxy: &Proxy, site: SiteId) -> HashMap<i32, Sighting> {
    proxy.pools.all().iter().flat_map(|pools| pools[site.index()].sightings()).collect()
}

/// Watches one site, for ever.
pub async fn watch(proxy: Arc<Proxy>, site: SiteId) {
    let adapter = proxy.sites.adapter(site);
    let mut earlier = HashMap::new();
    loop {
        tokio::time::sleep(SLOW).await;
        let before = survey(&proxy, site);
        let slow = before
            .iter()
            .any(|(backend, seen)| seen.is_busy() && earlier.get(backend) == Some(seen));
        if slow && let Ok(blocked) = adapter.lock_waits().await {
            // A connection that has moved on meanwhile says nothing about the present.
            let after = survey(&proxy, site);
            let waits = blocked.into_iter().filter_map(|(waiter, blocker)| {
                let waiter =
                    before.get(&waiter).filter(|&seen| after.get(&waiter) == Some(seen))?;
                let owner = before.get(&blocker)?.owner;
                let blocker = after.get(&blocker).filter(|seen| seen.owner == owner)?;
                Some(SiteWait { site, waiter: waiter.owner, blocker: blocker.owner })
            });
            let waits: Vec<_> = waits.collect();
            proxy.arbiter.with(|core, now| core.report_site_waits(&waits, now));
        }
        earlier = before;
    }
}
