//! Commit across sites, signal handlers and replay, as clients meet them. Nothing crashes here.

/// Turns each `async fn name(kinds: Kinds)` named into one test for each pair listed.
macro_rules! on_sites {
    ($pairs:tt: $($name:ident),+ $(,)?) => {$(on_sites!(@ $name $pairs);)+};
    (@ $name:ident [$($pair:ident),+]) => {
        mod $name {$(
            #[tokio::test]
            async fn $pair() {
                super::$name(crate::commit::stage::$pair()).await;
            }
        )+}
    };
}

mod atomicity;
mod handlers;
mod plugins;
mod protocols;
mod replay;
mod savepoints;
mod stage;
mod thesis;
