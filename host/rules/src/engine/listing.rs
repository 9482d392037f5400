//! Builds one page from the scans and fetches that a back end runs for it.

use super::{
    Address, Range, Space,
    cursor::Cursors,
    index::{self, Scalar},
};
use crate::{Error, Item, Page, Record, json, limits};

/// So many values may be read in one go, which bounds what is read and then cut from a page.
const VALUES_AT_ONCE: usize = 128;
const FILTERED_ROWS_AT_ONCE: usize = 1000;
/// What an item's stamp counts for in a page.
const STAMP_BYTES: usize = 64;
/// No UTF-8 text holds this byte, so it sorts after every key.
const PAST_ALL_TEXT: u8 = 0xff;

/// Asks for the first `limit` rows that have not expired, with `lower <= key < upper` as bytes.
/// `lower` is always below `upper`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Scan {
    pub space: Space,
    pub lower: Vec<u8>,
    pub upper: Vec<u8>,
    pub reverse: bool,
    pub limit: usize,
    pub with_values: bool,
    pub with_metadata: bool,
}

impl Scan {
    /// Whole rows from the start of a space.
    pub fn all(space: Space, limit: usize) -> Self {
        let (lower, upper) = (Vec::new(), vec![PAST_ALL_TEXT]);
        Self { space, lower, upper, reverse: false, limit, with_values: true, with_metadata: true }
    }

    pub fn range(&self) -> Range {
        Range { space: self.space.clone(), lower: self.lower.clone(), upper: self.upper.clone() }
    }

    /// A copy of a row with only the parts that this asks for.
    pub fn parts_of(&self, record: &Record) -> Record {
        Record {
            value: if self.with_values { record.value.clone() } else { Vec::new() },
            metadata: record.metadata.clone().filter(|_| self.with_metadata),
            stamp: record.stamp,
        }
    }

    /// Narrows the range to what comes after `key`.
    pub fn resume_after(&mut self, key: &str) {
        if self.reverse {
            self.narrow(Vec::new(), key.into());
        } else {
            self.narrow([key.as_bytes(), &[0]].concat(), vec![PAST_ALL_TEXT]);
        }
    }

    pub(super) fn narrow(&mut self, lower: Vec<u8>, upper: Vec<u8>) {
        self.lower = lower.max(std::mem::take(&mut self.lower));
        self.upper = upper.min(std::mem::take(&mut self.upper));
    }
}

/// The first bytes after everything that starts with `prefix`.
pub(super) fn past(prefix: &[u8]) -> Vec<u8> {
    [prefix, &[PAST_ALL_TEXT]].concat()
}

#[derive(Debug)]
pub enum Need {
    /// Answer with [`Listing::scanned`].
    Scan(Scan),
    /// Answer with [`Listing::fetched`]: whole rows in this order, expired or not.
    Fetch(Vec<Address>),
}

/// What a page holds, beside the range that it comes from.
#[derive(Debug, Default)]
pub(super) struct Shape {
    pub(super) limit: Option<u32>,
    pub(super) values: bool,
    pub(super) metadata: bool,
    pub(super) filter: Option<String>,
    /// Set where the range is an index, whose entries point into this space.
    pub(super) objects: Option<Space>,
}

/// A page in the making.
#[derive(Debug)]
pub struct Listing {
    scan: Scan,
    limit: usize,
    shape: Shape,
    filter: Vec<(String, Scalar)>,
    cursors: Cursors,
    is_scanning: bool,
    rows_seen: usize,
    /// Rows picked for the page, by their keys in the scanned space.
    picked: Vec<(String, Record)>,
    /// How many of those are complete and known to fit.
    placed: usize,
    bytes: usize,
    resume_after: Option<String>,
}

impl Listing {
    pub(super) fn new(
        install: &str,
        mut scan: Scan,
        shape: Shape,
        cursor: Option<&str>,
    ) -> Result<Self, Error> {
        let limit = page_limit(shape.limit)?;
        let filter = shape.filter.as_deref().map(parse_filter).transpose()?.unwrap_or_default();
        let direction = [u8::from(scan.reverse)];
        let space = scan.space.as_str().as_bytes();
        let mut query = vec![install.as_bytes(), space, &scan.lower, &scan.upper, &direction];
        query.extend(filter.iter().flat_map(|(name, value)| [name.as_bytes(), value.as_bytes()]));
        let cursors = Cursors::new(&query);
        if let Some(cursor) = cursor {
            scan.resume_after(&cursors.key_of(cursor)?);
        }
        // One row more than the page tells whether it is the last.
        scan.limit = if filter.is_empty() { limit + 1 } else { FILTERED_ROWS_AT_ONCE };
        scan.with_values = shape.values && shape.objects.is_none() && scan.limit <= VALUES_AT_ONCE;
        scan.with_metadata = shape.metadata || !filter.is_empty();
        Ok(Self {
            scan,
            limit,
            shape,
            filter,
            cursors,
            is_scanning: true,
            rows_seen: 0,
            picked: Vec::new(),
            placed: 0,
            bytes: 0,
            resume_after: None,
        })
    }

    /// Whether it can take more than one statement, which must then share a snapshot.
    pub fn needs_snapshot(&self) -> bool {
        !self.filter.is_empty() || self.fetches_values()
    }

    /// The bytes of JSON that [`Listing::scanned`] will parse for these rows.
    pub fn bytes_to_parse(&self, rows: &[(String, Record)]) -> usize {
        let metadata = rows.iter().filter_map(|(_, record)| record.metadata.as_ref());
        if self.filter.is_empty() { 0 } else { metadata.map(String::len).sum() }
    }

    fn fetches_values(&self) -> bool {
        self.shape.values && !self.scan.with_values
    }

    /// What to read next, or none once the page is ready.
    pub fn need(&self) -> Option<Need> {
        if self.is_scanning && self.scan.lower < self.scan.upper {
            return Some(Need::Scan(self.scan.clone()));
        }
        let space = self.shape.objects.as_ref().unwrap_or(&self.scan.space);
        let waiting = self.picked[self.placed..].iter().take(VALUES_AT_ONCE);
        let addresses: Vec<Address> =
            waiting.map(|(key, _)| space.at(self.item_key(key))).collect();
        (!addresses.is_empty()).then_some(Need::Fetch(addresses))
    }

    pub fn scanned(&mut self, rows: Vec<(String, Record)>) {
        self.rows_seen += rows.len();
        let last =
            rows.last().filter(|_| rows.len() >= self.scan.limit).map(|(key, _)| key.clone());
        let filter = &self.filter;
        self.picked.extend(rows.into_iter().filter(|(_, record)| matches(filter, record)));
        self.is_scanning = false;
        if self.picked.len() > self.limit {
            self.cut_to(self.limit);
        } else if self.rows_seen >= limits::PAGE_SCAN_ROWS {
            self.resume_after = last;
        } else if let Some(last) = last {
            self.scan.resume_after(&last);
            self.is_scanning = true;
        }
        if !self.fetches_values() {
            self.place_up_to(self.picked.len());
        }
    }

    pub fn fetched(&mut self, records: Vec<Option<Record>>) {
        let mut end = self.placed;
        for record in records {
            match record {
                Some(record) => {
                    self.picked[end].1 = record;
                    end += 1;
                }
                None => drop(self.picked.remove(end)),
            }
        }
        self.place_up_to(end);
    }

    pub fn finish(mut self) -> Page {
        let items = std::mem::take(&mut self.picked).into_iter().map(|(key, record)| Item {
            key: if self.shape.objects.is_some() { self.item_key(&key).to_owned() } else { key },
            value: self.shape.values.then_some(record.value),
            metadata: record.metadata.filter(|_| self.shape.metadata),
            stamp: record.stamp,
        });
        Page {
            items: items.collect(),
            cursor: self.resume_after.map(|key| self.cursors.after(&key)),
        }
    }

    fn item_key<'a>(&self, scanned: &'a str) -> &'a str {
        if self.shape.objects.is_some() { index::object_id(scanned) } else { scanned }
    }

    fn place_up_to(&mut self, end: usize) {
        while self.placed < end {
            let (key, record) = &self.picked[self.placed];
            let value = if self.shape.values { record.value.len() } else { 0 };
            let metadata = record.metadata.as_ref().filter(|_| self.shape.metadata);
            self.bytes += key.len() + value + metadata.map_or(0, String::len) + STAMP_BYTES;
            if self.bytes > limits::PAGE_BYTES {
                return self.cut_to(self.placed);
            }
            self.placed += 1;
        }
    }

    fn cut_to(&mut self, items: usize) {
        self.picked.truncate(items);
        self.resume_after = self.picked.last().map(|(key, _)| key.clone());
        self.is_scanning = false;
    }
}

/// The most items of a page, given what its query asks for.
pub(super) fn page_limit(asked: Option<u32>) -> Result<usize, Error> {
    let (limit, most) = (asked.unwrap_or(limits::PAGE_DEFAULT_ITEMS), limits::PAGE_ITEMS);
    if !(1..=most).contains(&limit) {
        return Err(Error::Invalid(format!("the limit must be from 1 to {most}, not {limit}")));
    }
    Ok(limit as usize)
}

fn parse_filter(filter: &str) -> Result<Vec<(String, Scalar)>, Error> {
    Error::check_size("metadata filter", filter.len(), limits::METADATA_BYTES)?;
    json::members(filter.as_bytes())
        .and_then(|members| {
            members.into_iter().map(|(n, raw)| Some((n, Scalar::parse(raw)?))).collect()
        })
        .ok_or_else(|| {
            Error::invalid(
                "a metadata filter is a JSON object of strings, numbers, booleans and null",
            )
        })
}

fn matches(filter: &[(String, Scalar)], record: &Record) -> bool {
    if filter.is_empty() {
        return true;
    }
    let metadata = record.metadata.as_ref().and_then(|metadata| json::members(metadata.as_bytes()));
    metadata.is_some_and(|members| {
        filter.iter().all(|(name, wanted)| {
            members.get(name).and_then(|raw| Scalar::parse(raw)).as_ref() == Some(wanted)
        })
    })
}
