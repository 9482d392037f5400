use std::time::{Duration, SystemTime};

use crate::{Encode, Error, Overdraft, QuotaLevel, Result, host, time, wit};

/// A job to store. Unless told otherwise it is due at once, has no key, and gets 10 attempts.
#[derive(Debug, Clone)]
#[must_use = "nothing is stored until `enqueue` is called"]
pub struct NewJob {
    function: String,
    /// A failure to encode it is reported by `enqueue`.
    input: Result<Vec<u8>>,
    options: wit::JobOptions,
}

impl NewJob {
    /// A call of one of the install's functions, with an input of at most 65,536 bytes.
    pub fn new(function: impl Into<String>, input: &(impl Encode + ?Sized)) -> Self {
        let options = wit::JobOptions { due: None, key: None, attempts: None };
        Self { function: function.into(), input: input.encode(), options }
    }

    /// Makes it due this long after it is stored, which is 366 days at most.
    pub fn after(mut self, delay: Duration) -> Self {
        self.options.due = Some(wit::Due::After(time::millis(delay)));
        self
    }

    /// Makes it due at a time up to 366 days ahead, or at once if that has passed.
    pub fn at(mut self, time: SystemTime) -> Self {
        self.options.due = Some(wit::Due::At(time::to_wit(time)));
        self
    }

    /// Gives it a key of 1 to 255 characters. It replaces the waiting job that has the same key,
    /// and never runs beside another that has it.
    pub fn key(mut self, key: impl Into<String>) -> Self {
        self.options.key = Some(key.into());
        self
    }

    /// Sets the most attempts, from 1 to 100.
    pub fn attempts(mut self, attempts: u32) -> Self {
        self.options.attempts = Some(attempts);
        self
    }

    /// Stores the job, and gives its ID.
    pub fn enqueue(self) -> Result<String> {
        let stored = host::jobs::enqueue(&self.function, &self.input?, Some(&self.options));
        stored.map_err(|error| match error {
            // A job is in no namespace, and WIT has no other case for the limit on waiting jobs.
            wit::Error::QuotaExceeded(Overdraft {
                level: QuotaLevel::Namespace,
                used,
                limit,
                ..
            }) => Error::TooManyJobs { waiting: used, limit },
            other => other.into(),
        })
    }
}
