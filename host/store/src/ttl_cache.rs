//! A bounded cache of what the catalog said within the last second.

use std::{
    borrow::Borrow,
    collections::HashMap,
    hash::Hash,
    time::{Duration, Instant},
};

use cubbyhole_rules::Timestamp;
use parking_lot::Mutex;

/// How long a runner may act on what it has read of the catalog.
pub(crate) const FRESH_FOR: Duration = Duration::from_secs(1);
/// Added to that before rows that were read by it are deleted. Half is for the commit that made
/// them obsolete, and half for a read that is under way.
pub(crate) const STALE_READ_MARGIN: Duration = Duration::from_millis(100);
const ENTRIES: usize = 20_000;

/// The time from which no runner reads by what it knew before a commit that is sent `now`.
pub(crate) fn after_stale_reads(now: Timestamp) -> Timestamp {
    Timestamp(now.0 + (FRESH_FOR + STALE_READ_MARGIN).as_millis() as i64)
}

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
