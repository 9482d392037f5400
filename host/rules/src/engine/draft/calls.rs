//! An atomic call in a draft: whether what it read still holds, and its writes as one.

use super::{Attempt, Change, Draft, Move, Refusal, Slot};
use crate::{
    Allowance, Etag, Record, Stamp, StepConflict, StepError, StepResult, Timestamp,
    engine::{Address, Policy, ReadSet, SpaceKind, Stale, Usage, Write, WriteSet},
};

/// What a write would give, and the rows that it would change.
type Rehearsal = Result<(Vec<StepResult>, Vec<Change>), StepConflict>;

impl Draft {
    /// Notes that nothing is stored at an address, for [`Draft::validate`].
    pub fn load_absent(&mut self, address: Address) {
        self.rows.entry(address).or_default();
    }

    /// Fails unless a call would read the same after the writes so far, at the time `at`.
    ///
    /// `stored_counts` has, for each of its ranges, how many rows were stored there before those
    /// writes, of those that had not expired at the call's own time. A range that it lacks, like a
    /// row that was never loaded, is known to be stored as the call saw it.
    pub fn validate(
        &self,
        reads: &ReadSet,
        stored_counts: &[usize],
        at: Timestamp,
    ) -> Result<(), Stale> {
        for (address, etag) in reads.rows() {
            let live = |slot: &Slot| slot.record.as_ref().map(|record| record.stamp.etag);
            if self.rows.get(address).is_some_and(|slot| live(slot) != etag) {
                return Err(Stale::Row(address.clone()));
            }
        }
        for (position, (range, count)) in reads.ranges.iter().enumerate() {
            let stored = stored_counts.get(position).copied().unwrap_or(count.rows);
            let (mut added, mut removed) = (0, 0);
            for (_, slot) in range.entries(&self.rows) {
                added += usize::from(slot.record.is_some());
                removed += usize::from(slot.was_live);
            }
            if stored >= count.too_many || stored + added > count.rows + removed {
                return Err(Stale::Range(range.space.clone()));
            }
        }
        if let Some(read) = &reads.usage {
            // The call read the usage as it is stored, which counts expired rows until they go.
            let mut usage = self.usage.clone();
            self.expired.spaces().for_each(|space| usage.add(space, self.expired.of(space)));
            if usage != *read {
                return Err(Stale::Usage);
            }
        }
        match &reads.valid_until {
            Some((expiry, address)) if *expiry <= at => Err(Stale::Row(address.clone())),
            _ if reads.valid_from > Some(self.now) => Err(Stale::Clock),
            _ => Ok(()),
        }
    }

    /// Applies the writes of a call that has passed [`Draft::validate`], all or none. Each row that
    /// they replace must be loaded. Their times are the draft's.
    pub fn apply_all(
        &mut self,
        writes: &WriteSet,
        policy: &Policy,
        tenant: &mut Allowance,
    ) -> Result<(), Refusal> {
        let mut attempt = Attempt::default();
        for (address, written) in writes.rows() {
            let mut record = written.record.as_deref().cloned();
            if address.space.kind() == SpaceKind::Index {
                attempt.set(address.clone(), record);
                continue;
            }
            let slot = self.rows.get(address);
            if let Some(Record { stamp, .. }) = &mut record {
                let old = slot.and_then(|slot| slot.record.as_ref()).filter(|_| !written.is_new);
                let timed = self.next_stamp(old.map(|old| &old.stamp), written.expiry, stamp.etag);
                *stamp = Stamp { revision: stamp.revision, ..timed };
            }
            let before = slot.map(Slot::amount).unwrap_or_default();
            let after = attempt.set(address.clone(), record);
            attempt.moves.push(Move { step: 0, space: address.space.clone(), before, after });
        }
        self.accept(attempt, policy, tenant)
    }

    /// Judges a write against these live rows, by all but the quotas.
    pub(in crate::engine) fn rehearse(
        now: Timestamp,
        rows: Vec<(Address, Record)>,
        write: &Write,
        new_etag: &mut impl FnMut() -> Etag,
    ) -> Result<Rehearsal, StepError> {
        let mut draft = Self::new(now, Usage::default());
        let slot = |record| Slot { record: Some(record), ..Slot::default() };
        draft.rows.extend(rows.into_iter().map(|(address, record)| (address, slot(record))));
        Ok(draft.attempt(write, new_etag)?.map(|(attempt, results)| {
            let changes = attempt.rows.into_iter();
            (
                results,
                changes.map(|(address, slot)| Change { address, record: slot.record }).collect(),
            )
        }))
    }
}
