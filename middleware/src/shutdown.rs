//! Stops a proxy so that nothing is left for recovery.
//!
//! Sessions end as they leave their transactions. Past the limit the rest are rolled back, except
//! that a commit which has been decided is completed.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tiergate_adapters::{SqlError, SqlState};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::alarm::Alarm;
use crate::proxy::Proxy;

/// How long sessions get to roll back, and then recovery to settle what they could not.
const GRACE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(20);

/// How far a shutdown has come.
#[derive(Default)]
pub struct Stage {
    draining: AtomicBool,
    ending: AtomicBool,
}

impl Stage {
    /// Whether a session must end now.
    pub fn ends(&self, in_transaction: bool) -> bool {
        if in_transaction { &self.ending } else { &self.draining }.load(Ordering::Acquire)
    }
}

pub fn farewell() -> SqlError {
    SqlError::new(SqlState::new(b"57P01"), "terminating connection due to administrator command")
        .with_detail("Tiergate is shutting down.")
}

/// Ends the `sessions`, at once if `hurry` comes. Fails if a commit is left in doubt.
pub async fn drain(
    proxy: &Proxy,
    mut sessions: JoinSet<()>,
    hurry: impl Future,
) -> anyhow::Result<()> {
    let limit = proxy.config.server.shutdown_timeout;
    tracing::info!("stopping: open transactions have {limit:?} to finish");
    proxy.stage.draining.store(true, Ordering::Release);
    proxy.registry.ring_all(Alarm::nudge);
    let mut all_ended = async || while sessions.join_next().await.is_some() {};
    tokio::select! {
        _ = timeout(limit, all_ended()) => {}
        _ = hurry => {}
    }
    proxy.stage.ending.store(true, Ordering::Release);
    proxy.registry.ring_all(|alarm| alarm.abort(farewell()));
    let _ = timeout(GRACE, all_ended()).await;
    let settled = async {
        while unsettled(proxy) > 0 {
            sleep(POLL).await;
        }
    };
    let _ = tokio::join!(timeout(GRACE, settled), timeout(GRACE, proxy.feeds.finish()));
    proxy.audit.flush().await;
    match unsettled(proxy) {
        0 => Ok(()),
        count => anyhow::bail!(
            "stopped with {count} in doubt, because a site did not answer. The next start settles them"
        ),
    }
}

/// How many commits have not reached all of their sites.
fn unsettled(proxy: &Proxy) -> usize {
    // A session that is still here may be waiting for a site in the middle of its commit.
    let committing = proxy.arbiter.with(|core, _| {
        let labels = core.config().labels.all_ids();
        labels.flat_map(|label| core.transactions(label)).filter(|it| it.mid_commit).count()
    });
    committing.max(proxy.recovery.in_doubt().len())
}
