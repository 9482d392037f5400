//! Jobs, as those who make and read them see them.

use std::time::Duration;

use crate::{Caller, Timestamp};

/// When a job is due, by the database's clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Due {
    /// This long after it is stored.
    After(Duration),
    /// At this time, or at once if that has passed.
    At(Timestamp),
}

/// A later call of one of an install's functions.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NewJob {
    /// The function to call.
    pub function: String,
    /// Its input, of at most 64 KiB.
    pub input: Vec<u8>,
    /// A year ahead at most.
    pub due: Due,
    /// With one, it replaces the waiting job that has the same.
    pub key: Option<String>,
    /// The most attempts; 10 if none.
    pub attempts: Option<u32>,
    /// Who the function is told is calling.
    pub caller: Option<Caller>,
}

impl NewJob {
    /// A job that is due at once.
    pub fn new(function: impl Into<String>, input: impl Into<Vec<u8>>) -> Self {
        Self {
            function: function.into(),
            input: input.into(),
            due: Due::After(Duration::ZERO),
            key: None,
            attempts: None,
            caller: None,
        }
    }
}

/// Where a job stands. One that has succeeded is gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum JobState {
    /// Its next attempt has yet to begin.
    Waiting,
    /// A runner has its lease.
    Running,
    /// It gets no more attempts, and is kept for 7 days.
    Failed,
}

impl JobState {
    /// Its word in JSON and in tables.
    pub fn name(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Running => "running",
            Self::Failed => "failed",
        }
    }
}

/// A job, as it was read.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Job {
    /// Its ID, which is the same at every attempt.
    pub id: String,
    /// The function that it calls.
    pub function: String,
    /// Where it stands.
    pub state: JobState,
    /// Its key.
    pub key: Option<String>,
    /// When its next attempt is due, or its last one was.
    pub due_at: Timestamp,
    /// The attempts that have begun.
    pub attempts: u32,
    /// The most attempts that it gets.
    pub max_attempts: u32,
    /// Why its last attempt failed. It holds no control characters.
    pub last_error: Option<String>,
    /// For a run of a schedule, the time that the cron line names.
    pub intended_at: Option<Timestamp>,
    /// The caller of the call that made it.
    pub caller: Option<Caller>,
    /// When it was made.
    pub created_at: Timestamp,
    /// The function's input. A list leaves it out.
    pub input: Option<Vec<u8>>,
}

/// Which jobs to list.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct JobQuery {
    /// Those that have failed, and not those that wait or run.
    pub failed: bool,
    /// The most jobs.
    pub limit: Option<u32>,
    /// The cursor of the page before.
    pub cursor: Option<String>,
}

/// Part of a list of jobs, from one snapshot.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct JobPage {
    /// The jobs, in the order of their IDs.
    pub jobs: Vec<Job>,
    /// Where the next page starts; none on the last.
    pub cursor: Option<String>,
}

/// What came of one attempt at a job.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum JobOutcome {
    /// It succeeded, and the job is gone.
    Done,
    /// It failed, and the job waits for its next attempt.
    Retrying,
    /// It failed, and was the last.
    Failed,
    /// The runner gave the job back, which does not count as an attempt.
    HandedBack,
    /// The job was no longer this runner's: it was cancelled or replaced, or the lease ran out.
    /// It is also the outcome if the database did not say whether the attempt's end was stored.
    Lost,
}

impl JobOutcome {
    /// Its word in logs and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Done => "done",
            Self::Retrying => "retrying",
            Self::Failed => "failed",
            Self::HandedBack => "handed-back",
            Self::Lost => "lost",
        }
    }
}

/// The next run of a function that has a schedule.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NextRun {
    /// The function.
    pub function: String,
    /// Its cron line.
    pub schedule: String,
    /// The line's time zone.
    pub time_zone: String,
    /// When it is due, with the install's offset.
    pub due_at: Timestamp,
}
