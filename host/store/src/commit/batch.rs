//! One tenant's part of a group: what it must read, and what the rules decide from that.

use std::{collections::HashMap, sync::Arc};

use cubbyhole_rules::{
    Allowance, Amount, Error, Quota, Timestamp,
    engine::{Address, Change, Draft, Shortfall, Usage, Write},
};
use uuid::Uuid;

use super::{
    Failure, Turn,
    job::{Job, Reply},
};
use crate::{
    db::{DbResult, Row},
    offload,
    rows::{self, Found, Place, Wanted},
};

/// The columns that [`Books::read`] reads, of `installs i` and `tenant_usage t`.
pub(super) const BOOKS: &str =
    "i.generation, i.usage, t.version, t.used_keys, t.used_bytes, t.max_keys, t.max_bytes";

pub(super) struct Batch {
    turn: Arc<Turn>,
    jobs: Vec<Job>,
}

/// What a write must know of an install and its tenant.
pub(super) struct Books {
    generation: i64,
    usage: Usage,
    version: i64,
    tenant: Allowance,
}

impl Books {
    pub(super) fn read(row: &Row, first: usize) -> DbResult<Self> {
        let used = Amount { keys: row.count(first + 3)?, bytes: row.count(first + 4)? };
        let quota = Quota::new(row.optional_count(first + 5)?, row.optional_count(first + 6)?);
        Ok(Self {
            generation: row.get(first)?,
            usage: row.json(first + 1)?,
            version: row.get(first + 2)?,
            tenant: Allowance { used, limit: quota.or(Amount::TENANT_QUOTA) },
        })
    }
}

/// Everything that a group read, from one snapshot or under its locks.
#[derive(Default)]
pub(super) struct Snapshot {
    pub(super) now: Timestamp,
    pub(super) books: HashMap<Uuid, Books>,
    rows: HashMap<Place, Vec<(Address, Found)>>,
    /// For each tenant, the bytes of old values, which its indexes and counters will parse.
    bytes: HashMap<Uuid, usize>,
}

impl Snapshot {
    pub(super) fn add(&mut self, wanted: &Wanted<'_>, found: Found) {
        if wanted.whole {
            *self.bytes.entry(wanted.place.tenant).or_default() += found.record.value.len();
        }
        self.rows.entry(wanted.place).or_default().push((wanted.address.clone(), found));
    }
}

/// What to store for a tenant, and what to tell its callers once that is done.
#[derive(Default)]
pub(super) struct Decision {
    /// The tenant's version that this rests on.
    pub(super) version: i64,
    pub(super) used: Amount,
    pub(super) installs: Vec<InstallChanges>,
    /// Quota refusals that stand only if no expired row can make room.
    pub(super) shortfalls: Vec<(Place, Shortfall)>,
    replies: Vec<Reply>,
}

pub(super) struct InstallChanges {
    pub(super) place: Place,
    /// The new usage as JSON, if it has changed.
    pub(super) usage: Option<String>,
    pub(super) changes: Vec<Change>,
}

/// Each row that the batches name, once.
pub(super) fn wanted(batches: &[Batch]) -> Vec<Wanted<'_>> {
    let mut wanted: Vec<Wanted<'_>> = Vec::new();
    let mut positions = HashMap::new();
    for job in batches.iter().flat_map(|batch| &batch.jobs) {
        let place = job.author.place;
        for (address, whole) in job.writes.iter().flat_map(|write| write.reads()) {
            let position = *positions.entry((place, address)).or_insert_with(|| {
                wanted.push(Wanted { place, address, whole });
                wanted.len() - 1
            });
            wanted[position].whole |= whole;
        }
    }
    wanted
}

impl Batch {
    pub(super) fn new(turn: Arc<Turn>, jobs: Vec<Job>) -> Self {
        Self { turn, jobs }
    }

    pub(super) fn tenant(&self) -> Uuid {
        self.turn.tenant
    }

    pub(super) fn jobs(&self) -> usize {
        self.jobs.len()
    }

    pub(super) fn writes(&self) -> usize {
        self.jobs.iter().map(|job| job.writes.len()).sum()
    }

    /// A batch for each job, in order. The turn ends with the last.
    pub(super) fn singly(self) -> impl Iterator<Item = Self> {
        self.jobs.into_iter().map(move |job| Self::new(self.turn.clone(), vec![job]))
    }

    /// Readies the batch for another attempt, if any of its jobs has time left.
    pub(super) fn retry(mut self) -> Option<Self> {
        self.jobs.iter().for_each(Job::unclaim);
        self.jobs.retain(|job| !job.is_overdue());
        (!self.jobs.is_empty()).then_some(self)
    }

    /// Claims the jobs, and applies the rules to them in order.
    pub(super) fn decide(&mut self, snapshot: &mut Snapshot) -> DbResult<Decision> {
        self.jobs.retain(Job::claim);
        let loaded = snapshot.bytes.get(&self.tenant()).copied().unwrap_or(0);
        let writes = self.jobs.iter().flat_map(|job| &job.writes);
        if loaded + writes.map(Write::bytes_to_parse).sum::<usize>() > offload::INLINE_JSON_BYTES {
            return offload::in_place(|| self.apply(snapshot));
        }
        self.apply(snapshot)
    }

    fn apply(&self, snapshot: &mut Snapshot) -> DbResult<Decision> {
        let mut decision = Decision::default();
        let mut tenant = None;
        let mut drafts: HashMap<Place, Draft> = HashMap::new();
        for Job { author, writes, .. } in &self.jobs {
            let books = snapshot.books.get(&author.place.install);
            let Some(books) = books.filter(|books| books.generation == author.generation) else {
                decision.replies.push(Err(Failure::Stale));
                continue;
            };
            decision.version = books.version;
            let tenant = tenant.get_or_insert(books.tenant);
            let draft = drafts.entry(author.place).or_insert_with(|| {
                let mut draft = Draft::new(snapshot.now, books.usage.clone());
                for (address, found) in snapshot.rows.remove(&author.place).unwrap_or_default() {
                    draft.load(address, found.record, found.footprint, tenant);
                }
                draft
            });
            let outcomes = writes.iter().map(|write| {
                draft.apply(write, &author.policy, tenant, &mut rows::new_etag).map_err(|refusal| {
                    decision.shortfalls.extend(refusal.shortfall.map(|lack| (author.place, lack)));
                    refusal.error
                })
            });
            let outcomes = outcomes.collect();
            decision.replies.push(Ok(outcomes));
        }
        decision.used = tenant.unwrap_or_default().used;
        for (place, draft) in drafts {
            let (usage, changes) = draft.finish();
            let is_same =
                snapshot.books.get(&place.install).is_some_and(|books| books.usage == usage);
            let usage = if is_same { None } else { Some(serde_json::to_string(&usage)?) };
            if !changes.is_empty() {
                decision.installs.push(InstallChanges { place, usage, changes });
            }
        }
        Ok(decision)
    }

    pub(super) fn answer(self, decision: Decision) {
        for (job, reply) in self.jobs.into_iter().zip(decision.replies) {
            job.answer(reply);
        }
    }

    pub(super) fn fail(self, error: &Error) {
        for job in self.jobs {
            job.answer(Err(Failure::Error(error.clone())));
        }
    }
}
