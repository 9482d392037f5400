//! The runner's and the operator's part in an install's jobs.

use std::time::{Duration, SystemTime};

use cubbyhole_rules::{JobQuery, JobState, Timestamp, engine::Policy, limits, text};

use super::{
    Install, JobRun, attempt, clock,
    convert::IntoWit,
    view::{Failure, View},
};
use crate::{Error, Extension, Result, job::Job};

/// How many attempts may follow from those that were due, while the clock stands still.
const MOST_FOLLOW_UPS: usize = 10_000;

impl Install {
    /// Runs the schedules and the jobs that are due, one at a time, and those that they make due
    /// at once. An archive or a denied capability pauses them. The clock stands still, so a job
    /// that fails waits for the test to move it: by 1 s, then 3 s, 9 s and so on.
    ///
    /// A function's panic is a failed attempt, as on the host, so look at what this returns.
    ///
    /// # Panics
    /// If jobs keep making others that are due at once, past 10,000 of them, or if the manifest
    /// declares a function that the extension does not have.
    #[track_caller]
    pub fn run_jobs<E: Extension>(&self) -> Vec<JobRun> {
        self.check_functions::<E>();
        let (mut due, mut runs) = (self.0.tenant().due_rows(self.0.index), Vec::new());
        let most = due.len() + MOST_FOLLOW_UPS;
        loop {
            let before = runs.len();
            for run in due.iter().filter_map(|row| attempt::run(&self.0, row, E::FUNCTIONS)) {
                assert!(
                    runs.len() < most,
                    "jobs made over {MOST_FOLLOW_UPS} others that were due at once, the last for \
                     `{}`; a job that enqueues itself needs a delay or an end",
                    run.function
                );
                runs.push(run);
            }
            if runs.len() == before {
                return runs;
            }
            due = self.0.tenant().due_rows(self.0.index);
        }
    }

    /// Moves the clock by `span` as if a runner were up: it stops at each time when something of
    /// this install is due, and does what [`run_jobs`](Self::run_jobs) does.
    #[track_caller]
    pub fn run_jobs_for<E: Extension>(&self, span: Duration) -> Vec<JobRun> {
        let end = clock::later(self.0.tenant().now, span);
        let mut runs = self.run_jobs::<E>();
        while self.stop_at_next_due_time(end) {
            runs.extend(self.run_jobs::<E>());
        }
        runs
    }

    /// False if the clock is at `end` already.
    fn stop_at_next_due_time(&self, end: Timestamp) -> bool {
        let mut tenant = self.0.tenant();
        let now = tenant.now;
        let times = tenant.installs[self.0.index].rows.due_times().map(|(time, _)| time);
        let next = times.filter(|time| *time > now).fold(end, Timestamp::min);
        tenant.move_clock(next.max(now));
        now < end
    }

    /// The jobs that wait or run, with their inputs, in the order of their times. Like the
    /// operator, it sees them when they are paused too.
    pub fn jobs(&self) -> Vec<Job> {
        self.all_jobs(false)
    }

    /// As [`jobs`](Self::jobs), for those that have failed in the last 7 days.
    pub fn failed_jobs(&self) -> Vec<Job> {
        self.all_jobs(true)
    }

    fn all_jobs(&self, failed: bool) -> Vec<Job> {
        let mut query = JobQuery::default();
        (query.failed, query.limit) = (failed, Some(limits::PAGE_ITEMS));
        let mut jobs = Vec::new();
        let listed = self.as_operator(|policy, rows| {
            loop {
                let page = rows.jobs(policy.list_jobs(&query)?)?;
                for listed in page.jobs {
                    let job = rows.job(policy, &listed.id)?;
                    jobs.extend(job.map(|job| Job::from_wit(job.into_job().into_wit())));
                }
                let Some(cursor) = page.cursor else { return Ok(()) };
                query.cursor = Some(cursor);
            }
        });
        listed.expect("the operator may list jobs");
        jobs.sort_by_key(|job| job.due_at);
        jobs
    }

    /// When a function's schedule is next due. None if it has no schedule.
    pub fn next_run(&self, function: &str) -> Option<SystemTime> {
        let runs = self.as_operator(|policy, rows| {
            Ok(policy.next_runs(rows.get_all(&policy.list_schedules()?)?))
        });
        let mut runs = runs.expect("the operator may list schedules").into_iter();
        runs.find(|run| run.function == function).map(|run| clock::to_system_time(run.due_at))
    }

    /// Makes a failed job due at once, with all its attempts, or a waiting one with those that it
    /// has left, as the operator would.
    pub fn retry_job(&self, id: impl AsRef<str>) -> Result<()> {
        let (id, _turn) = (id.as_ref(), self.0.take_turn());
        let name = text::quoted(id);
        let refusal = self.as_operator(|policy, rows| {
            let Some(job) = rows.job(policy, id)? else {
                return Ok(Some(format!("there is no job {name}")));
            };
            let write = match job.state() {
                JobState::Failed => policy.retry_failed_job(&job)?,
                JobState::Waiting => policy.hasten_job(&job)?,
                _ => return Ok(Some(format!("the job {name} is running"))),
            };
            let replaced =
                format!("the job {name} was replaced by another with its key, which is waiting");
            Ok(rows.write(policy, &write)?.err().map(|_| replaced))
        })?;
        refusal.map_or(Ok(()), |message| Err(message.into()))
    }

    fn as_operator<T>(
        &self,
        operation: impl FnOnce(&Policy, &mut View) -> Result<T, Failure>,
    ) -> Result<T> {
        let (mut tenant, install) = (self.0.tenant(), self.0.index);
        let policy = tenant.installs[install].policy().for_operator();
        match operation(&policy, &mut View { tenant: &mut tenant, install, transaction: None }) {
            Ok(answer) => Ok(answer),
            Err(Failure::Refused(refusal)) => Err(Error::from_rules(refusal.error)),
            Err(Failure::Aborted(_)) => unreachable!("only the run of an atomic call aborts"),
        }
    }
}
