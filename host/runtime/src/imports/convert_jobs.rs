//! As `convert.rs`, for the interfaces `jobs` and `context`. The test double compiles this file too.

use std::time::Duration;

use cubbyhole_rules::{self as rules, Timestamp};

use super::{
    convert::{IntoRules, IntoWit},
    extension::{context, jobs},
};

/// The job that a guest asks for, in a call from `caller`.
pub(super) fn new_job(
    function: String,
    input: Vec<u8>,
    options: Option<jobs::JobOptions>,
    caller: Option<rules::Caller>,
) -> rules::NewJob {
    let mut job = rules::NewJob::new(function, input);
    job.caller = caller;
    if let Some(jobs::JobOptions { due, key, attempts }) = options {
        (job.key, job.attempts) = (key, attempts);
        job.due = due.map_or(job.due, IntoRules::into_rules);
    }
    job
}

impl IntoRules<rules::Due> for jobs::Due {
    fn into_rules(self) -> rules::Due {
        match self {
            Self::After(millis) => rules::Due::After(Duration::from_millis(millis)),
            Self::At(millis) => rules::Due::At(Timestamp(millis.try_into().unwrap_or(i64::MAX))),
        }
    }
}

impl IntoRules<rules::JobQuery> for jobs::JobQuery {
    fn into_rules(self) -> rules::JobQuery {
        let mut query = rules::JobQuery::default();
        (query.failed, query.limit, query.cursor) = (self.failed, self.limit, self.cursor);
        query
    }
}

impl IntoWit<jobs::Job> for rules::Job {
    fn into_wit(self) -> jobs::Job {
        jobs::Job {
            id: self.id,
            function: self.function,
            state: match self.state {
                rules::JobState::Running => jobs::JobState::Running,
                rules::JobState::Failed => jobs::JobState::Failed,
                _ => jobs::JobState::Waiting,
            },
            key: self.key,
            due_at: millis(self.due_at),
            attempts: self.attempts,
            max_attempts: self.max_attempts,
            last_error: self.last_error,
            input: self.input,
        }
    }
}

impl IntoWit<jobs::JobPage> for rules::JobPage {
    fn into_wit(self) -> jobs::JobPage {
        let jobs = self.jobs.into_iter().map(IntoWit::into_wit).collect();
        jobs::JobPage { jobs, cursor: self.cursor }
    }
}

/// Why a call runs, given the job that it is an attempt at.
impl IntoWit<context::Trigger> for Option<&rules::Job> {
    fn into_wit(self) -> context::Trigger {
        let Some(running) = self else { return context::Trigger::Call };
        let job = context::JobAttempt {
            id: running.id.clone(),
            attempt: running.attempts,
            max_attempts: running.max_attempts,
        };
        match running.intended_at.map(millis) {
            Some(intended_at) => {
                context::Trigger::Schedule(context::ScheduledRun { intended_at, job })
            }
            None => context::Trigger::Job(job),
        }
    }
}

fn millis(time: Timestamp) -> u64 {
    time.0.try_into().unwrap_or(0)
}
