//! What a call can know of itself: where it runs, why, and for whom. Needs no capability.

use std::time::SystemTime;

use crate::{Decode, Error, Result, host, time, wit};

/// Why a function runs.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// Someone called it.
    Call,
    /// A job is due.
    Job(Attempt),
    /// Its schedule is due.
    #[non_exhaustive]
    Schedule {
        /// The time that the cron line names. Of several that were missed, it is the latest.
        intended_at: SystemTime,
        /// Each run of a schedule is a job.
        attempt: Attempt,
    },
}

/// One attempt at a job.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attempt {
    /// The job's ID. It is the same at every attempt, so another service can tell a repeat by it.
    pub job_id: String,
    /// 1 at the first attempt.
    pub number: u32,
    /// The most attempts that the job gets.
    pub max_attempts: u32,
}

impl Reason {
    /// The attempt, for a job or a schedule.
    pub fn attempt(&self) -> Option<&Attempt> {
        match self {
            Self::Call => None,
            Self::Job(attempt) | Self::Schedule { attempt, .. } => Some(attempt),
        }
    }

    pub(crate) fn from_wit(trigger: wit::Trigger) -> Self {
        let attempt = |wit::JobAttempt { id, attempt, max_attempts }| Attempt {
            job_id: id,
            number: attempt,
            max_attempts,
        };
        match trigger {
            wit::Trigger::Call => Self::Call,
            wit::Trigger::Job(job) => Self::Job(attempt(job)),
            wit::Trigger::Schedule(run) => Self::Schedule {
                intended_at: time::from_wit(run.intended_at),
                attempt: attempt(run.job),
            },
        }
    }
}

/// The tenant's name.
pub fn tenant() -> String {
    host::context::tenant()
}

/// The install's name within its tenant.
pub fn install() -> String {
    host::context::install()
}

/// The version of the extension that is running.
pub fn version() -> String {
    host::context::version()
}

/// What tags this call in the operator's log, if anything does. For a job it is the job's ID.
pub fn request_id() -> Option<String> {
    host::context::request_id()
}

/// Why this call runs.
pub fn reason() -> Reason {
    Reason::from_wit(host::context::reason())
}

/// Who is calling: a JSON object that the platform vouches for, such as its signed-in user.
/// A job has the caller of the call that made it, and a schedule's run has none.
pub fn caller<T: Decode>() -> Result<Option<T>> {
    let caller = host::context::caller().map(|json| T::decode(json.into())).transpose();
    caller.map_err(|cause| Error::Json(format!("the caller does not fit its Rust type: {cause}")))
}
