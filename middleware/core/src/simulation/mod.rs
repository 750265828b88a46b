//! Runs the production [`Core`](crate::schedule::Core) against modelled sessions and sites.
//!
//! A [`Workload`] is a list of scripts, written by hand or drawn from a seed. [`World::run`] plays
//! them on a simulated clock, doing what a session would: it asks the core before each statement,
//! runs the statement on a model of the stored data, and commits site by site. The model knows
//! nothing of the core's locks, so what a read sees is what a real site would have shown it.
//! The run leaves a [`Record`], which the functions in [`check`] judge.
//!
//! It leaves out SQL, rights and failures of the proxy or a site.

pub mod check;
mod commit;
mod driver;
mod generate;
mod record;
mod session;
mod store;
#[cfg(test)]
mod tests;
mod trial;
mod workload;
mod world;

pub use commit::Protocol;
pub use generate::Mix;
pub use record::{Attempt, Change, Ending, Entry, Record, What};
pub use trial::{RoleWaits, Trial};
pub use workload::{Access, Kind, Pace, Script, Workload};
pub use world::{Label, Relation, Role, Site, World};
