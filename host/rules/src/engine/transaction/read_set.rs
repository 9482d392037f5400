//! All that a run has read of stored data.

use std::{collections::BTreeMap, fmt};

use super::{Abort, CallLimit};
use crate::{
    Etag, Record, Timestamp,
    engine::{Address, Space, SpaceKind, Usage, footprint},
    limits, text,
};

/// It holds no values, since an etag stands for one.
#[derive(Debug, Clone)]
pub struct ReadSet {
    /// The time by which the run judged what had expired.
    pub now: Timestamp,
    pub(in crate::engine) rows: BTreeMap<Address, Seen>,
    /// The rows that each held are among `rows`.
    pub ranges: BTreeMap<Range, RangeCount>,
    /// The install's usage, if the run asked for it.
    pub usage: Option<Usage>,
    /// The latest expiry that the run took to have passed.
    pub valid_from: Option<Timestamp>,
    /// The first expiry of a row that the run saw, and that row.
    pub valid_until: Option<(Timestamp, Address)>,
    records: usize,
    index_entries: usize,
    bytes: usize,
}

#[derive(Debug, Clone, Copy)]
pub(in crate::engine) struct Seen {
    /// None for a row that was absent or had expired.
    pub(in crate::engine) etag: Option<Etag>,
    bytes: usize,
}

/// The keys of a space with `lower <= key < upper`, as bytes.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Range {
    pub space: Space,
    pub lower: Vec<u8>,
    pub upper: Vec<u8>,
}

/// If the rows that a range held are unchanged and it holds no more than those, it is the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RangeCount {
    pub rows: usize,
    /// More than can be stored if it is the same, so counting may stop here.
    pub too_many: usize,
}

/// What a run read, and has changed since.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Stale {
    Row(Address),
    /// A row has appeared in a range of this space.
    Range(Space),
    Usage,
    /// The run was wrong about the time.
    Clock,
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
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.ranges.is_empty() && self.usage.is_none()
    }

    /// Each row, with its etag unless it was absent.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = (&Address, Option<Etag>)> {
        self.rows.iter().map(|(address, seen)| (address, seen.etag))
    }

    /// Whether the run has read this row, and saw something else than `stored`.
    pub fn contradicts(&self, address: &Address, stored: Option<&Record>) -> bool {
        self.rows.get(address).is_some_and(|seen| seen.etag != self.live_etag(stored))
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
            _ if matches!(kind, SpaceKind::Index | SpaceKind::Answers) => 0,
            Some(row) => footprint(&address.key, row) as usize,
            None => address.key.len(),
        };
        if let Some(seen) = self.rows.get_mut(address) {
            if seen.etag != etag {
                return Err(Abort::Stale(Stale::Row(address.clone())));
            }
            self.bytes += bytes.saturating_sub(seen.bytes);
            seen.bytes = seen.bytes.max(bytes);
        } else {
            self.rows.insert(address.clone(), Seen { etag, bytes });
            self.bytes += bytes;
            match kind {
                SpaceKind::Index => self.index_entries += 1,
                SpaceKind::Answers => {}
                _ => self.records += 1,
            }
        }
        self.check_limits().map(|()| live)
    }

    pub(super) fn add_range(&mut self, range: Range, count: RangeCount) -> Result<(), Abort> {
        // A scan leaves out the rows that have expired.
        self.valid_from = Some(self.now);
        let space = range.space.clone();
        if self.ranges.insert(range, count).is_some_and(|before| before.rows != count.rows) {
            return Err(Abort::Stale(Stale::Range(space)));
        }
        self.check_limits()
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

impl Range {
    /// The entries of a map that are in the range, in order.
    pub fn entries<'a, V>(
        &'a self,
        map: &'a BTreeMap<Address, V>,
    ) -> impl Iterator<Item = (&'a Address, &'a V)> {
        // The map's keys are text. A bound is too, but for a last byte that sorts after all text.
        let start = self.lower.utf8_chunks().next().map_or_else(String::new, |text| {
            let past = (!text.invalid().is_empty()).then_some(char::MAX);
            text.valid().chars().chain(past).collect()
        });
        map.range(self.space.at(start)..)
            .take_while(|(at, _)| at.space == self.space && at.key.as_bytes() < &self.upper[..])
            .filter(|(at, _)| at.key.as_bytes() >= &self.lower[..])
    }
}

impl fmt::Display for Stale {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Row(Address { space, key }) => {
                write!(out, "the key {} in {}", text::quoted(key), text::quoted(space.as_str()))
            }
            Self::Range(space) => write!(out, "a list of {}", text::quoted(space.as_str())),
            Self::Usage => out.write_str("the install's usage"),
            Self::Clock => out.write_str("the database's clock"),
        }
    }
}
