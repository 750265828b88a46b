//! The shipped schedulers, for linking in, so that an installed binary needs no other file.
//!
//! Each is compiled here from the source of its own crate. Depending on those crates would not
//! do, since all of them export the same entry point.

#[path = "../../fifo/src/scheduler.rs"]
mod fifo;
#[path = "../../priority/src/scheduler.rs"]
mod priority;
#[path = "../../role-order/src/scheduler.rs"]
mod role_order;
#[cfg(test)]
mod tests;
#[path = "../../timestamp/src/scheduler.rs"]
mod timestamp;

use tiergate_sdk::host::Plugin;

pub const ALL: [Plugin; 4] = [
    Plugin::of::<role_order::RoleOrder>(),
    Plugin::of::<priority::Priority>(),
    Plugin::of::<timestamp::Timestamp>(),
    Plugin::of::<fifo::Fifo>(),
];

pub fn named(name: &str) -> Option<Plugin> {
    ALL.into_iter().find(|plugin| plugin.name() == name)
}
