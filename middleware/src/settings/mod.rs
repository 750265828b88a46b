//! A session's settings: which may be set (`names`), their values (`values`), and what those
//! mean to the proxy (`profile`).

mod names;
mod profile;
mod values;

pub use names::{Kind, REPORTED, canonical_name, kind};
pub use profile::{Profile, boolean, check_own, check_unshared, exceeds, read_isolation};
pub use values::Values;

/// The values at one moment of a transaction.
#[derive(Clone, Default)]
pub struct State {
    /// What will remain if the transaction commits.
    pub session: Values,
    /// Those, under any SET LOCAL.
    pub in_force: Values,
}

impl State {
    pub fn of(values: &Values) -> Self {
        Self { session: values.clone(), in_force: values.clone() }
    }
}
