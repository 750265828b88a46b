//! Tiergate's decisions about concurrency: who may run, who must wait, and who must give up.
//!
//! Nothing here holds a socket, a clock or a file. Requests and the time go in, and decisions come
//! out, so a seeded simulation runs the very code that the proxy does.

pub mod commit;
pub mod schedule;
pub mod significance;
pub mod simulation;
