//! One install's cached rows. The oldest is evicted first, unless it has been used since it last
//! came up, which gives it another round.

use std::{
    hash::RandomState,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use cubbyhole_rules::{
    Etag, Record,
    engine::{Address, ReadSet, footprint},
};
use hashlink::LinkedHashMap;

/// What an entry takes beside its key, value and metadata.
const ENTRY_BYTES: usize = 240;
/// A row that turns out to have changed costs a whole run, and one that has not saves a read. So
/// unconfirmed rows are used for as long as no more than about one in this many has changed.
const CHANGE_PENALTY: u8 = 16;

/// What is stored at an address, expired or not.
pub(crate) type Row = Option<Arc<Record>>;

/// The bytes of one tenant's rows, and of all.
pub(super) struct Gauge {
    pub(super) tenant: AtomicUsize,
    pub(super) total: Arc<AtomicUsize>,
}

pub(crate) struct Entry {
    pub(crate) row: Row,
    /// The tenant's era in which the row was last known to be so. See [`super::Mark`].
    pub(crate) era: u64,
    was_used: bool,
}

pub(crate) struct Rows {
    entries: LinkedHashMap<Address, Entry, RandomState>,
    bytes: usize,
    gauge: Arc<Gauge>,
    /// Rises when a row of an earlier era turns out to have changed, and falls when it has not.
    doubt: u8,
}

impl Rows {
    pub(super) fn new(gauge: Arc<Gauge>) -> Self {
        Self { entries: LinkedHashMap::with_hasher(RandomState::new()), bytes: 0, gauge, doubt: 0 }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether a row of an earlier era is likely still to be so.
    pub(crate) fn seldom_change(&self) -> bool {
        self.doubt < 3 * CHANGE_PENALTY
    }

    pub(crate) fn get(&mut self, address: &Address) -> Option<&Entry> {
        let entry = self.entries.get_mut(address)?;
        entry.was_used = true;
        Some(entry)
    }

    /// As [`Rows::get`], but it does not count as a use.
    pub(crate) fn peek(&self, address: &Address) -> Option<&Entry> {
        self.entries.get(address)
    }

    /// Whether a row that a run read is known to have changed.
    pub(crate) fn contradict(&self, reads: &ReadSet, address: &Address, saw: Option<Etag>) -> bool {
        self.peek(address).is_some_and(|entry| reads.live_etag(entry.row.as_deref()) != saw)
    }

    /// Keeps a row that was read from the database.
    pub(crate) fn insert(&mut self, address: &Address, row: Row, era: u64) {
        if self.confirm(address, row.as_ref().map(|row| row.stamp.etag), era) {
            return;
        }
        self.resize(0, size(address, &row));
        self.entries.insert(address.clone(), Entry { row, era, was_used: false });
    }

    /// Takes the etag that the database has for a row, and says whether the entry is right.
    /// One that is not is removed.
    pub(crate) fn confirm(&mut self, address: &Address, stored: Option<Etag>, era: u64) -> bool {
        let Some(entry) = self.entries.get_mut(address) else { return false };
        let is_right = entry.row.as_ref().map(|row| row.stamp.etag) == stored;
        if entry.era != era {
            self.doubt = match is_right {
                true => self.doubt.saturating_sub(1),
                false => self.doubt.saturating_add(CHANGE_PENALTY),
            };
        }
        entry.era = era;
        if !is_right {
            self.remove(address);
        }
        is_right
    }

    /// Follows a commit of this runner, if the row is cached.
    pub(crate) fn update(&mut self, address: &Address, record: Option<&Record>, era: u64) {
        let Some(entry) = self.entries.get_mut(address) else { return };
        let before = size(address, &entry.row);
        (entry.row, entry.era) = (record.cloned().map(Arc::new), era);
        let after = size(address, &entry.row);
        self.resize(before, after);
    }

    pub(crate) fn remove(&mut self, address: &Address) {
        if let Some(entry) = self.entries.remove(address) {
            self.resize(size(address, &entry.row), 0);
        }
    }

    pub(super) fn evict(&mut self, bytes: usize) {
        let target = self.bytes.saturating_sub(bytes);
        while self.bytes > target
            && let Some((address, entry)) = self.entries.pop_front()
        {
            if entry.was_used {
                self.entries.insert(address, Entry { was_used: false, ..entry });
            } else {
                self.resize(size(&address, &entry.row), 0);
            }
        }
        if self.entries.len() < self.entries.capacity() / 4 {
            self.entries.shrink_to_fit();
        }
    }

    fn resize(&mut self, before: usize, after: usize) {
        if before == after {
            return;
        }
        self.bytes = self.bytes + after - before;
        for counter in [&self.gauge.tenant, &*self.gauge.total] {
            counter.fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }
}

impl Drop for Rows {
    fn drop(&mut self) {
        self.resize(self.bytes, 0);
    }
}

fn size(address: &Address, row: &Row) -> usize {
    let bytes = row.as_ref().map(|record| footprint(&address.key, record) as usize);
    ENTRY_BYTES + bytes.unwrap_or(address.key.len())
}
