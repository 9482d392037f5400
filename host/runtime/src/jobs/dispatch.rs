//! What the tasks of one dispatcher share.

use std::{
    collections::HashSet,
    fmt,
    sync::OnceLock,
    time::{Duration, Instant},
};

use cubbyhole_rules::{JobOutcome, Timestamp, text::printable};
use cubbyhole_store::DueInstall;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::options::JobOptions;
use crate::{JobReport, Level, Runtime, Source, fair_permits::FairPermits};

/// Searches for due jobs that are under way at once. They share their connections with lists.
const SEARCHES: u32 = 3;
const WARN_EVERY: Duration = Duration::from_secs(30);

pub(super) struct Dispatch {
    pub(super) runtime: Runtime,
    pub(super) options: JobOptions,
    pub(super) searches: FairPermits,
    /// The database's clock at the first poll, if nothing that is due later is to run.
    pub(super) cutoff: OnceLock<Timestamp>,
    /// The installs whose due times are to be raised before the next poll.
    pub(super) to_raise: Mutex<HashSet<DueInstall>>,
    warned_at: Mutex<Option<Instant>>,
    /// No more jobs are claimed.
    pub(super) stopping: CancellationToken,
    /// Running jobs are handed back.
    pub(super) interrupting: CancellationToken,
}

impl Dispatch {
    pub(super) fn new(runtime: Runtime, options: JobOptions) -> Self {
        let (cutoff, to_raise, warned_at, stopping, interrupting) = Default::default();
        let searches = FairPermits::new(SEARCHES, SEARCHES - 1);
        Self { runtime, options, searches, cutoff, to_raise, warned_at, stopping, interrupting }
    }

    /// Logs why jobs do not run. The cause comes up again at each poll, so most times are left out.
    pub(super) fn warn(&self, message: fmt::Arguments<'_>) {
        let mut warned_at = self.warned_at.lock();
        if warned_at.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            *warned_at = Some(Instant::now());
            tracing::warn!("{message}");
        }
    }

    /// Tells the observers, and the log unless the call has `logged` its failure and gets another try.
    pub(super) fn report(&self, report: &JobReport<'_>, logged: bool) {
        let observers = [&self.runtime.options().observer, &self.options.observer];
        observers.into_iter().flatten().for_each(|observer| observer.job(report));

        let JobReport { install, job, outcome, error, .. } = *report;
        let Some(error) = error.filter(|_| self.options.sink.is_none()) else { return };
        let (error, attempt) = (printable(error), job.attempts);
        let line = match outcome {
            JobOutcome::Failed => {
                format!("a job has failed for good, at attempt {attempt}: {error}")
            }
            JobOutcome::Retrying if !logged => format!("a job's attempt {attempt} failed: {error}"),
            _ => return,
        };
        let log = self.runtime.log_rate().of(install, Some(&job.id));
        log.line(Source::Log(Level::Warn), Some(&job.function), &line);
    }
}
