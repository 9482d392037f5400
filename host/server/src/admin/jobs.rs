//! An install's jobs and schedules.

use std::{sync::Arc, time::Duration};

use axum::{extract::State, http::HeaderMap};
use cubbyhole_rules::{self as rules, Caller, Due, JobQuery, Timestamp, text};
use cubbyhole_runtime::JobOptions;
use serde::{Deserialize, Serialize};
use tracing::info;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};
use uuid::Uuid;

use super::{
    answer::{Answer, Created, created, ok},
    target::{InstallPath, Target},
};
use crate::{
    app::{App, AppState},
    failure::Failure,
    http::{
        caller::{self, CallerHeader},
        extract::{Input, NoBody, NoQuery, Path, Query},
        json::present,
        value::{from_base64, into_text},
    },
    views::{Deleted, Job, JobCounter, JobCounts, QueuedJob, Raw, Timetable},
};

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new()
        .routes(routes!(list_jobs, add_job))
        .routes(routes!(get_job))
        .routes(routes!(cancel_job))
        .routes(routes!(retry_job))
        .routes(routes!(run_install_jobs))
        .routes(routes!(run_jobs))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ListQuery {
    /// The jobs that have failed, in place of those that wait or run.
    #[serde(default)]
    failed: bool,
    /// The `nextCursor` of the page before.
    cursor: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 25)]
    limit: Option<u32>,
}

/// Part of a list of jobs.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct JobPage {
    items: Vec<Job>,
    /// Null at the end.
    #[schema(required)]
    next_cursor: Option<String>,
    #[serde(flatten)]
    timetable: Timetable,
}

/// List an install's jobs, and the next run of each of its schedules.
#[utoipa::path(get, path = "/v1/installs/{id}/jobs", tag = "jobs", params(InstallPath, ListQuery),
    responses((status = 200, description = "One page.", body = JobPage)))]
async fn list_jobs(target: Target, Query(asked): Query<ListQuery>) -> Answer<JobPage> {
    let mut query = JobQuery::default();
    (query.failed, query.cursor, query.limit) = (asked.failed, asked.cursor, asked.limit);
    let scope = target.data();
    let page = scope.jobs(&query).await?;
    ok(JobPage {
        items: page.jobs.into_iter().map(Job::from).collect(),
        next_cursor: page.cursor,
        timetable: Timetable::new(&scope, scope.schedules().await?),
    })
}

/// A job to add. With neither `delaySeconds` nor `dueAt`, it is due at once.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"function": "remind", "input": {"ticket": 7}, "delaySeconds": 3600})))]
struct NewJob {
    function: String,
    /// Without it or `inputBase64`, the input is empty.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Value)]
    input: Option<Raw>,
    input_base64: Option<String>,
    #[schema(minimum = 0)]
    delay_seconds: Option<f64>,
    #[schema(value_type = Option<String>, format = DateTime)]
    due_at: Option<Timestamp>,
    /// Replaces the waiting job that has this key.
    key: Option<String>,
    /// The most attempts.
    #[schema(minimum = 1, maximum = 100, default = 10)]
    attempts: Option<u32>,
    /// In place of the header `Cubbyhole-Caller`.
    #[schema(value_type = Option<Object>)]
    caller: Option<Raw>,
}

impl NewJob {
    fn read(self, header: Option<Caller>) -> Result<rules::NewJob, Failure> {
        let both = |field, other| {
            Failure::invalid_field(field, format!("give only one of `{field}` and `{other}`"))
        };
        let input = match (self.input, self.input_base64) {
            (Some(_), Some(_)) => return Err(both("input", "inputBase64")),
            (Some(json), None) => into_text(json).into_bytes(),
            (None, base64) => from_base64("inputBase64", &base64.unwrap_or_default())?,
        };
        let mut job = rules::NewJob::new(self.function, input);
        job.due = match (self.delay_seconds, self.due_at) {
            (Some(_), Some(_)) => return Err(both("delaySeconds", "dueAt")),
            (Some(seconds), None) if seconds < 0.0 => {
                let message = "`delaySeconds` must be 0 or more";
                return Err(Failure::invalid_field("delaySeconds", message));
            }
            // The store refuses a delay that is too long, and names the limit.
            (Some(seconds), None) => {
                Due::After(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
            }
            (None, time) => time.map_or(job.due, Due::At),
        };
        job.caller = match (self.caller, header) {
            (Some(_), Some(_)) => return Err(both("caller", "Cubbyhole-Caller")),
            (Some(json), None) => Some(Caller::new(json.get())?),
            (None, header) => header,
        };
        (job.key, job.attempts) = (self.key, self.attempts);
        Ok(job)
    }
}

/// Add a job.
#[utoipa::path(post, path = "/v1/installs/{id}/jobs", tag = "jobs",
    params(InstallPath, CallerHeader), request_body = NewJob,
    responses((status = 201, description = "Its ID.", body = QueuedJob)))]
async fn add_job(
    target: Target,
    _: NoQuery,
    headers: HeaderMap,
    Input(new): Input<NewJob>,
) -> Created<QueuedJob> {
    let (scope, job) = (target.data(), new.read(caller::read(&headers)?)?);
    let id = scope.enqueue(&job).await?;
    info!(job = id, "added a job");
    created(QueuedJob::new(&scope, id))
}

fn no_such_job(id: &str) -> Failure {
    Failure::not_found(format!("there is no job {}", text::quoted(id)))
}

/// Show a job, with its input and its caller.
#[utoipa::path(get, path = "/v1/installs/{id}/jobs/{jobId}", tag = "jobs",
    params(InstallPath, ("jobId" = String, Path)),
    responses((status = 200, description = "The job.", body = Job)))]
async fn get_job(target: Target, Path((_install, id)): Path<(String, String)>) -> Answer<Job> {
    ok(target.data().job(&id).await?.ok_or_else(|| no_such_job(&id))?)
}

/// Cancel a job, whether it waits, runs or has failed.
#[utoipa::path(post, path = "/v1/installs/{id}/jobs/{jobId}/cancel", tag = "jobs",
    params(InstallPath, ("jobId" = String, Path)),
    responses((status = 200, description = "It is gone.", body = Deleted)))]
async fn cancel_job(
    target: Target,
    _: NoQuery,
    Path((_install, id)): Path<(String, String)>,
    _: NoBody,
) -> Answer<Deleted> {
    if !target.data().cancel_job(&id).await? {
        return Err(no_such_job(&id));
    }
    info!(job = id, "cancelled a job");
    ok(true)
}

/// Make a job due now. One that has failed gets all its attempts again.
#[utoipa::path(post, path = "/v1/installs/{id}/jobs/{jobId}/retry", tag = "jobs",
    params(InstallPath, ("jobId" = String, Path)),
    responses(
        (status = 200, description = "It is due.", body = QueuedJob),
        (status = 409, description = "`CONFLICT`: it is running, or another with its key waits."),
    ))]
async fn retry_job(
    target: Target,
    _: NoQuery,
    Path((_install, id)): Path<(String, String)>,
    _: NoBody,
) -> Answer<QueuedJob> {
    let scope = target.data();
    scope.retry_job(&id).await?;
    info!(job = id, "retried a job");
    ok(QueuedJob::new(&scope, id))
}

/// Run an install's jobs that are due, on this runner, and wait for them.
#[utoipa::path(post, path = "/v1/installs/{id}/jobs/run", tag = "jobs", params(InstallPath),
    responses((status = 200, description = "How the attempts ended.", body = JobCounts)))]
async fn run_install_jobs(
    State(app): AppState,
    target: Target,
    _: NoQuery,
    _: NoBody,
) -> Answer<JobCounts> {
    target.own_scope().current().await?;
    run_due(&app, Some(target.id())).await
}

/// Run every install's jobs that are due, on this runner, and wait for them.
#[utoipa::path(post, path = "/v1/jobs/run", tag = "jobs",
    responses((status = 200, description = "How the attempts ended.", body = JobCounts)))]
async fn run_jobs(State(app): AppState, _: NoQuery, _: NoBody) -> Answer<JobCounts> {
    run_due(&app, None).await
}

async fn run_due(app: &App, install: Option<Uuid>) -> Answer<JobCounts> {
    let counter = Arc::new(JobCounter::default());
    let mut options = JobOptions::default();
    options.install = install;
    options.only_due = true;
    options.lease = app.job_lease;
    options.observer = Some(counter.clone());
    let dispatcher = app.runtime.start_jobs(options).map_err(Failure::internal)?;
    match app.shutdown.begun.run_until_cancelled(dispatcher.finished()).await {
        Some(finished) => finished?,
        None => app.shutdown.finish_jobs(dispatcher).await,
    }
    ok(counter.counts())
}
