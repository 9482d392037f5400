//! All that a run has read of stored data.

use std::collections::BTreeMap;

use super::{Abort, Address, CallLimit, Range, SpaceKind, Stale, Usage, footprint};
use crate::{Etag, Record, Timestamp, limits};

/// What an entry of a read set or a write set takes in memory, beside its key and value.
pub(super) const ENTRY_BYTES: usize = 160;

/// It holds no values, since an etag stands for one.
#[derive(Debug, Clone)]
pub struct ReadSet {
    /// The time by which the run judged what had expired.
    pub now: Timestamp,
    rows: BTreeMap<Address, Seen>,
    /// No two touch, so validating them all counts no row twice. `rows` has each row that they held.
    pub ranges: BTreeMap<Range, RangeCount>,
    /// The install's usage, if the run asked for it.
    pub usage: Option<Usage>,
    /// The latest expiry that the run took to have passed.
    pub valid_from: Option<Timestamp>,
    /// The first expiry of a row that the run saw, and that row.
    pub valid_until: Option<(Timestamp, Address)>,
    records: usize,
    index_entries: usize,
    /// Toward the limit, and in memory.
    bytes: usize,
    held_bytes: usize,
}

#[derive(Debug, Clone, Copy)]
struct Seen {
    /// None for a row that was absent or had expired.
    etag: Option<Etag>,
    bytes: usize,
}

/// If the rows that a range held are unchanged and it holds no more than those, it is the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RangeCount {
    pub rows: usize,
    /// More than can be stored if it is the same, so counting may stop here.
    pub too_many: usize,
}

impl ReadSet {
    pub(super) fn new(now: Timestamp) -> Self {
        let (rows, ranges) = Default::default();
        Self {
            now,
            rows,
            ranges,
            usage: None,
            valid_from: None,
            valid_until: None,
            records: 0,
            index_entries: 0,
            bytes: 0,
            held_bytes: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.ranges.is_empty() && self.usage.is_none()
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// Each row, with its etag unless it was absent.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = (&Address, Option<Etag>)> {
        self.rows.iter().map(|(address, seen)| (address, seen.etag))
    }

    /// Whether the run has seen something else than `stored` at an address, also by a list.
    pub fn contradicts(&self, address: &Address, stored: Option<&Record>) -> bool {
        let etag = self.live_etag(stored);
        self.rows
            .get(address)
            .map_or_else(|| etag.is_some() && self.covers(address), |it| it.etag != etag)
    }

    /// The etag that the run would see of a stored row.
    pub fn live_etag(&self, stored: Option<&Record>) -> Option<Etag> {
        stored.filter(|row| !row.stamp.is_expired(self.now)).map(|row| row.stamp.etag)
    }

    pub fn has_row(&self, address: &Address) -> bool {
        self.rows.contains_key(address)
    }

    /// Leaves out the rows that `is_kept` does not pick by their etag.
    pub fn retain_rows(&mut self, is_kept: impl Fn(Option<Etag>) -> bool) {
        self.rows.retain(|_, seen| is_kept(seen.etag));
    }

    /// Gives the row back unless it has expired.
    pub(super) fn add_row<'a>(
        &mut self,
        address: &Address,
        stored: Option<&'a Record>,
        with_value: bool,
    ) -> Result<Option<&'a Record>, Abort> {
        let live = stored.filter(|row| !row.stamp.is_expired(self.now));
        match stored.and_then(|row| row.stamp.expires_at) {
            Some(expiry) if live.is_none() => self.valid_from = self.valid_from.max(Some(expiry)),
            Some(expiry) if self.valid_until.as_ref().is_none_or(|(first, _)| expiry < *first) => {
                self.valid_until = Some((expiry, address.clone()));
            }
            _ => {}
        }
        let (etag, kind) = (live.map(|row| row.stamp.etag), address.space.kind());
        let bytes = match live.filter(|_| with_value) {
            _ if address.space.is_added_by_host() => 0,
            Some(row) => footprint(&address.key, row) as usize,
            None => address.key.len(),
        };
        if let Some(seen) = self.rows.get_mut(address) {
            if seen.etag != etag {
                return Err(Abort::Stale(Stale::Row(address.clone())));
            }
            self.bytes += bytes.saturating_sub(seen.bytes);
            seen.bytes = seen.bytes.max(bytes);
        } else if etag.is_some() && self.covers(address) {
            return Err(Abort::Stale(Stale::Range(address.space.clone())));
        } else {
            self.rows.insert(address.clone(), Seen { etag, bytes });
            self.bytes += bytes;
            self.held_bytes += ENTRY_BYTES + address.key.len();
            match kind {
                SpaceKind::Index => self.index_entries += 1,
                _ if address.space.is_added_by_host() => {}
                _ => self.records += 1,
            }
        }
        self.check_limits().map(|()| live)
    }

    /// Adds a range whose rows have been added: so many, beside some that were about to be `deleted`.
    pub(super) fn add_range(
        &mut self,
        range: Range,
        rows: usize,
        deleted: usize,
    ) -> Result<(), Abort> {
        // A scan leaves out the rows that have expired.
        self.valid_from = Some(self.now);
        if self.keys_in(&range).count() != rows {
            return Err(Abort::Stale(Stale::Range(range.space)));
        }
        let (mut merged, mut rows, mut deleted) = (range.clone(), rows, deleted);
        for earlier in self.ranges_touching(&range).cloned().collect::<Vec<_>>() {
            let Some(count) = self.ranges.remove(&earlier) else { continue };
            rows = rows + count.rows - self.keys_in(&earlier.intersection(&range)).count();
            deleted += count.too_many - count.rows - 1;
            self.held_bytes -= size(&earlier);
            merged.lower = merged.lower.min(earlier.lower);
            merged.upper = merged.upper.max(earlier.upper);
        }
        self.held_bytes += size(&merged);
        let too_many = rows + deleted.min(limits::CALL_ROWS_READ) + 1;
        self.ranges.insert(merged, RangeCount { rows, too_many });
        self.check_limits()
    }

    /// The ranges that overlap with this one or adjoin it.
    pub(super) fn ranges_touching(&self, range: &Range) -> impl Iterator<Item = &Range> {
        let past =
            Range { space: range.space.clone(), lower: range.upper.clone(), upper: vec![0xff; 2] };
        let earlier = self.ranges.range(..=past).rev().map(|(earlier, _)| earlier);
        earlier.take_while(|earlier| earlier.space == range.space && earlier.upper >= range.lower)
    }

    /// The rows that the run has found in a range.
    pub(super) fn keys_in(&self, range: &Range) -> impl Iterator<Item = &Address> {
        range
            .entries(&self.rows)
            .filter(|(_, seen)| seen.etag.is_some())
            .map(|(address, _)| address)
    }

    fn covers(&self, Address { space, key }: &Address) -> bool {
        let point =
            || Range { space: space.clone(), lower: key.clone().into(), upper: key.clone().into() };
        !self.ranges.is_empty() && self.ranges_touching(&point()).any(|range| range.contains(key))
    }

    /// An object and its index entry are one row to an author, so each kind has the whole limit.
    fn check_limits(&self) -> Result<(), Abort> {
        if self.records.max(self.index_entries).max(self.ranges.len()) > limits::CALL_ROWS_READ {
            return Err(Abort::Limit(CallLimit::RowsRead));
        }
        if self.bytes > limits::CALL_BYTES_READ {
            return Err(Abort::Limit(CallLimit::BytesRead));
        }
        Ok(())
    }
}

fn size(range: &Range) -> usize {
    ENTRY_BYTES + range.lower.len() + range.upper.len()
}
