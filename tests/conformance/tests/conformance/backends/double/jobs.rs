use std::{
    cell::RefCell,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use cubbyhole_rules::{Due, JobOutcome, JobQuery, NewJob};
use cubbyhole_sdk::{
    Bytes, Result,
    context::{self, Reason},
    jobs,
};

use super::{Double, bytes};
use crate::backends::{Attempt, Job, JobPage, Jobs, Work};

thread_local! {
    /// An extension's functions capture nothing, so they find the test's code here.
    static WORK: RefCell<Option<(Double, Work)>> = RefCell::default();
}

struct Subject;

#[cubbyhole_sdk::extension]
impl Subject {
    fn atomic(input: Bytes) -> Result<()> {
        Self::plain(input)
    }

    fn plain(Bytes(input): Bytes) -> Result<()> {
        let (reason, (install, work)) =
            (context::reason(), WORK.with_borrow(Clone::clone).unwrap());
        let intended_at = match reason {
            Reason::Schedule { intended_at, .. } => Some(millis(intended_at)),
            _ => None,
        };
        let attempt = reason.attempt().unwrap().clone();
        work(&install, &Attempt { id: attempt.job_id, number: attempt.number, input, intended_at })
    }
}

impl Jobs for Double {
    fn enqueue(&self, asked: &NewJob) -> Result<String> {
        let mut job = jobs::NewJob::new(&asked.function, &bytes(&asked.input));
        job = match asked.due {
            Due::After(delay) => job.after(delay),
            Due::At(time) => job.at(UNIX_EPOCH + Duration::from_millis(time.0.cast_unsigned())),
            other => panic!("the suite does not know {other:?}"),
        };
        job = asked.key.iter().fold(job, jobs::NewJob::key);
        job = asked.attempts.into_iter().fold(job, jobs::NewJob::attempts);
        self.run(|| job.enqueue())
    }

    fn job(&self, id: &str) -> Result<Option<Job>> {
        Ok(self.run(|| jobs::get(id))?.map(job))
    }

    fn job_page(&self, query: &JobQuery) -> Result<JobPage> {
        let list = if query.failed { jobs::list().failed() } else { jobs::list() };
        let page = self.run(|| list.cursor(query.cursor.clone()).page(query.limit))?;
        Ok(JobPage { jobs: page.items.into_iter().map(job).collect(), cursor: page.cursor })
    }

    fn cancel(&self, id: &str) -> Result<bool> {
        self.run(|| jobs::cancel(id))
    }

    fn cancel_key(&self, key: &str) -> Result<bool> {
        self.run(|| jobs::cancel_key(key))
    }

    fn retry(&self, id: &str) -> Result<(), String> {
        self.install.retry_job(id).map_err(|error| error.to_string())
    }

    fn next_run(&self, function: &str) -> Option<u64> {
        self.install.next_run(function).map(millis)
    }

    fn run_due(&self, work: Work) -> Vec<JobOutcome> {
        let outer = WORK.replace(Some((Self { is_run: true, ..self.clone() }, work)));
        let runs = self.install.run_jobs::<Subject>();
        WORK.set(outer);
        runs.into_iter().map(|run| run.outcome).collect()
    }
}

fn job(job: jobs::Job) -> Job {
    Job {
        input: job.input().unwrap().map(|Bytes(input)| input),
        id: job.id,
        function: job.function,
        state: job.state,
        key: job.key,
        due_at: millis(job.due_at),
        attempts: job.attempts,
        max_attempts: job.max_attempts,
        last_error: job.last_error,
    }
}

fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}
