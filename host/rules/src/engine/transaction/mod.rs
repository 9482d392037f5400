//! One run of an atomic call: what it has read, and the writes that it keeps to itself.
//!
//! A back end shows it every stored row that the call is about to see, and gets back what the call
//! should see instead. At the end, [`Draft::validate`] says whether the reads still hold, and
//! [`Draft::apply_all`] turns the writes into changes.

mod range_read;

use std::collections::BTreeMap;

pub use range_read::RangeRead;

use super::{Abort, Address, Draft, ReadSet, Stale, Usage, Write, WriteSet};
use crate::{Etag, Record, StepError, Timestamp, Transacted};

#[derive(Debug)]
pub struct Transaction {
    reads: ReadSet,
    writes: WriteSet,
}

impl Transaction {
    /// The call sees the time stand still at `now`.
    pub fn new(now: Timestamp) -> Self {
        Self { reads: ReadSet::new(now), writes: WriteSet::default() }
    }

    pub fn reads(&self) -> &ReadSet {
        &self.reads
    }

    pub fn writes(&self) -> &WriteSet {
        &self.writes
    }

    /// About how much memory it takes.
    pub fn held_bytes(&self) -> usize {
        self.reads.held_bytes() + self.writes.held_bytes()
    }

    /// Whether the call has written this row, so that what is stored there does not matter.
    pub fn has_written(&self, address: &Address) -> bool {
        self.writes.get(address).is_some()
    }

    /// What the call sees of a row, given what is stored there, expired or not.
    pub fn get<'a>(
        &'a mut self,
        address: &Address,
        stored: Option<&'a Record>,
    ) -> Result<Option<&'a Record>, Abort> {
        self.see(address, stored, true)
    }

    /// Judges a write by all but the quotas, and keeps it if it passes. `stored` gives what is at
    /// each of its [`Write::reads`].
    pub fn write<'a>(
        &mut self,
        write: &Write,
        stored: impl Fn(&Address) -> Option<&'a Record>,
        new_etag: &mut impl FnMut() -> Etag,
    ) -> Result<Result<Transacted, StepError>, Abort> {
        let mut needs_value = BTreeMap::<&Address, bool>::new();
        for (address, whole) in write.reads() {
            *needs_value.entry(address).or_default() |= whole;
        }
        let mut rows = Vec::with_capacity(needs_value.len());
        for (address, whole) in needs_value {
            let Some(record) = self.see(address, stored(address), whole)? else { continue };
            let stamp_only = || Record { stamp: record.stamp, ..Record::default() };
            rows.push((address.clone(), if whole { record.clone() } else { stamp_only() }));
        }
        let (results, changes) = match Draft::rehearse(self.reads.now, rows, write, new_etag) {
            Ok(Ok(rehearsed)) => rehearsed,
            Ok(Err(conflict)) => return Ok(Ok(Err(conflict))),
            Err(error) => return Ok(Err(error)),
        };
        let now = self.reads.now;
        let live = |address: &Address| stored(address).filter(|it| !it.stamp.is_expired(now));
        self.writes.add(write, &results, changes, live).map_err(Abort::Limit)?;
        Ok(Ok(Ok(results)))
    }

    /// What the call sees of its install's usage, given what is stored.
    pub fn usage(&mut self, mut stored: Usage) -> Result<Usage, Abort> {
        if *self.reads.usage.get_or_insert_with(|| stored.clone()) != stored {
            return Err(Abort::Stale(Stale::Usage));
        }
        self.writes.add_to(&mut stored);
        Ok(stored)
    }

    pub fn finish(self) -> (ReadSet, WriteSet) {
        (self.reads, self.writes)
    }

    fn see<'a>(
        &'a mut self,
        address: &Address,
        stored: Option<&'a Record>,
        with_value: bool,
    ) -> Result<Option<&'a Record>, Abort> {
        match self.writes.get(address) {
            Some(written) => Ok(written.record.as_deref()),
            None => self.reads.add_row(address, stored, with_value),
        }
    }
}
