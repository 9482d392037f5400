//! `jobs`: an install's jobs and schedules.

mod read;
mod run_due;

use std::time::Duration;

use anyhow::{Error, Result, anyhow};
use clap::{Args, Subcommand};
use cubbyhole_rules::{Caller, Due, NewJob, Timestamp, text::quoted};
use cubbyhole_server::views::{Deleted, QueuedJob, is_paused};
use cubbyhole_store::{AdminError, Scope};

use super::Target;
use crate::{
    context::Context,
    failure::hinted,
    guest::{CallInput, parse_caller},
    output, units,
};

#[derive(Subcommand)]
pub enum Command {
    /// List the jobs that wait or run, and when each schedule next runs
    List(read::List),
    /// Show a job, with its input and its caller
    Show(JobArgs),
    /// Add a job: a later call of one of the install's functions
    Add(Add),
    /// Delete a job, whether it waits, runs or has failed
    Cancel(JobArgs),
    /// Make a job due now; one that has failed gets all its attempts again
    Retry(JobArgs),
    /// Run the jobs and schedules that are due, and then end
    Run(run_due::RunDue),
}

#[derive(Args)]
pub struct JobArgs {
    #[command(flatten)]
    target: Target,
    /// The job's ID
    id: String,
}

#[derive(Args)]
pub struct Add {
    #[command(flatten)]
    target: Target,
    /// The function to call
    function: String,
    #[command(flatten)]
    input: CallInput,
    /// Run it after this long, such as 90s, 1h or 7d [default: at once]
    #[arg(long = "in", value_name = "TIME", value_parser = units::parse_time_or_zero)]
    delay: Option<Duration>,
    /// Run it at this time, such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "TIME", value_parser = units::parse_instant, conflicts_with = "delay")]
    at: Option<Timestamp>,
    /// Replace the waiting job that has this key
    #[arg(long, value_name = "TEXT", allow_negative_numbers = true)]
    key: Option<String>,
    /// The most attempts, up to 100 [default: 10]
    #[arg(long, value_name = "N")]
    attempts: Option<u32>,
    /// Who the function is told is calling, such as '{"user": "ada"}'
    #[arg(long, value_name = "JSON", value_parser = parse_caller)]
    caller: Option<Caller>,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::List(list) => list.run(context).await,
            Self::Show(job) => read::show(context, &job).await,
            Self::Add(add) => add.run(context).await,
            Self::Cancel(job) => job.cancel(context).await,
            Self::Retry(job) => job.retry(context).await,
            Self::Run(run) => run.run(context).await,
        }
    }
}

impl Add {
    async fn run(self, context: &Context) -> Result<()> {
        let mut job = NewJob::new(self.function, self.input.read()?);
        job.due = self.at.map_or(Due::After(self.delay.unwrap_or_default()), Due::At);
        (job.key, job.attempts, job.caller) = (self.key, self.attempts, self.caller);
        let scope = context.scope(&self.target.install).await?;
        let id = scope.enqueue(&job).await?;
        warn_if_paused(&scope);
        let text = format!("Added the job {id}.");
        context.report(&QueuedJob::new(&scope, id), text)
    }
}

impl JobArgs {
    async fn cancel(self, context: &Context) -> Result<()> {
        let scope = context.scope(&self.target.install).await?;
        if !scope.cancel_job(&self.id).await? {
            return Err(self.not_found(&scope));
        }
        context.report(&Deleted::from(true), format!("Cancelled the job {}.", self.id))
    }

    async fn retry(self, context: &Context) -> Result<()> {
        let scope = context.scope(&self.target.install).await?;
        scope.retry_job(&self.id).await.map_err(|error| match error {
            AdminError::NotFound(_) => self.not_found(&scope),
            other => other.into(),
        })?;
        warn_if_paused(&scope);
        let text = format!("The job {} is due now.", self.id);
        context.report(&QueuedJob::new(&scope, self.id), text)
    }

    fn not_found(&self, scope: &Scope) -> Error {
        let path = scope.binding().install.path();
        let hint =
            format!("one that has succeeded is gone; `cubbyhole jobs list {path}` shows the rest");
        hinted(anyhow!("there is no job {}", quoted(&self.id)), hint)
    }
}

fn warn_if_paused(scope: &Scope) {
    if is_paused(scope) {
        let path = scope.binding().install.path();
        output::warn(format!(
            "the jobs of {path} are paused until `cubbyhole configure {path} --grant jobs`"
        ));
    }
}
