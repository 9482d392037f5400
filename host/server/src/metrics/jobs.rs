//! How many jobs there are, how late they start, and how their attempts end.

use std::sync::atomic::AtomicU64;

use cubbyhole_rules::{JobOutcome, JobState};
use cubbyhole_runtime::JobReport;
use cubbyhole_store::{JobBacklog, Store};
use prometheus_client::metrics::{
    counter::Counter, family::Family, gauge::Gauge, histogram::Histogram,
};
use tokio::task::JoinHandle;

use super::{Labels, Registrar, Total, pace::Pace};

/// In seconds. A job can be far later than any request is slow.
const LATENESS_BOUNDS: [f64; 14] =
    [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0, 60.0, 300.0, 3600.0];

#[derive(Debug, Clone)]
pub(crate) struct JobMetrics {
    depth: Family<Labels<1>, Total>,
    overdue: Gauge<f64, AtomicU64>,
    lateness: Histogram,
    attempts: Family<Labels<1>, Counter>,
    pace: Pace,
}

impl JobMetrics {
    pub(super) fn new(all: &mut Registrar) -> Self {
        let lateness = Histogram::new(LATENESS_BOUNDS);
        let metrics = Self {
            depth: all.plain("jobs", "Jobs in the database"),
            overdue: all.plain("job_overdue_seconds", "How long the oldest due job has waited"),
            lateness: all.add("job_lateness_seconds", "From due time to attempt", lateness),
            attempts: all.plain("job_attempts", "Attempts at jobs that have ended"),
            pace: Pace::new(),
        };
        metrics.set(JobBacklog::default());
        // An alert on a rate misses the first failure unless its series was there before.
        for outcome in [JobOutcome::Done, JobOutcome::Retrying, JobOutcome::Failed] {
            metrics.attempts.get_or_create(&[("outcome", outcome.name())]).inc_by(0);
        }
        metrics
    }

    pub(super) fn attempt(&self, report: &JobReport<'_>) {
        self.attempts.get_or_create(&[("outcome", report.outcome.name())]).inc();
        if let Some(lateness) = report.lateness {
            self.lateness.observe(lateness.as_secs_f64());
        }
    }

    pub(crate) fn refresh(&self, store: &Store) -> JoinHandle<()> {
        let (metrics, store) = (self.clone(), store.clone());
        self.pace.run(async move {
            if let Ok(backlog) = store.job_backlog().await {
                metrics.set(backlog);
            }
        })
    }

    fn set(&self, JobBacklog { waiting, running, failed, overdue, .. }: JobBacklog) {
        let states = [JobState::Waiting, JobState::Running, JobState::Failed];
        for (state, count) in states.into_iter().zip([waiting, running, failed]) {
            self.depth.get_or_create(&[("state", state.name())]).set(count);
        }
        self.overdue.set(overdue.as_secs_f64());
    }
}
