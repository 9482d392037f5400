//! A scan as an atomic call sees it: the stored rows, under the call's own writes.

use std::collections::BTreeMap;

use super::Transaction;
use crate::{
    Record,
    engine::{Abort, Range, RangeCount, Scan},
};

/// One [`Scan`] of a listing. It takes more than one of the back end's if the call has deleted
/// rows that those find.
#[derive(Debug)]
pub struct RangeRead {
    /// What is left of the range.
    rest: Option<Scan>,
    rows: Vec<(String, Record)>,
}

impl RangeRead {
    pub fn new(scan: Scan) -> Self {
        Self { rest: Some(scan), rows: Vec::new() }
    }

    /// What to scan next, as of the call's time. Answer with [`Transaction::scanned`].
    pub fn need(&self) -> Option<&Scan> {
        self.rest.as_ref().filter(|scan| scan.lower < scan.upper)
    }

    /// The answer to the listing's scan.
    pub fn finish(self) -> Vec<(String, Record)> {
        self.rows
    }
}

impl Transaction {
    /// Takes the `stored` rows for [`RangeRead::need`]. `coming` has the rows that other calls are
    /// about to put or delete, which this one is to see.
    pub fn scanned(
        &mut self,
        read: &mut RangeRead,
        stored: Vec<(String, Record)>,
        coming: Vec<(String, Option<Record>)>,
    ) -> Result<(), Abort> {
        let Some(mut scan) = read.rest.take() else { return Ok(()) };
        let now = self.reads.now;
        // Nothing is known of the range past the last row of a full answer.
        let last = stored.last().filter(|_| stored.len() >= scan.limit).map(|(key, _)| key.clone());
        let mut range = scan.range();
        if let Some(last) = &last {
            end_at(&mut range, last, scan.reverse);
        }

        let mut others: BTreeMap<String, Record> = stored.into_iter().collect();
        let mut deleted = 0;
        for (key, record) in coming.into_iter().filter(|(key, _)| contains(&range, key)) {
            if let Some(record) = record.filter(|record| !record.stamp.is_expired(now)) {
                others.insert(key, scan.parts_of(&record));
            } else {
                others.remove(&key);
                deleted += 1;
            }
        }
        let mut seen: BTreeMap<&str, &Record> =
            others.iter().map(|(key, record)| (&**key, record)).collect();
        for (address, written) in range.entries(self.writes.rows()) {
            match &written.record {
                Some(record) => seen.insert(&address.key, record),
                None => seen.remove(&*address.key),
            };
        }
        let mut seen = seen.iter();
        let in_order =
            std::iter::from_fn(|| if scan.reverse { seen.next_back() } else { seen.next() });
        let taken = in_order.take(scan.limit - read.rows.len());
        read.rows.extend(taken.map(|(key, record)| ((*key).to_owned(), scan.parts_of(record))));

        let is_full = read.rows.len() == scan.limit;
        if let Some((last, _)) = read.rows.last().filter(|_| is_full) {
            end_at(&mut range, last, scan.reverse);
        }
        let mut rows = 0;
        for (key, record) in others.iter().filter(|(key, _)| contains(&range, key)) {
            self.reads.add_row(&range.space.at(key), Some(record), true)?;
            rows += 1;
        }
        self.reads.add_range(range, RangeCount { rows, too_many: rows + deleted + 1 })?;
        if let Some(last) = last.filter(|_| !is_full) {
            scan.resume_after(&last);
            read.rest = Some(scan);
        }
        Ok(())
    }
}

/// Makes `key` the last of the range, in the order of the scan.
fn end_at(range: &mut Range, key: &str, reverse: bool) {
    if reverse {
        range.lower = key.into();
    } else {
        range.upper = [key.as_bytes(), &[0]].concat();
    }
}

fn contains(range: &Range, key: &str) -> bool {
    (&range.lower[..]..&range.upper[..]).contains(&key.as_bytes())
}
