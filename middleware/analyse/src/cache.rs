//! A least-recently-used cache, bounded in bytes and shared by threads.

use std::borrow::Borrow;
use std::hash::Hash;

use foldhash::fast::RandomState;
use hashlink::LinkedHashMap;
use parking_lot::Mutex;

/// What an entry costs besides its key and value.
const ENTRY_BYTES: usize = 128;

pub struct Cache<K, V> {
    capacity_bytes: usize,
    inner: Mutex<Inner<K, V>>,
}

struct Inner<K, V> {
    /// Each value with its size, least recently used first.
    entries: LinkedHashMap<K, (V, usize), RandomState>,
    bytes: usize,
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub fn new(capacity_bytes: usize) -> Self {
        let inner = Inner { entries: LinkedHashMap::default(), bytes: 0 };
        Self { capacity_bytes, inner: Mutex::new(inner) }
    }

    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.inner.lock().entries.to_back(key).map(|(value, _)| value.clone())
    }

    pub fn insert(&self, key: K, value: V, bytes: usize) {
        let bytes = bytes + ENTRY_BYTES;
        let inner = &mut *self.inner.lock();
        inner.bytes += bytes;
        if let Some((_, replaced)) = inner.entries.insert(key, (value, bytes)) {
            inner.bytes -= replaced;
        }
        while inner.bytes > self.capacity_bytes
            && let Some((_, (_, evicted))) = inner.entries.pop_front()
        {
            inner.bytes -= evicted;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_entry_makes_room() {
        let cache = Cache::new(2 * (ENTRY_BYTES + 10));
        cache.insert(1, 'a', 10);
        cache.insert(2, 'b', 10);
        cache.insert(2, 'b', 10);
        assert_eq!(cache.get(&1), Some('a'));
        cache.insert(3, 'c', 10);
        assert_eq!([1, 2, 3].map(|key| cache.get(&key)), [Some('a'), None, Some('c')]);
    }
}
