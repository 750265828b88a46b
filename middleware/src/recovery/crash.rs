//! Crashes at a chosen step of a commit, for tests. A release build has none of this.

#[derive(Clone, Copy)]
pub enum Point {
    BeforePrepare,
    AfterFirstPrepare,
    BeforeDecision,
    AfterDecision,
    AfterFirstCommit,
    AfterCommit,
    /// Just after recovery has settled a transaction at one site.
    DuringRecovery,
}

#[cfg(not(debug_assertions))]
pub fn crash_point(_: Point) {}

/// Dies as by `kill -9`, if `TIERGATE_CRASH_AT` names this point. Stops as by `kill -STOP` the first
/// time that it passes the one that `TIERGATE_FREEZE_AT` names.
#[cfg(debug_assertions)]
#[expect(unsafe_code, reason = "the standard library cannot send a signal")]
pub fn crash_point(point: Point) {
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicBool, Ordering};

    static CHOSEN: LazyLock<Option<String>> =
        LazyLock::new(|| std::env::var("TIERGATE_CRASH_AT").ok());
    static FREEZING: LazyLock<Option<String>> =
        LazyLock::new(|| std::env::var("TIERGATE_FREEZE_AT").ok());
    static FROZE: AtomicBool = AtomicBool::new(false);
    let name = match point {
        Point::BeforePrepare => "before-prepare",
        Point::AfterFirstPrepare => "after-first-prepare",
        Point::BeforeDecision => "before-decision",
        Point::AfterDecision => "after-decision",
        Point::AfterFirstCommit => "after-first-commit",
        Point::AfterCommit => "after-commit",
        Point::DuringRecovery => "during-recovery",
    };
    let signal = if CHOSEN.as_deref() == Some(name) {
        libc::SIGKILL
    } else if FREEZING.as_deref() == Some(name) && !FROZE.swap(true, Ordering::Relaxed) {
        libc::SIGSTOP
    } else {
        return;
    };
    // SAFETY: `raise` takes no pointer, and neither signal runs a handler.
    unsafe { libc::raise(signal) };
}
