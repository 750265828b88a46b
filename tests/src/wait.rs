//! Waits that end.

use std::time::{Duration, Instant};

/// How long anything may take. It only turns a hang into a failure, so it is generous.
pub const DEADLINE: Duration = Duration::from_secs(60);

const PAUSE: Duration = Duration::from_millis(10);

/// Awaits `work`, or panics at the deadline, naming `what`.
pub async fn within<T>(what: &str, work: impl Future<Output = T>) -> T {
    let late = |_| panic!("timed out waiting for {what}");
    tokio::time::timeout(DEADLINE, work).await.unwrap_or_else(late)
}

/// Asks `holds` until it says yes.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    within(what, async {
        while !holds().await {
            tokio::time::sleep(PAUSE).await;
        }
    })
    .await;
}

/// Blocks until `ready` gives a value, or gives none at the deadline.
pub(crate) fn poll<T>(mut ready: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    while start.elapsed() < DEADLINE {
        if let Some(value) = ready() {
            return Some(value);
        }
        std::thread::sleep(PAUSE);
    }
    None
}
