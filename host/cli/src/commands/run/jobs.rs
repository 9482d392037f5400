//! The jobs and schedules of the install that `run` made.

use std::sync::Arc;

use anyhow::Result;
use cubbyhole_rules::{Capability, JobQuery};
use cubbyhole_runtime::{JobReport, Observer, Runtime};
use cubbyhole_store::{Scope, Uuid};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::{attempts, context::Context};

/// Runs one install's jobs, with whichever code it has at the time.
pub struct Worker {
    pub install: Uuid,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

struct EveryAttempt;

impl Observer for EveryAttempt {
    fn job(&self, report: &JobReport<'_>) {
        attempts::show(report);
    }
}

impl Worker {
    /// It stops with `stop`, so that no new job holds up a listener that waits for its guests.
    pub fn start(runtime: &Runtime, install: Uuid, stop: &CancellationToken) -> Result<Self> {
        let mut options = attempts::to_terminal(Arc::new(EveryAttempt));
        options.install = Some(install);
        let (dispatcher, stop) = (runtime.start_jobs(options)?, stop.child_token());
        let stopped = stop.clone().cancelled_owned();
        let task = tokio::spawn(async {
            stopped.await;
            dispatcher.stop(attempts::GRACE).await;
        });
        Ok(Self { install, stop, task })
    }

    /// Waits until its jobs have ended or are handed back.
    pub async fn stop(self) -> Result<()> {
        self.stop.cancel();
        Ok(self.task.await?)
    }
}

pub fn are_granted(scope: &Scope) -> bool {
    scope.binding().require(Capability::Jobs).is_ok()
}

/// Says how to run the jobs that a `run` which ends at once leaves waiting.
pub async fn mention_waiting(context: &Context, scope: &Scope) {
    if !are_granted(scope) {
        return;
    }
    // The call has succeeded, whether or not this can be read.
    let page = scope.as_operator().jobs(&JobQuery::default()).await;
    if page.is_ok_and(|page| !page.jobs.is_empty()) {
        let path = scope.binding().install.path();
        context.suggest(format!(
            "jobs are waiting: `cubbyhole jobs list {path}` shows them, and `cubbyhole jobs run \
             {path}` runs those that are due, as --watch does"
        ));
    }
}
