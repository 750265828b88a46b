//! Locks, watches and queues, as clients meet them.
//!
//! No test here reads a clock. That a client waits is read from the admin views. That it does not
//! is shown by its answer, which comes while the other transaction is still open.

/// Turns each `async fn name(layout: Layout)` named into one test for each layout.
macro_rules! on_every_layout {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use crate::locking::stage::Layout;

            #[tokio::test]
            async fn postgres() {
                super::$name(Layout::One(tiergate_tests::Kind::Postgres)).await;
            }

            #[tokio::test]
            async fn sqlite() {
                super::$name(Layout::One(tiergate_tests::Kind::Sqlite)).await;
            }

            #[tokio::test]
            async fn across() {
                super::$name(Layout::Across).await;
            }
        }
    )+};
}

mod anomalies;
mod deadlocks;
mod keys;
mod levels;
pub mod stage;
mod views;
mod waiting;
