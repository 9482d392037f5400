//! What a write does to the records.

mod calls;

use std::collections::{BTreeMap, btree_map::Entry};

use super::{
    Address, Change, Headroom, Index, Meter, Misfit, Policy, Restored, Space, SpaceKind, Usage,
    Write, footprint, write::Op,
};
use crate::{
    Action, Allowance, Amount, Conflict, Count, Error, Etag, Expiry, Guarded, Overdraft,
    QuotaLevel, QuotaUnit, Record, Stamp, StepConflict, StepError, StepResult, Timestamp,
    Transacted, limits,
};

/// One install's rows and usage during a transaction, with the changes made so far.
///
/// Each write sees those applied before it. One that fails leaves the draft as it was.
#[derive(Debug)]
pub struct Draft {
    now: Timestamp,
    usage: Usage,
    rows: BTreeMap<Address, Slot>,
    headroom: Headroom,
    /// What the expired rows that were loaded had counted for.
    expired: Usage,
}

#[derive(Debug, Default)]
struct Slot {
    record: Option<Record>,
    /// Kept apart, since a record is loaded without its value where that is not needed.
    bytes: u64,
    is_changed: bool,
    /// Whether a row that had not expired was stored here.
    was_live: bool,
}

impl Slot {
    fn amount(&self) -> Amount {
        self.record.as_ref().map_or(Amount::default(), |_| Amount { keys: 1, bytes: self.bytes })
    }
}

pub type Verdict = Result<Transacted, Refusal>;

#[derive(Debug, Clone)]
pub struct Refusal {
    pub error: StepError,
    /// For a quota: the refusal stands only once no expired row is left that could make room.
    pub shortfall: Option<Shortfall>,
}

/// Room that a write lacks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Shortfall {
    pub level: QuotaLevel,
    /// Where the write was, which matters for a namespace's quota.
    pub space: Space,
    pub missing: Amount,
}

impl From<StepError> for Refusal {
    fn from(error: StepError) -> Self {
        Self { error, shortfall: None }
    }
}

/// The rows that one write has changed, and how each step moved the usage.
#[derive(Default)]
struct Attempt {
    rows: BTreeMap<Address, Slot>,
    moves: Vec<Move>,
}

struct Move {
    step: usize,
    space: Space,
    before: Amount,
    after: Amount,
}

impl Attempt {
    fn set(&mut self, address: Address, record: Option<Record>) -> Amount {
        let bytes = record.as_ref().map_or(0, |record| footprint(&address.key, record));
        let slot = Slot { record, bytes, is_changed: true, was_live: false };
        let amount = slot.amount();
        self.rows.insert(address, slot);
        amount
    }
}

impl Draft {
    pub fn new(now: Timestamp, usage: Usage) -> Self {
        Self {
            now,
            usage,
            rows: BTreeMap::new(),
            headroom: Headroom::UNLIMITED,
            expired: Usage::default(),
        }
    }

    /// Adds a stored row and its [`footprint`], or deletes it if it has expired.
    /// A row that is never loaded counts as absent.
    pub fn load(&mut self, address: Address, record: Record, bytes: u64, tenant: &mut Allowance) {
        let Entry::Vacant(entry) = self.rows.entry(address) else { return };
        let mut slot = Slot { record: Some(record), bytes, is_changed: false, was_live: true };
        if slot.record.as_ref().is_some_and(|record| record.stamp.is_expired(self.now)) {
            let freed = self.usage.subtract(&entry.key().space, slot.amount());
            self.expired.add(&entry.key().space, freed);
            tenant.used = tenant.used - freed;
            slot = Slot { is_changed: true, ..Slot::default() };
        }
        entry.insert(slot);
    }

    pub fn apply(
        &mut self,
        write: &Write,
        policy: &Policy,
        tenant: &mut Allowance,
        new_etag: &mut impl FnMut() -> Etag,
    ) -> Verdict {
        let (attempt, results) = match self.attempt(write, new_etag)? {
            Ok(attempted) => attempted,
            Err(conflict) => return Ok(Err(conflict)),
        };
        match write.is_exempt {
            true => self.accept_past_quotas(attempt, policy, tenant)?,
            false => self.accept(attempt, policy, tenant)?,
        }
        Ok(Ok(results))
    }

    /// The limits on running jobs, settings and secrets still hold. None of those rows expires, so
    /// a refusal has no shortfall.
    fn accept_past_quotas(
        &mut self,
        attempt: Attempt,
        policy: &Policy,
        tenant: &mut Allowance,
    ) -> Result<(), StepError> {
        let mut unlimited = Allowance { limit: Amount::UNLIMITED, ..*tenant };
        self.accept(attempt, &policy.without_quotas(), &mut unlimited).map_err(|it| it.error)?;
        tenant.used = unlimited.used;
        Ok(())
    }

    fn attempt(
        &self,
        write: &Write,
        new_etag: &mut impl FnMut() -> Etag,
    ) -> Result<Result<(Attempt, Vec<StepResult>), StepConflict>, StepError> {
        write.passes_schemas(&mut Meter::full())?;
        let mut attempt = Attempt::default();
        let mut results = Vec::with_capacity(write.ops.len());
        for (step, op) in write.ops.iter().enumerate() {
            match self.step(step, op, &mut attempt, new_etag).map_err(|e| e.at_step(step))? {
                Ok(result) => results.push(result),
                Err(conflict) => return Ok(Err(StepConflict { step, conflict })),
            }
        }
        Ok(Ok((attempt, results)))
    }

    /// Makes an attempt part of the draft, unless a quota refuses it.
    fn accept(
        &mut self,
        attempt: Attempt,
        policy: &Policy,
        tenant: &mut Allowance,
    ) -> Result<(), Refusal> {
        let mut usage = self.usage.clone();
        for Move { space, before, after, .. } in &attempt.moves {
            usage.subtract(space, *before);
            usage.add(space, *after);
        }
        self.check_quotas(&attempt.moves, &usage, policy, tenant)?;
        self.headroom.note(&self.usage, &usage, policy, tenant);
        tenant.used = tenant.used + usage.total() - self.usage.total();
        self.usage = usage;
        for (address, changed) in attempt.rows {
            // Index entries need not be loaded, since one is deleted only where it exists.
            let was_live = changed.record.is_none() && address.space.kind() == SpaceKind::Index;
            let slot = self.rows.entry(address).or_insert(Slot { was_live, ..Slot::default() });
            *slot = Slot { was_live: slot.was_live, ..changed };
        }
        Ok(())
    }

    /// Adds a row of an export whether it fits or not, and says why it does not.
    pub fn restore(
        &mut self,
        mut row: Restored,
        policy: &Policy,
        tenant: &mut Allowance,
        new_etag: &mut impl FnMut() -> Etag,
    ) -> Result<Option<(Misfit, Error)>, Error> {
        row.check(&mut Meter::full())?;
        if let Err(refusal) = self.apply(&row.write, policy, tenant, new_etag) {
            row.write.is_exempt = true;
            self.apply(&row.write, policy, tenant, new_etag).map(drop).map_err(|it| it.error)?;
            row.note(Misfit::Quota, refusal.error.into());
        }
        Ok(row.misfit)
    }

    pub fn headroom(&self) -> &Headroom {
        &self.headroom
    }

    /// The install's usage, and the rows to store.
    pub fn finish(self) -> (Usage, Vec<Change>) {
        let changed = self.rows.into_iter().filter(|(_, slot)| slot.is_changed);
        (
            self.usage,
            changed.map(|(address, slot)| Change { address, record: slot.record }).collect(),
        )
    }

    /// Whether an empty install has room for all of `usage`.
    pub fn check_room(usage: &Usage, policy: &Policy, tenant: &Allowance) -> Result<(), Error> {
        let fill = |space: &Space| Move {
            step: 0,
            space: space.clone(),
            before: Amount::default(),
            after: usage.of(space),
        };
        let moves: Vec<Move> = usage.spaces().map(fill).collect();
        let empty = Self::new(Timestamp::default(), Usage::default());
        empty.check_quotas(&moves, usage, policy, tenant).map_err(|refusal| refusal.error.error)
    }

    fn step(
        &self,
        step: usize,
        op: &Op,
        attempt: &mut Attempt,
        new_etag: &mut impl FnMut() -> Etag,
    ) -> Result<Guarded<StepResult>, Error> {
        let slot = attempt.rows.get(&op.address).or_else(|| self.rows.get(&op.address));
        let before = slot.map(Slot::amount).unwrap_or_default();
        let old = slot.and_then(|slot| slot.record.as_ref());
        if let Err(conflict) = op.guard.check(old.map(|old| &old.stamp)) {
            return Ok(Err(conflict));
        }
        if let Some(due_at) = op.due_at {
            Op::check_ahead(due_at.0.saturating_sub(self.now.0).try_into().unwrap_or(0))?;
        }
        let mut stamp = |expiry| self.next_stamp(old.map(|old| &old.stamp), expiry, new_etag());
        let (new, result) = match (&op.action, old) {
            (Action::Check, _) => return Ok(Ok(StepResult::Checked(old.map(|old| old.stamp)))),
            (Action::Delete, None) => return Ok(Ok(StepResult::Deleted(false))),
            (Action::Expire(_), None) => return Ok(Err(Conflict::Missing)),
            (Action::Put(_), None) if op.must_exist => return Ok(Err(Conflict::Missing)),
            (Action::Delete, Some(_)) => (None, StepResult::Deleted(true)),
            (Action::Put(put), _) => {
                let (value, metadata, stamp) =
                    (put.value.clone(), put.metadata.clone(), stamp(put.expiry));
                (Some(Record { value, metadata, stamp }), StepResult::Written(stamp))
            }
            (Action::Expire(expiry), Some(old)) => {
                let stamp = stamp(*expiry);
                (Some(Record { stamp, ..old.clone() }), StepResult::Written(stamp))
            }
            (Action::Increment { delta, expiry }, _) => {
                let sum = incremented(op, old, *delta)?;
                let stamp = stamp(if old.is_some() { Expiry::Keep } else { *expiry });
                let metadata = old.and_then(|old| old.metadata.clone());
                let record = Record { value: sum.to_string().into_bytes(), metadata, stamp };
                (Some(record), StepResult::Counted(Count { value: sum, stamp }))
            }
        };
        for (address, record) in index_changes(op, old, new.as_ref())? {
            attempt.set(address, record);
        }
        let after = attempt.set(op.address.clone(), new);
        if op.address.space.is_counted() {
            attempt.moves.push(Move { step, space: op.address.space.clone(), before, after });
        }
        Ok(Ok(result))
    }

    fn next_stamp(&self, old: Option<&Stamp>, expiry: Expiry, etag: Etag) -> Stamp {
        Stamp {
            revision: old.map_or(1, |old| old.revision.saturating_add(1)),
            etag,
            created_at: old.map_or(self.now, |old| old.created_at),
            updated_at: self.now,
            expires_at: expiry.resolve(self.now, old.and_then(|old| old.expires_at)),
        }
    }

    /// Quotas bound what the write as a whole adds, so a put may come before the delete that
    /// pays for it.
    fn check_quotas(
        &self,
        moves: &[Move],
        after: &Usage,
        policy: &Policy,
        tenant: &Allowance,
    ) -> Result<(), Refusal> {
        if *after == self.usage {
            return Ok(());
        }
        for space in after.spaces().filter(|space| after.of(space) != self.usage.of(space)) {
            let allowance =
                Allowance { used: self.usage.of(space), limit: policy.space_quota(space) };
            let moves = moves.iter().filter(|moved| moved.space == *space);
            check_quota(QuotaLevel::Namespace, &allowance, moves)?;
        }
        let install = Allowance { used: self.usage.total(), limit: policy.install_quota() };
        check_quota(QuotaLevel::Install, &install, moves.iter())?;
        check_quota(QuotaLevel::Tenant, tenant, moves.iter())?;

        let (count, most) = (after.namespace_count(), limits::NAMESPACES);
        let opening = moves.iter().find(|moved| self.usage.of(&moved.space).keys == 0);
        match opening.filter(|_| count > most.max(self.usage.namespace_count())) {
            None => Ok(()),
            Some(Move { step, space, .. }) => {
                let message = format!("an install holds data in {most} namespaces at most");
                // Some of them may hold only expired rows.
                let (level, space) = (QuotaLevel::Install, space.clone());
                let shortfall = Some(Shortfall { level, space, missing: self.usage.total() });
                Err(Refusal { error: Error::Invalid(message).at_step(*step), shortfall })
            }
        }
    }
}

fn check_quota<'a>(
    level: QuotaLevel,
    allowance: &Allowance,
    moves: impl Iterator<Item = &'a Move> + Clone,
) -> Result<(), Refusal> {
    for unit in [QuotaUnit::Keys, QuotaUnit::Bytes] {
        let (used, limit) = (allowance.used.of(unit), allowance.limit.of(unit));
        let ceiling = limit.max(used);
        let mut running = allowance.used;
        let mut first_over = None;
        for moved in moves.clone() {
            running = running + moved.after - moved.before;
            first_over = first_over.or(Some(moved)).filter(|_| running.of(unit) > ceiling);
        }
        if let Some(Move { step, space, .. }) = first_over {
            let over = running.of(unit) - limit;
            let missing = match unit {
                QuotaUnit::Keys => Amount { keys: over, bytes: 0 },
                QuotaUnit::Bytes => Amount { keys: 0, bytes: over },
            };
            let is_of_jobs = level == QuotaLevel::Namespace && *space == Space::waiting_jobs();
            let overdraft = Overdraft { level, unit, used, limit, is_of_jobs };
            let error = Error::QuotaExceeded(overdraft).at_step(*step);
            let shortfall = Some(Shortfall { level, space: space.clone(), missing });
            return Err(Refusal { error, shortfall });
        }
    }
    Ok(())
}

fn incremented(op: &Op, old: Option<&Record>, delta: i64) -> Result<i64, Error> {
    let range = format_args!("an integer from {} to {}", i64::MIN, i64::MAX);
    let current = match old {
        Some(old) => serde_json::from_slice::<i64>(&old.value).map_err(|_| {
            Error::Invalid(format!("the value cannot be incremented, since it is not {range}"))
        })?,
        None => 0,
    };
    let sum = current
        .checked_add(delta)
        .ok_or_else(|| Error::Invalid(format!("the increment overflows: a counter is {range}")))?;
    if let Some(schema) = &op.schema {
        schema.check(sum.to_string().as_bytes(), &mut Meter::for_counter())?;
    }
    Ok(sum)
}

fn index_changes(
    op: &Op,
    old: Option<&Record>,
    new: Option<&Record>,
) -> Result<Vec<(Address, Option<Record>)>, Error> {
    let entries = |record: Option<&Record>| {
        let object = record.map_or(&[][..], |record| &record.value);
        Index::entries(&op.indexes, &op.address.key, object)
    };
    let mut changes = Vec::new();
    for (stale, fresh) in entries(old).into_iter().zip(entries(new)) {
        // An old value that could not be indexed has no entry.
        let (stale, fresh) = (stale.ok().flatten(), fresh?);
        if stale != fresh {
            changes.extend(stale.map(|entry| (entry, None)));
            changes.extend(fresh.map(|entry| (entry, Some(Record::default()))));
        }
    }
    Ok(changes)
}
