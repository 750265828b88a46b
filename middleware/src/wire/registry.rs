//! The clients that are logged in, by the key that cancels their statements.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;
use tiergate_adapters::{SqlError, SqlState};

use crate::alarm::Alarm;

/// The process id and the secret of a BackendKeyData. Both are random: a counter would tell each
/// client how many others had connected.
pub type CancelKey = (i32, i32);

type Alarms = Arc<Mutex<HashMap<CancelKey, Arc<Alarm>>>>;

pub struct Registry {
    alarms: Alarms,
    limit: usize,
}

/// One client's place in the registry, until it is dropped.
pub struct Registration {
    pub key: CancelKey,
    pub alarm: Arc<Alarm>,
    alarms: Alarms,
}

impl Registry {
    pub fn new(limit: usize) -> Self {
        Self { alarms: Alarms::default(), limit }
    }

    pub fn register(&self) -> Result<Registration, SqlError> {
        let mut alarms = self.alarms.lock();
        if alarms.len() >= self.limit {
            return Err(SqlError::new(
                SqlState::TOO_MANY_CONNECTIONS,
                "sorry, too many clients already",
            )
            .with_hint("Close idle connections, or raise limits.clients."));
        }
        loop {
            let key = (rand::random_range(1..=i32::MAX), rand::random());
            if let Entry::Vacant(place) = alarms.entry(key) {
                let alarm = place.insert(Arc::default()).clone();
                return Ok(Registration { key, alarm, alarms: self.alarms.clone() });
            }
        }
    }

    pub fn cancel(&self, key: CancelKey) {
        if let Some(alarm) = self.alarms.lock().get(&key) {
            alarm.cancel();
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.alarms.lock().remove(&self.key);
    }
}
