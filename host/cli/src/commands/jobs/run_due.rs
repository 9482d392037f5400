//! `jobs run`.

use std::sync::Arc;

use anyhow::{Result, bail};
use clap::Args;
use cubbyhole_rules::JobOutcome;
use cubbyhole_runtime::{JobReport, Observer};
use cubbyhole_server::views::{JobCounter, JobCounts};

use super::warn_if_paused;
use crate::{attempts, context::Context, guest::GuestLimits, signals, units};

#[derive(Args)]
#[command(after_help = "\
It exits with 0 once all that was due has had an attempt, even if some failed.
SIGTERM or Ctrl-C hands the running jobs back, and it exits with 1.")]
pub struct RunDue {
    /// The install's ID, or tenant/name [default: every install]
    install: Option<String>,
    #[command(flatten)]
    limits: GuestLimits,
}

/// Counts every attempt, and shows those that did not succeed.
#[derive(Default)]
struct Progress(JobCounter);

impl Observer for Progress {
    fn job(&self, report: &JobReport<'_>) {
        self.0.job(report);
        if report.outcome != JobOutcome::Done {
            attempts::show(report);
        }
    }
}

impl RunDue {
    pub async fn run(self, context: &Context) -> Result<()> {
        let progress = Arc::new(Progress::default());
        let mut options = attempts::to_terminal(progress.clone());
        options.only_due = true;
        if let Some(install) = &self.install {
            let scope = context.scope(install).await?;
            // It fails for an archived install, which would otherwise seem to have nothing due.
            scope.current().await?;
            warn_if_paused(&scope);
            options.install = Some(scope.install_id());
        }
        let runtime = self.limits.runtime(context).await?;
        let stop = signals::stop_token()?;
        let dispatcher = runtime.start_jobs(options)?;
        let finished = stop.run_until_cancelled(dispatcher.finished()).await;
        dispatcher.stop(attempts::GRACE).await;
        let counts = progress.0.counts();
        let Some(finished) = finished else {
            context.report(&counts, describe(counts))?;
            bail!("interrupted; the jobs that are left wait for the next runner");
        };
        finished?;
        context.report(&counts, describe(counts))
    }
}

fn describe(JobCounts { done, retrying, failed, handed_back, lost }: JobCounts) -> String {
    let total = done + retrying + failed + handed_back + lost;
    if total == 0 {
        return "No job was run.".to_owned();
    }
    let [done, retrying, failed] = [done, retrying, failed].map(units::number);
    let mut text = format!(
        "Ran {}: {done} done, {retrying} to be retried, {failed} failed",
        units::count(total, "job")
    );
    for (count, what) in [(handed_back, "handed back"), (lost, "lost")] {
        if count > 0 {
            text += &format!(", {} {what}", units::number(count));
        }
    }
    text + "."
}
