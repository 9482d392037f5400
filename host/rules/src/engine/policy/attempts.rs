//! What a runner does with a job: claim it, keep its lease, and end the attempt.
//!
//! The quotas on keys and bytes let these writes through, since a job that is stored must be able
//! to run and to end.

use std::time::Duration;

use super::{Policy, jobs::last_error};
use crate::{
    Action, Capability, Error, Expiry, Guard, Job, JobOutcome, JobState, Record, Timestamp,
    engine::{
        Address, JobId, JobRow, Lease, SpaceKind, Write,
        jobs::{Metadata, Timing},
        write::Op,
    },
    limits,
};

const FIRST_BACK_OFF_MILLIS: u64 = 1000;
const LONGEST_BACK_OFF_MILLIS: u64 = 3_600_000;

/// What to do about a row that was due.
#[derive(Debug)]
pub struct Claiming {
    /// A guard of it fails if another runner came first, or a job with the same key is running.
    /// A quota refuses it if as many of the install's jobs are running as may.
    pub write: Write,
    /// What to run once the write is stored.
    pub job: Option<(JobId, Job)>,
}

/// Why an attempt did not succeed.
#[derive(Debug, Clone, Copy)]
pub enum Setback<'a> {
    /// It failed with this error, and may do better next time.
    Error(&'a str),
    /// It failed with this error, and always will.
    Fatal(&'a str),
    /// It is no fault of the job's, which is due again after this long.
    Interrupted(Duration),
}

/// How an attempt that did not succeed is stored.
#[derive(Debug)]
pub struct Settlement {
    /// These must share a commit. The first puts the job's next row, and the second deletes its
    /// running one. The guards of both fail if that has changed.
    pub writes: [Write; 2],
    outcome: JobOutcome,
    /// The outcome if the first is refused.
    otherwise: JobOutcome,
}

impl Settlement {
    /// What came of the attempt, given whether each write was stored. None if the job had changed.
    pub fn outcome(&self, is_put: bool, is_deleted: bool) -> Option<JobOutcome> {
        is_deleted.then_some(if is_put { self.outcome } else { self.otherwise })
    }
}

impl<'a> Setback<'a> {
    /// What a lease that has run out is taken for.
    pub const LEASE_RAN_OUT: Self =
        Self::Error("its lease ran out, since its runner stopped or lost the database");

    pub fn error(self) -> Option<&'a str> {
        match self {
            Self::Error(error) | Self::Fatal(error) => Some(error),
            Self::Interrupted(_) => None,
        }
    }

    /// Whether a function's error says that there is no such function. The host cannot see which
    /// functions a handler has, so it goes by the words that the SDKs use.
    pub fn is_unknown_function(function: &str, error: &str) -> bool {
        // A message may escape or shorten a name, but not its first few plain characters.
        let plain_start = |name: &str| -> String {
            name.chars().take(16).take_while(|c| c.is_ascii_alphanumeric() || *c == '_').collect()
        };
        let named = error.strip_prefix("unknown function");
        let named = named.map(|rest| rest.trim_start_matches([' ', ':', '`', '"', '\'']));
        named.is_some_and(|named| plain_start(named) == plain_start(function))
    }
}

impl Policy {
    /// Takes a waiting job's row, or a schedule's, that the index of [due times](crate::engine::due_at) gave.
    pub fn claim(
        &self,
        address: &Address,
        record: Record,
        now: Timestamp,
        lease: Lease,
    ) -> Result<Option<Claiming>, Error> {
        self.require(Capability::Jobs)?;
        if address.space.kind() == SpaceKind::Schedules {
            return Ok(self.claim_schedule(address, &record, now, lease));
        }
        let Some(job) = JobRow::read(address.clone(), record) else { return Ok(None) };
        let only = |op| Ok(Some(Claiming { write: Write::exempt(vec![op]), job: None }));
        // The index is wrong after a migration down and up, and writing the row mends it.
        if job.due_at() > now {
            return only(job.op(Action::Put(job.metadata.put(&job.input))));
        }
        if job.metadata.occurrence.and_then(|run| run.until).is_some_and(|until| until <= now) {
            return only(job.op(Action::Delete));
        }
        Ok(Some(start(vec![job.op(Action::Delete)], job.metadata, job.input, lease)))
    }

    /// Starts a running job's lease again.
    pub fn renew(job: &JobRow) -> Write {
        Write::exempt(vec![job.op(Action::Put(job.metadata.put(&job.input)))])
    }

    /// Deletes a running job.
    pub fn complete(job: &JobRow) -> Write {
        Write::exempt(vec![job.op(Action::Delete)])
    }

    /// Ends an attempt that did not succeed. `jitter` is a random number.
    pub fn settle(job: &JobRow, setback: Setback<'_>, now: Timestamp, jitter: u64) -> Settlement {
        if job.metadata.is_cancelled {
            let writes = [Write::default(), Self::complete(job)];
            return Settlement { writes, outcome: JobOutcome::Lost, otherwise: JobOutcome::Lost };
        }
        let mut next = Metadata { timing: Timing::at(job.due_at()), ..job.metadata.clone() };
        let (error, may_retry) = match setback {
            Setback::Error(error) => (error, next.attempts < next.max_attempts),
            Setback::Fatal(error) => (error, false),
            Setback::Interrupted(pause) => {
                next.attempts = next.attempts.saturating_sub(1);
                next.timing.delay = Some(pause.as_millis() as u64).filter(|millis| *millis > 0);
                return requeue(job, &next, JobOutcome::HandedBack);
            }
        };
        next.last_error = Some(last_error(error));
        let (delay, until) =
            (back_off(next.attempts, jitter), next.occurrence.and_then(|it| it.until));
        if may_retry && until.is_none_or(|until| now.0.saturating_add_unsigned(delay) < until.0) {
            next.timing = Timing::after(delay);
            return requeue(job, &next, JobOutcome::Retrying);
        }
        let put = next.put(&job.input).expiry(Expiry::Seconds(limits::FAILED_JOB_SECONDS));
        let steps =
            vec![job.op(Action::Check), Op::new(job.id().failed(), Guard::None, Action::Put(put))];
        // No quota was asked when a schedule made its run, so one is before that run is kept.
        let write =
            if next.occurrence.is_some() { Write::new(steps) } else { Write::exempt(steps) };
        let writes = [write, Self::complete(job)];
        Settlement { writes, outcome: JobOutcome::Failed, otherwise: JobOutcome::Failed }
    }
}

/// Adds the step that makes a job a running one.
pub(super) fn start(
    mut steps: Vec<Op>,
    mut job: Metadata,
    input: Vec<u8>,
    lease: Lease,
) -> Claiming {
    job.attempts += 1;
    job.timing.lease = Some(lease);
    steps.push(Op::new(job.id.running(), Guard::Absent, Action::Put(job.put(&input))));
    let job = Some((job.id.clone(), job.into_job(JobState::Running, input)));
    Claiming { write: Write::exempt(steps), job }
}

/// A job with the same key may have come meanwhile, and then that one has replaced it.
fn requeue(job: &JobRow, next: &Metadata, outcome: JobOutcome) -> Settlement {
    let put = Op::new(job.id().waiting(), Guard::Absent, Action::Put(next.put(&job.input)));
    let writes = [Write::exempt(vec![job.op(Action::Check), put]), Policy::complete(job)];
    Settlement { writes, outcome, otherwise: JobOutcome::Lost }
}

/// Milliseconds to wait after an attempt: three times as long as after the one before, and up to a
/// quarter more, so that jobs which failed together do not come back together.
fn back_off(attempt: u32, jitter: u64) -> u64 {
    let tripled =
        FIRST_BACK_OFF_MILLIS.saturating_mul(3_u64.saturating_pow(attempt.saturating_sub(1)));
    let least = tripled.min(LONGEST_BACK_OFF_MILLIS / 5 * 4);
    least + jitter % (least / 4 + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_back_off_grows_from_a_second_to_an_hour_within_the_default_attempts() {
        let seconds = (1..limits::JOB_DEFAULT_ATTEMPTS).map(|attempt| back_off(attempt, 0) / 1000);
        assert_eq!(seconds.collect::<Vec<_>>(), [1, 3, 9, 27, 81, 243, 729, 2187, 2880]);
        assert_eq!((back_off(1, 250), back_off(1, 251)), (1250, 1000));
        assert_eq!(back_off(limits::JOB_ATTEMPTS, 720_000), LONGEST_BACK_OFF_MILLIS);
    }

    #[test]
    fn only_an_error_about_the_jobs_own_function_says_that_it_is_unknown() {
        for (function, error, is_unknown) in [
            ("remnid", "unknown function `remnid`; this extension has `remind`", true),
            ("größe", r#"unknown function "gr\u00f6\u00dfe""#, true),
            ("evaluate", "unknown function `sine`", false),
            ("run", "unknown function `running`", false),
            ("run", "unknown function `truncate`; try run", false),
            ("run", "unknown function: run", true),
            ("remind", "the CRM said: unknown function remind", false),
        ] {
            assert_eq!(Setback::is_unknown_function(function, error), is_unknown, "{error}");
        }
    }
}
