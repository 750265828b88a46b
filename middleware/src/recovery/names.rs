//! The names under which transactions are prepared.

/// Starts every name, whichever log it belongs to.
pub const PREFIX: &str = "tiergate_";

/// The top bits of the identity of every log that is in a database.
const IN_DATABASE: u64 = 0xdb_0000;
const RANDOM_BITS: u32 = 40;

pub fn new_database_identity() -> u64 {
    IN_DATABASE << RANDOM_BITS | rand::random_range(0..1 << RANDOM_BITS)
}

pub fn is_database_identity(identity: u64) -> bool {
    identity >> RANDOM_BITS == IN_DATABASE
}

/// Identifies a transaction among those of every proxy, across restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GlobalId {
    /// Chosen at random when a log is created.
    pub identity: u64,
    /// Rises each time that the log is opened.
    pub epoch: u64,
    pub serial: u64,
}

impl GlobalId {
    /// The name to prepare under at one backend: letters, digits and underscores only.
    pub fn name_at(self, backend: i32) -> String {
        let Self { identity, epoch, serial } = self;
        format!("{PREFIX}{identity:016x}_{epoch}_{serial}_{}", backend.unsigned_abs())
    }

    /// The inverse of [`GlobalId::name_at`].
    pub fn parse(name: &str) -> Option<Self> {
        let mut fields = name.strip_prefix(PREFIX)?.split('_');
        let identity = u64::from_str_radix(fields.next()?, 16).ok()?;
        let (epoch, serial) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
        let id = Self { identity, epoch, serial };
        (id.name_at(fields.next()?.parse().ok()?) == name).then_some(id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_exact_name_is_parsed() {
        let id = GlobalId { identity: 0xab, epoch: 2, serial: 3 };
        assert_eq!(id.name_at(45), "tiergate_00000000000000ab_2_3_45");
        assert_eq!(GlobalId::parse(&id.name_at(45)), Some(id));
        for name in ["tiergate_ab_2_3_45", "tiergate_00000000000000ab_2_3_45_6", "tiergate_", "x"] {
            assert_eq!(GlobalId::parse(name), None, "{name}");
        }
    }
}
