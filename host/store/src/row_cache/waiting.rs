//! The writes of atomic calls that have run and await their commit.
//!
//! A later call reads these in place of the stored rows, and follows them in the write queue. So
//! calls on one key need not wait for each other's commits, and many ride in one. If an earlier one
//! fails, its etags never come to exist, and the later ones fail their own validation.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use cubbyhole_rules::engine::{Address, Range, ReadSet, Stale, Usage, WriteSet};

use super::{
    Mark,
    rows::{Row, Rows},
};

/// The checks here run under the tenant's lock, so they look at no more of a call's reads than this.
/// The writer validates them all.
const MOST_ROWS: usize = 256;
const MOST_RANGES: usize = 16;

/// A run that has ended, on its way to validation.
#[derive(Debug)]
pub(crate) struct PreparedCall {
    pub(crate) reads: ReadSet,
    pub(crate) writes: WriteSet,
    /// Set if all that it read was stored as of this mark. While the mark stands, so do its reads.
    pub(crate) mark: Option<Mark>,
    pub(crate) began: Instant,
    /// How many earlier runs of the call were thrown away.
    pub(crate) conflicts: u32,
    /// How long its longest run took.
    pub(crate) run_time: Duration,
    pub(crate) fate: Fate,
    /// Those of the calls whose writes it read.
    pub(crate) sources: Vec<Fate>,
}

/// Whether a call is expected to fail. It only spares work: the writer judges every call itself.
#[derive(Debug, Clone, Default)]
pub(crate) struct Fate(Arc<AtomicBool>);

impl Fate {
    pub(crate) fn doom(&self) {
        self.0.store(true, Relaxed);
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl PreparedCall {
    pub(crate) fn is_doomed(&self) -> bool {
        self.sources.iter().chain([&self.fate]).any(|fate| fate.0.load(Relaxed))
    }
}

#[derive(Default)]
pub(crate) struct Waiting {
    /// In the order of the write queue.
    calls: VecDeque<Arc<PreparedCall>>,
    /// The last of them to write each row.
    last_writers: BTreeMap<Address, Arc<PreparedCall>>,
}

impl Waiting {
    pub(super) fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    /// What will be stored at an address, and the fate of the call that writes it.
    pub(crate) fn get(&self, address: &Address) -> Option<(&Row, &Fate)> {
        let call = self.last_writers.get(address)?;
        Some((&call.writes.get(address)?.record, &call.fate))
    }

    pub(crate) fn within<'a>(
        &'a self,
        range: &'a Range,
    ) -> impl Iterator<Item = (&'a Address, &'a Row, &'a Fate)> {
        range.entries(&self.last_writers).filter_map(|(address, call)| {
            Some((address, &call.writes.get(address)?.record, &call.fate))
        })
    }

    pub(crate) fn add_to(&self, usage: &mut Usage) {
        self.calls.iter().for_each(|call| call.writes.add_to(usage));
    }

    /// Fails if one of these calls changes what a run has read.
    pub(crate) fn check(&self, reads: &ReadSet) -> Result<(), Stale> {
        if self.is_empty() {
            return Ok(());
        }
        for (address, saw) in reads.rows().take(MOST_ROWS) {
            if self.get(address).is_some_and(|(row, _)| reads.live_etag(row.as_deref()) != saw) {
                return Err(Stale::Row(address.clone()));
            }
        }
        let has_phantom = |range: &&Range| {
            self.within(range).any(|(at, record, _)| record.is_some() && !reads.has_row(at))
        };
        let range = reads.ranges.keys().take(MOST_RANGES).find(has_phantom);
        range.map_or(Ok(()), |range| Err(Stale::Range(range.space.clone())))
    }

    /// Lets later calls read the writes of one that has passed [`Waiting::check`], unless it is
    /// plain already that it will fail.
    pub(crate) fn push(&mut self, call: Arc<PreparedCall>, stored: &Rows) {
        let is_stale = |(address, saw): (&Address, _)| {
            !self.last_writers.contains_key(address) && stored.contradict(&call.reads, address, saw)
        };
        if call.is_doomed() || call.reads.rows().take(MOST_ROWS).any(is_stale) {
            return call.fate.doom();
        }
        for address in call.writes.rows().keys() {
            self.last_writers.insert(address.clone(), call.clone());
        }
        self.calls.push_back(call);
    }

    /// Takes out a call whose writes are now stored.
    pub(crate) fn remove(&mut self, call: &Arc<PreparedCall>) {
        let Some(position) = self.calls.iter().position(|it| Arc::ptr_eq(it, call)) else { return };
        self.calls.remove(position);
        for address in call.writes.rows().keys() {
            if self.last_writers.get(address).is_some_and(|last| Arc::ptr_eq(last, call)) {
                self.last_writers.remove(address);
            }
        }
    }

    /// Takes out the calls that will fail, and those that read their writes. Otherwise each new
    /// call would build on one that is lost, and be lost in turn.
    pub(super) fn prune(&mut self, stored: &Rows) {
        for call in std::mem::take(self).calls {
            match self.check(&call.reads) {
                Ok(()) => self.push(call, stored),
                Err(_) => call.fate.doom(),
            }
        }
    }
}
