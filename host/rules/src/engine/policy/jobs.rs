//! What a guest and the operator do with jobs.

use std::time::Duration;

use super::{Misfit, Policy, Restored};
use crate::{
    Action, Caller, Capability, Due, Error, Guard, JobQuery, JobState, NewJob, Timestamp,
    engine::{
        Address, JobId, JobListing, JobRow, JobsNamed, Write,
        jobs::{Metadata, Timing},
        write::Op,
    },
    limits, names, text,
};

impl Policy {
    /// Gives the job's ID with its write. `unique` is 128 bits that never repeat and, for the
    /// order of a list, start with the time.
    pub fn enqueue(&self, job: &NewJob, unique: u128) -> Result<(JobId, Write), Error> {
        self.require(Capability::Jobs)?;
        self.check_asks_for_jobs()?;
        let timing = match job.due {
            Due::After(delay) => Timing::after(delay_millis(delay)?),
            Due::At(time) => Timing { due_at: Some(time.max(Timestamp(0))), ..Timing::after(0) },
        };
        let metadata = Metadata {
            id: JobId::new(job.key.as_deref(), unique),
            function: job.function.clone(),
            key: job.key.clone(),
            timing,
            attempts: 0,
            max_attempts: job.attempts.unwrap_or(limits::JOB_DEFAULT_ATTEMPTS),
            last_error: None,
            caller: job.caller.as_ref().map(|caller| caller.as_str().to_owned()),
            created_at: None,
            occurrence: None,
            is_cancelled: false,
        };
        check_job(&metadata, &job.input)?;
        let put =
            Op::new(metadata.id.waiting(), Guard::None, Action::Put(metadata.put(&job.input)));
        let put = Op { due_at: timing.due_at, is_new: job.key.is_none(), ..put };
        Ok((metadata.id, put.into()))
    }

    /// The rows at which these jobs can be, to be read from one snapshot for [`JobsNamed::among`].
    pub fn find_jobs(&self, named: JobsNamed<'_>) -> Result<Vec<Address>, Error> {
        self.require(Capability::Jobs)?;
        if let JobsNamed::Key(key) = named {
            check_key(key)?;
        }
        Ok(named.addresses())
    }

    pub fn list_jobs(&self, query: &JobQuery) -> Result<JobListing, Error> {
        self.require(Capability::Jobs)?;
        JobListing::new(&self.install, query)
    }

    /// Cancels jobs that were read, unless one has moved since. It leaves out the job `own`, if that
    /// is who asks. The write has a step for each job that it cancels.
    pub fn cancel_jobs(&self, jobs: &[JobRow], own: Option<&JobId>) -> Result<Write, Error> {
        self.require(Capability::Jobs)?;
        let is_own = |job: &JobRow| own.is_some_and(|own| own.running() == job.address);
        let cancel = |job: &JobRow| {
            // A plain function goes on, and its row keeps others with its key from starting meanwhile.
            let is_atomic = self.blueprint.manifest.is_atomic(&job.metadata.function);
            if job.state() != JobState::Running || is_atomic {
                return job.op(Action::Delete);
            }
            job.op(Action::Put(
                Metadata { is_cancelled: true, ..job.metadata.clone() }.put(&job.input),
            ))
        };
        let jobs = jobs.iter().filter(|job| !is_own(job) && !job.metadata.is_cancelled);
        Ok(Write::exempt(jobs.map(cancel).collect()))
    }

    /// Makes a failed job due at once, with all its attempts. The second step's guard fails if
    /// another job with its key is waiting.
    pub fn retry_failed_job(&self, job: &JobRow) -> Result<Write, Error> {
        self.require(Capability::Jobs)?;
        let mut metadata =
            Metadata { timing: Timing::after(0), attempts: 0, ..job.metadata.clone() };
        metadata.occurrence.iter_mut().for_each(|run| run.until = None);
        let put = Op::new(job.id().waiting(), Guard::Absent, Action::Put(metadata.put(&job.input)));
        Ok(Write::new(vec![job.op(Action::Delete), put]))
    }

    /// Makes a waiting job due at once.
    pub fn hasten_job(&self, job: &JobRow) -> Result<Write, Error> {
        self.require(Capability::Jobs)?;
        let metadata = Metadata { timing: Timing::after(0), ..job.metadata.clone() };
        Ok(job.op(Action::Put(metadata.put(&job.input))).into())
    }

    /// Takes what [`JobRow::exported`] gave.
    pub fn restore_job(&self, exported: &str, input: &[u8]) -> Result<Restored, Error> {
        let mut metadata: Metadata = serde_json::from_str(exported).map_err(|cause| {
            Error::Invalid(format!("`job` is not valid: {}", text::printable(&cause.to_string())))
        })?;
        check_job(&metadata, input)?;
        let due_at = metadata.timing.due_at.ok_or_else(|| Error::invalid("a job needs `dueAt`"))?;
        let keyed = metadata.key.as_deref().map(|key| JobId::new(Some(key), 0));
        if keyed.is_some_and(|it| it.row_key() != metadata.id.row_key()) {
            return Err(Error::invalid("the job's `id` is not one for its `key`"));
        }
        if metadata.attempts >= metadata.max_attempts {
            return Err(Error::invalid("a waiting job has fewer `attempts` than `maxAttempts`"));
        }
        metadata.caller.as_deref().map(Caller::new).transpose()?;
        metadata.last_error = metadata.last_error.as_deref().map(last_error);
        (metadata.timing, metadata.occurrence) = (Timing::at(due_at), None);
        metadata.is_cancelled = false;
        let put = Op::new(metadata.id.waiting(), Guard::None, Action::Put(metadata.put(input)));
        let misfit = self.check_asks_for_jobs().err().map(|why| (Misfit::Undeclared, why));
        Ok(Restored { write: Op { due_at: Some(due_at), ..put }.into(), misfit })
    }

    fn check_asks_for_jobs(&self) -> Result<(), Error> {
        if self.blueprint.manifest.capabilities.contains(&Capability::Jobs) {
            return Ok(());
        }
        Err(Error::invalid("the job would never run, since the manifest does not ask for `jobs`"))
    }
}

/// An error's text as a job keeps it.
pub(super) fn last_error(error: &str) -> String {
    let error = text::printable(error);
    if error.len() <= limits::JOB_ERROR_BYTES {
        return error.into_owned();
    }
    format!("{}…", &error[..error.floor_char_boundary(limits::JOB_ERROR_BYTES - '…'.len_utf8())])
}

fn check_job(job: &Metadata, input: &[u8]) -> Result<(), Error> {
    names::check_function(&job.function)?;
    Error::check_size("job's input", input.len(), limits::JOB_INPUT_BYTES)?;
    job.key.as_deref().map_or(Ok(()), check_key)?;
    let (attempts, most) = (job.max_attempts, limits::JOB_ATTEMPTS);
    if !(1..=most).contains(&attempts) {
        return Err(Error::Invalid(format!("a job gets 1 to {most} attempts, not {attempts}")));
    }
    Ok(())
}

fn check_key(key: &str) -> Result<(), Error> {
    names::check_named_key("job's key", key)
}

/// Rounds up, since a job is never early.
fn delay_millis(delay: Duration) -> Result<u64, Error> {
    let millis = u64::try_from(delay.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX);
    Op::check_ahead(millis).map(|()| millis)
}
