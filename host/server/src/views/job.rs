//! The JSON of jobs and schedules.

use cubbyhole_rules::{self as rules, Capability, JobOutcome, Timestamp};
use cubbyhole_runtime::{JobReport, Observer};
use cubbyhole_store::Scope;
use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

use super::value::{Encoded, Raw, or_null};

/// A job. A list leaves out its input and its caller.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Job {
    id: String,
    function: String,
    /// `waiting`, `running` or `failed`.
    state: &'static str,
    /// When its next attempt is due, or its last one was.
    #[schema(value_type = String, format = DateTime)]
    due_at: Timestamp,
    /// The attempts that have begun.
    attempts: u32,
    max_attempts: u32,
    #[schema(required)]
    last_error: Option<String>,
    #[schema(required)]
    key: Option<String>,
    /// For a run of a schedule, the time that the cron line names.
    #[schema(value_type = Option<String>, format = DateTime, required)]
    intended_at: Option<Timestamp>,
    #[schema(value_type = String, format = DateTime)]
    created_at: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    caller: Option<Raw>,
    /// Left out if the input is empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Value)]
    input: Option<Raw>,
    /// In place of an `input` that is not JSON.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    input_base64: Option<String>,
}

impl From<rules::Job> for Job {
    fn from(job: rules::Job) -> Self {
        let caller = job.caller.map(|caller| caller.as_str().to_owned());
        let input = job.input.as_deref().filter(|input| !input.is_empty());
        let input = input.map(Encoded::new).unwrap_or_default();
        Self {
            id: job.id,
            function: job.function,
            state: job.state.name(),
            due_at: job.due_at,
            attempts: job.attempts,
            max_attempts: job.max_attempts,
            last_error: job.last_error,
            key: job.key,
            intended_at: job.intended_at,
            created_at: job.created_at,
            caller: job.input.is_some().then(|| or_null(caller)),
            input: input.json,
            input_base64: input.base64,
        }
    }
}

/// A schedule, and when it next runs.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Schedule {
    function: String,
    /// The cron line.
    schedule: String,
    time_zone: String,
    #[schema(value_type = String, format = DateTime)]
    due_at: Timestamp,
}

/// What every page of an install's jobs says beside them.
#[derive(Serialize, ToSchema)]
pub struct Timetable {
    schedules: Vec<Schedule>,
    /// Whether nothing runs, because the install is denied `jobs`.
    paused: bool,
}

impl Timetable {
    pub fn new(scope: &Scope, next_runs: Vec<rules::NextRun>) -> Self {
        let view = |rules::NextRun { function, schedule, time_zone, due_at, .. }| Schedule {
            function,
            schedule,
            time_zone,
            due_at,
        };
        Self { schedules: next_runs.into_iter().map(view).collect(), paused: is_paused(scope) }
    }
}

/// Whether the install asks for `jobs`, and is denied that.
pub fn is_paused(scope: &Scope) -> bool {
    let binding = scope.binding();
    binding.manifest().capabilities.contains(&Capability::Jobs)
        && binding.require(Capability::Jobs).is_err()
}

/// A job that was added or retried.
#[derive(Serialize, ToSchema)]
pub struct QueuedJob {
    pub id: String,
    /// Whether it waits until the install is granted `jobs`.
    pub paused: bool,
}

impl QueuedJob {
    pub fn new(scope: &Scope, id: String) -> Self {
        Self { id, paused: is_paused(scope) }
    }
}

/// How many attempts at jobs ended in each way.
#[derive(Clone, Copy, Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct JobCounts {
    pub done: u64,
    /// Failed, and will be tried again.
    pub retrying: u64,
    /// Failed for good.
    pub failed: u64,
    /// Given back unfinished, which does not count as an attempt.
    pub handed_back: u64,
    /// Cancelled or replaced meanwhile, or taken over by another runner.
    pub lost: u64,
}

/// Counts the attempts of one dispatcher.
#[derive(Default)]
pub struct JobCounter(Mutex<JobCounts>);

impl JobCounter {
    pub fn counts(&self) -> JobCounts {
        *self.0.lock()
    }
}

impl Observer for JobCounter {
    fn job(&self, report: &JobReport<'_>) {
        let counts = &mut *self.0.lock();
        *match report.outcome {
            JobOutcome::Done => &mut counts.done,
            JobOutcome::Retrying => &mut counts.retrying,
            JobOutcome::Failed => &mut counts.failed,
            JobOutcome::HandedBack => &mut counts.handed_back,
            _ => &mut counts.lost,
        } += 1;
    }
}
