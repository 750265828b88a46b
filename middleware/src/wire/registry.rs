//! The clients that are logged in, by the key that cancels their statements.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::alarm::Alarm;

/// The process id and the secret of a BackendKeyData. Both are random: a counter would tell each
/// client how many others had connected.
pub type CancelKey = (i32, i32);

type Alarms = Arc<Mutex<HashMap<CancelKey, Arc<Alarm>>>>;

#[derive(Default)]
pub struct Registry {
    alarms: Alarms,
}

/// One client's place in the registry, until it is dropped.
pub struct Registration {
    pub key: CancelKey,
    pub alarm: Arc<Alarm>,
    alarms: Alarms,
}

impl Registry {
    pub fn register(&self) -> Registration {
        let mut alarms = self.alarms.lock();
        loop {
            let key = (rand::random_range(1..=i32::MAX), rand::random());
            if let Entry::Vacant(place) = alarms.entry(key) {
                let alarm = place.insert(Arc::default()).clone();
                return Registration { key, alarm, alarms: self.alarms.clone() };
            }
        }
    }

    pub fn ring_all(&self, ring: impl Fn(&Alarm)) {
        self.alarms.lock().values().for_each(|alarm| ring(alarm));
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
