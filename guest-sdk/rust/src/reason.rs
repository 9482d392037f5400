use std::time::SystemTime;

use crate::{time, wit};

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
