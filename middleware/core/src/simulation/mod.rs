//! Runs the production [`Core`](crate::schedule::Core) and
//! [`Coordinator`](crate::commit::Coordinator) against modelled sessions and sites.
//!
//! A [`Workload`] is a list of scripts, written by hand or drawn from a seed. [`World::run`] plays
//! them on a simulated clock, doing what a session would: it asks the core before each statement,
//! runs the statement on a model of the stored data, and commits as it is told. The model knows
//! nothing of the core's locks, so what a read sees is what a real site would have shown it.
//! The run leaves a [`Record`], which the functions in [`check`] judge.
//!
//! It leaves out SQL, rights, and the format of the decision log.

pub mod check;
mod commit;
mod driver;
mod failure;
mod generate;
mod record;
mod replay;
mod session;
mod store;
#[cfg(test)]
mod tests;
mod trial;
mod workload;
mod world;

pub use failure::Fault;
pub use generate::Mix;
pub use record::{Attempt, Change, Ending, Entry, Record, What};
pub use replay::Handler;
pub use trial::{RoleWaits, Trial};
pub use workload::{Access, Kind, Pace, Script, Workload};
pub use world::{Label, Relation, Role, Site, World};
