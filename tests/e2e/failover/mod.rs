//! Several proxies: the lease, the log in a database, a standby, and proxies that serve together.

mod lease;
mod log;
mod rig;
mod shared;
mod standby;
