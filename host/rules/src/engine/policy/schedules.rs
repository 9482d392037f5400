//! An install's schedules. Each is a row that has its next due time, and makes a job when that comes.

use sha2::{Digest, Sha256};

use super::{
    Policy,
    attempts::{Claiming, start},
};
use crate::{
    Action, Capability, Error, Etag, Guard, NextRun, Put, Record, Stamp, Timestamp,
    engine::{
        Address, Blueprint, Change, JobId, Lease, Space, Write, due_at,
        jobs::{Metadata, Occurrence, Timing},
        write::Op,
    },
    limits,
    schedule::{DEFAULT_TIME_ZONE, Schedule},
};

const OFFSET_MILLIS: u64 = 60_000;

impl Policy {
    /// The rows that start this version's schedules. Those that were the same in the version
    /// `before` keep their rows, and so their missed runs.
    pub fn schedule_changes(
        &self,
        before: Option<&Blueprint>,
        now: Timestamp,
        new_etag: &mut impl FnMut() -> Etag,
    ) -> Vec<Change> {
        let (old, new) = (before.map(|it| &it.schedules), &self.blueprint.schedules);
        let ended = old.into_iter().flatten().filter(|(function, _)| !new.contains_key(*function));
        let ended = ended.map(|(function, _)| (function, None));
        let begun = new.iter().filter(|(name, it)| old.and_then(|old| old.get(*name)) != Some(it));
        let begun = begun.map(|(function, schedule)| (function, self.next_due(schedule, now)));
        let change = |(function, due): (&String, Option<Timestamp>)| {
            let (etag, expires_at) = (new_etag(), None);
            let stamp = Stamp { revision: 1, etag, created_at: now, updated_at: now, expires_at };
            let record = due.map(|due| Record { value: Vec::new(), metadata: timing(due), stamp });
            Change { address: Space::schedules().at(function), record }
        };
        ended.chain(begun).map(change).collect()
    }

    /// The same rules with runs at the very times that their lines name, which a test can predict.
    pub fn without_schedule_offset(self) -> Self {
        Self { has_schedule_offset: false, ..self }
    }

    /// The rows to read for [`Policy::next_runs`].
    pub fn list_schedules(&self) -> Result<Vec<Address>, Error> {
        self.require(Capability::Jobs)?;
        Ok(self.blueprint.schedules.keys().map(|name| Space::schedules().at(name)).collect())
    }

    pub fn next_runs(&self, rows: Vec<Option<Record>>) -> Vec<NextRun> {
        let next_run = |(function, row): (&String, Option<Record>)| {
            let spec = self.blueprint.manifest.functions.get(function)?;
            Some(NextRun {
                function: function.clone(),
                schedule: spec.schedule.clone()?,
                time_zone: spec.time_zone.as_deref().unwrap_or(DEFAULT_TIME_ZONE).to_owned(),
                due_at: due_at(&Space::schedules().at(function), &row?)?,
            })
        };
        self.blueprint.schedules.keys().zip(rows).filter_map(next_run).collect()
    }

    /// Moves a schedule on to its next time, and starts one run for all the times that have come.
    pub(super) fn claim_schedule(
        &self,
        address: &Address,
        record: &Record,
        now: Timestamp,
        lease: Lease,
    ) -> Option<Claiming> {
        let (function, due) = (&address.key, due_at(address, record)?);
        let move_to = |due: Option<Timestamp>| {
            let put = due.map(|due| Action::Put(Put::new("").metadata(timing(due))));
            let guard = Guard::Etag(record.stamp.etag.to_string());
            Op::new(address.clone(), guard, put.unwrap_or(Action::Delete))
        };
        let schedule = self.blueprint.schedules.get(function);
        // A later release may know a time zone that this one does not, so the row is left to its runners.
        let spec = self.blueprint.manifest.functions.get(function);
        if schedule.is_none() && spec.is_some_and(|spec| spec.schedule.is_some()) {
            return None;
        }
        // As for a job, writing a row that is not due mends the index.
        let Some(schedule) = schedule.filter(|_| due <= now) else {
            let write = Write::exempt(vec![move_to(schedule.map(|_| due))]);
            return Some(Claiming { write, job: None });
        };
        let offset = self.schedule_offset();
        let intended_at = schedule.latest(Timestamp(due.0 - offset), Timestamp(now.0 - offset));
        let (id, until) = (JobId::of_run(function, intended_at), self.next_due(schedule, now));
        // An earlier run may still wait for another attempt, which this run takes the place of.
        let steps = vec![move_to(until), Op::new(id.waiting(), Guard::None, Action::Delete)];
        let run = Metadata {
            id,
            function: function.clone(),
            key: None,
            timing: Timing::at(Timestamp(intended_at.0 + offset)),
            attempts: 0,
            max_attempts: limits::JOB_DEFAULT_ATTEMPTS,
            last_error: None,
            caller: None,
            created_at: Some(now),
            is_cancelled: false,
            occurrence: Some(Occurrence { intended_at, until }),
        };
        Some(start(steps, run, Vec::new(), lease))
    }

    fn next_due(&self, schedule: &Schedule, now: Timestamp) -> Option<Timestamp> {
        let offset = self.schedule_offset();
        schedule.next(Timestamp(now.0 - offset)).map(|next| Timestamp(next.0 + offset))
    }

    /// Milliseconds by which this install's runs follow their times, so that installs do not all
    /// start together. Stored due times include it, so it never changes.
    fn schedule_offset(&self) -> i64 {
        if !self.has_schedule_offset {
            return 0;
        }
        let digest = Sha256::digest(&self.install);
        let number = digest[..8].iter().fold(0, |all, byte| all << 8 | u64::from(*byte));
        (number % OFFSET_MILLIS).cast_signed()
    }
}

fn timing(due: Timestamp) -> Option<String> {
    serde_json::to_string(&Timing::at(due)).ok()
}
