//! Atomic commit by EP, SEP or ASEP, as state machines.
//!
//! A transaction has one [`Participant`] at each site that it touches. The [`Coordinator`] says
//! what to do next, and is told what happened. Whoever drives it does the I/O.
//!
//! 1. **Votes.** If several sites wrote, each of them prepares. Under ASEP a low reader waits,
//!    since a prepared transaction cannot return to a savepoint.
//! 2. **Rounds.** EP has none, and SEP one, in which any signal aborts. Under ASEP a signalled
//!    site runs its handler, and rounds repeat until one is clean. The late sites then prepare.
//! 3. **Decision.** The lock manager signals the watchers. With several writers the decision is
//!    then logged, and only a logged decision commits: recovery aborts whatever has none.
//! 4. **Completion.** Every site is told. Locks are kept until it has committed.

mod coordinator;
mod participant;

pub use coordinator::{Coordinator, Reason, Report, Step};
pub use participant::{Participant, State};
