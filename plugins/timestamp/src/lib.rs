//! The `timestamp` scheduler, as a shared library.
#![forbid(unsafe_code)]

mod scheduler;

tiergate_sdk::export!(scheduler = scheduler::Timestamp);
