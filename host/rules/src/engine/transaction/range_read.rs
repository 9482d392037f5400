//! A scan as an atomic call sees it: the stored rows, under the call's own writes.

use std::{collections::BTreeMap, sync::Arc};

use super::Transaction;
use crate::{
    Record,
    engine::{Abort, Range, Scan},
};

/// A scan that found only deleted rows is followed by one of twice its length, up to this.
const LONGEST_EXTRA_SCAN: usize = 128;

/// One [`Scan`] of a listing. It takes more than one of the back end's if the call has deleted
/// rows that those find.
#[derive(Debug)]
pub struct RangeRead {
    /// What is left of the range.
    rest: Option<Scan>,
    wanted: usize,
    rows: Vec<(String, Record)>,
}

impl RangeRead {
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
    /// Starts a scan past what the call knows to be empty. A call that drains a queue would
    /// otherwise read all that it has deleted again for each item.
    pub fn read_range(&self, mut scan: Scan) -> RangeRead {
        let range = scan.range();
        let has_start = |known: &&Range| match scan.reverse {
            false => known.lower <= range.lower,
            true => known.upper >= range.upper,
        };
        let known = self.reads.ranges_touching(&range).find(has_start);
        if let Some(known) = known.map(|known| known.intersection(&range)) {
            let stored = self.reads.keys_in(&known).filter(|at| !self.has_written(at));
            let written = known.entries(self.writes.rows()).filter(|(_, it)| it.record.is_some());
            let keys = stored.chain(written.map(|(at, _)| at)).map(|at| at.key.as_bytes());
            if scan.reverse {
                scan.upper = keys.max().map_or_else(|| known.lower.clone(), just_past);
            } else {
                scan.lower = keys.min().unwrap_or(&known.upper).to_vec();
            }
        }
        RangeRead { wanted: scan.limit, rest: Some(scan), rows: Vec::new() }
    }

    /// Takes the `stored` rows for [`RangeRead::need`]. `coming` has the rows that other calls are
    /// about to put or delete, which this one is to see.
    pub fn scanned(
        &mut self,
        read: &mut RangeRead,
        stored: Vec<(String, Record)>,
        coming: Vec<(String, Option<Arc<Record>>)>,
    ) -> Result<(), Abort> {
        let Some(mut scan) = read.rest.take() else { return Ok(()) };
        // Nothing is known of the range past the last row of a full answer.
        let last = stored.last().filter(|_| stored.len() >= scan.limit).map(|(key, _)| key);
        let mut range = scan.range();
        if let Some(last) = last {
            end_at(&mut range, last, scan.reverse);
        }

        let mut others: BTreeMap<&str, &Record> =
            stored.iter().map(|(key, record)| (&**key, record)).collect();
        let mut deleted = 0;
        for (key, record) in coming.iter().filter(|(key, _)| range.contains(key)) {
            if let Some(record) = record.as_ref().filter(|it| !it.stamp.is_expired(self.reads.now))
            {
                others.insert(key, record);
            } else {
                others.remove(&**key);
                deleted += 1;
            }
        }
        let mut seen = others.clone();
        for (address, written) in range.entries(self.writes.rows()) {
            match &written.record {
                Some(record) => seen.insert(&address.key, record),
                None => seen.remove(&*address.key),
            };
        }
        let mut seen = seen.iter();
        let in_order =
            std::iter::from_fn(|| if scan.reverse { seen.next_back() } else { seen.next() });
        let taken = in_order.take(read.wanted - read.rows.len());
        read.rows.extend(taken.map(|(key, record)| ((*key).to_owned(), scan.parts_of(record))));

        let is_full = read.rows.len() == read.wanted;
        if let Some((last, _)) = read.rows.last().filter(|_| is_full) {
            end_at(&mut range, last, scan.reverse);
        }
        others.retain(|key, _| range.contains(key));
        for (key, record) in &others {
            self.reads.add_row(&range.space.at(*key), Some(record), scan.with_values)?;
        }
        self.reads.add_range(range, others.len(), deleted)?;
        if let Some(last) = last.filter(|_| !is_full) {
            scan.resume_after(last);
            scan.limit = scan.limit.max((2 * scan.limit).min(LONGEST_EXTRA_SCAN));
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
        range.upper = just_past(key.as_bytes());
    }
}

fn just_past(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}
