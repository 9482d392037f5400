//! A bounded cache of what was learnt within the last second.

use std::{
    borrow::Borrow,
    collections::HashMap,
    hash::Hash,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// How long a runner may act on what it has read of the catalog.
pub(crate) const FRESH_FOR: Duration = Duration::from_secs(1);
/// Added to that before rows that were read by it are deleted. Half is for the commit that made
/// them obsolete, and half for a read that is under way.
pub(crate) const STALE_READ_MARGIN: Duration = Duration::from_millis(100);
/// This long after a commit, no runner reads by what it knew before it.
pub(crate) const STALE_READS_END: Duration = FRESH_FOR.saturating_add(STALE_READ_MARGIN);
const ENTRIES: usize = 20_000;

pub(crate) struct TtlCache<K, V>(Mutex<Entries<K, V>>);

struct Entries<K, V> {
    values: HashMap<K, (V, Instant)>,
    cleared_at: Instant,
}

impl<K, V> Default for TtlCache<K, V> {
    fn default() -> Self {
        Self(Mutex::new(Entries { values: HashMap::new(), cleared_at: Instant::now() }))
    }
}

impl<K: Hash + Eq, V: Clone> TtlCache<K, V> {
    pub(crate) fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let entries = self.0.lock();
        let (value, asked_at) = entries.values.get(key)?;
        (asked_at.elapsed() < FRESH_FOR).then(|| value.clone())
    }

    /// Keeps an answer, which is as old as its question.
    pub(crate) fn put(&self, key: K, value: V, asked_at: Instant) {
        let mut entries = self.0.lock();
        if entries.values.len() >= ENTRIES {
            entries.values.clear();
        }
        if asked_at > entries.cleared_at {
            entries.values.insert(key, (value, asked_at));
        }
    }

    /// Forgets everything, and the answers that are still on their way.
    pub(crate) fn clear(&self) {
        *self.0.lock() = Entries { values: HashMap::new(), cleared_at: Instant::now() };
    }
}
