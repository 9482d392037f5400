use std::time::SystemTime;

use crate::{Decode, Result, codec, time, wit};

/// A job, as it was read.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Job {
    /// The ID that the host gave it.
    pub id: String,
    /// The function that it calls.
    pub function: String,
    /// Where it stands.
    pub state: State,
    /// Its key.
    pub key: Option<String>,
    /// When its next attempt is due, or its last one was.
    pub due_at: SystemTime,
    /// The attempts that have begun.
    pub attempts: u32,
    /// The most attempts that it gets.
    pub max_attempts: u32,
    /// Why its last attempt failed.
    pub last_error: Option<String>,
    input: Option<Vec<u8>>,
}

/// Where a job stands. One that has succeeded is gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// Its next attempt has yet to begin.
    Waiting,
    /// An attempt has begun.
    Running,
    /// It gets no more attempts, and is kept for 7 days.
    Failed,
}

impl Job {
    /// The function's input. A list leaves it out, and [`get`](crate::jobs::get) reads it.
    pub fn input<T: Decode>(&self) -> Result<Option<T>> {
        let load = |bytes| codec::load("input of the job", &self.id, bytes);
        self.input.as_deref().map(load).transpose()
    }

    pub(crate) fn from_wit(job: wit::Job) -> Self {
        Self {
            id: job.id,
            function: job.function,
            state: match job.state {
                wit::JobState::Waiting => State::Waiting,
                wit::JobState::Running => State::Running,
                wit::JobState::Failed => State::Failed,
            },
            key: job.key,
            due_at: time::from_wit(job.due_at),
            attempts: job.attempts,
            max_attempts: job.max_attempts,
            last_error: job.last_error,
            input: job.input,
        }
    }
}
