//! `jobs list` and `jobs show`.

use anyhow::Result;
use clap::Args;
use cubbyhole_rules::{Caller, Job, JobQuery, NextRun};
use cubbyhole_server::views::{self, Timetable};
use serde::Serialize;
use serde_json::{Map, Value};

use super::{JobArgs, warn_if_paused};
use crate::{
    commands::{
        Target,
        listing::{Layout, Pages},
    },
    context::Context,
    output,
    table::{Table, preview},
    units,
};

#[derive(Args)]
pub struct List {
    #[command(flatten)]
    target: Target,
    /// List the jobs that have failed, which are kept for 7 days
    #[arg(long)]
    failed: bool,
    #[command(flatten)]
    pages: Pages,
}

impl List {
    pub async fn run(self, context: &Context) -> Result<()> {
        let scope = context.scope(&self.target.install).await?;
        let (failed, next_runs) = (self.failed, scope.schedules().await?);
        let layout = JobLayout { failed, timetable: Timetable::new(&scope, next_runs.clone()) };
        let read = async |limit, cursor| {
            let mut query = JobQuery::default();
            (query.failed, query.limit, query.cursor) = (failed, limit, cursor);
            let page = scope.jobs(&query).await?;
            Ok((page.jobs, page.cursor))
        };
        self.pages.print(context, &layout, read).await?;
        if !context.global.json && !failed {
            print_schedules(next_runs)?;
            warn_if_paused(&scope);
        }
        Ok(())
    }
}

struct JobLayout {
    failed: bool,
    timetable: Timetable,
}

impl Layout for JobLayout {
    type Item = Job;

    fn table(&self) -> Table {
        Table::new(&["ID", "FUNCTION", "STATE", "DUE", "ATTEMPTS", "KEY", "LAST ERROR"])
    }

    fn row(&self, job: &Job) -> Vec<String> {
        let start = |text: &Option<String>| preview(text.as_deref().unwrap_or("-").as_bytes());
        vec![
            job.id.clone(),
            job.function.clone(),
            job.state.name().to_owned(),
            units::instant(job.due_at),
            attempts(job),
            start(&job.key),
            start(&job.last_error),
        ]
    }

    fn view(&self, job: Job) -> impl Serialize {
        views::Job::from(job)
    }

    fn members(&self) -> Result<Map<String, Value>> {
        Ok(serde_json::from_value(serde_json::to_value(&self.timetable)?)?)
    }

    fn if_empty(&self) -> &'static str {
        if self.failed { "No job has failed." } else { "No job is waiting or running." }
    }
}

fn attempts(job: &Job) -> String {
    format!("{} of {}", job.attempts, job.max_attempts)
}

fn print_schedules(next_runs: Vec<NextRun>) -> Result<()> {
    if next_runs.is_empty() {
        return Ok(());
    }
    let mut table = Table::new(&["FUNCTION", "SCHEDULE", "TIME ZONE", "NEXT RUN"]);
    for run in next_runs {
        table.row([run.function, run.schedule, run.time_zone, units::instant(run.due_at)]);
    }
    output::line("")?;
    table.print()
}

pub async fn show(context: &Context, args: &JobArgs) -> Result<()> {
    let scope = context.scope(&args.target.install).await?;
    let job = scope.job(&args.id).await?.ok_or_else(|| args.not_found(&scope))?;
    if context.global.json {
        return output::json(&views::Job::from(job));
    }
    let mut table = Table::default();
    table.field("function", &job.function);
    table.field("state", job.state.name());
    table.field("due", units::instant(job.due_at));
    table.field("attempts", attempts(&job));
    table.field("created", units::instant(job.created_at));
    let input = job.input.as_deref().filter(|input| !input.is_empty());
    let optional = [
        ("scheduled for", job.intended_at.map(units::instant)),
        ("key", job.key),
        ("caller", job.caller.as_ref().map(Caller::as_str).map(str::to_owned)),
        ("input", input.map(|all| str::from_utf8(all).map_or_else(|_| preview(all), Into::into))),
        ("last error", job.last_error),
    ];
    for (label, value) in optional {
        value.into_iter().for_each(|value| table.field(label, value));
    }
    output::line(&job.id)?;
    table.print()
}
