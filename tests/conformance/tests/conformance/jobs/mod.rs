//! Jobs and schedules. The function `atomic` is atomic, and `plain` is not.

mod attempts;
mod queue;
mod schedules;

use std::{cell::RefCell, rc::Rc, time::Duration};

use cubbyhole_rules::{Due, Expiry, JobOutcome, JobQuery, NewJob};
use cubbyhole_sdk::Result;

use crate::backends::{Attempt, Install, Job, World};

const MANIFEST: &str = "
    capabilities = ['storage', 'jobs']
    namespaces.a = {}
    functions.atomic.atomic = true";

fn install(world: &World) -> Box<dyn Install> {
    world.install_with(MANIFEST)
}

fn job(function: &str, shape: impl FnOnce(&mut NewJob)) -> NewJob {
    let mut job = NewJob::new(function, "");
    shape(&mut job);
    job
}

fn keyed(function: &str, key: &str, input: &str) -> NewJob {
    job(function, |job| (job.key, job.input) = (Some(key.into()), input.into()))
}

fn in_hours(hours: u64) -> Due {
    Due::After(Duration::from_secs(hours * 3600))
}

fn job_query(shape: impl FnOnce(&mut JobQuery)) -> JobQuery {
    let mut query = JobQuery::default();
    shape(&mut query);
    query
}

impl dyn Install {
    #[track_caller]
    fn add(&self, function: &str, shape: impl FnOnce(&mut NewJob)) -> String {
        self.enqueue(&job(function, shape)).unwrap()
    }

    #[track_caller]
    fn stored_job(&self, id: &str) -> Job {
        self.job(id).unwrap().expect("the job is there")
    }

    /// Follows the cursors to the end.
    #[track_caller]
    fn job_ids(&self, failed: bool) -> Vec<String> {
        let mut query = job_query(|query| (query.failed, query.limit) = (failed, Some(2)));
        let mut ids = Vec::new();
        loop {
            let page = self.job_page(&query).unwrap();
            ids.extend(page.jobs.into_iter().map(|job| job.id));
            assert!(ids.len() < 1000, "the cursors never end");
            let Some(cursor) = page.cursor else { return ids };
            query.cursor = Some(cursor);
        }
    }

    /// The back end's clock, which a write shows.
    fn now(&self) -> u64 {
        self.set("clock", "").updated_at
    }

    fn count(&self) -> Result<()> {
        self.increment("a", "count", 1, Expiry::Never).map(drop)
    }

    fn run_with(
        &self,
        work: impl Fn(&(dyn Install + 'static), &Attempt) -> Result<()> + 'static,
    ) -> Vec<JobOutcome> {
        self.run_due(Rc::new(work))
    }

    fn run_failing(&self) -> Vec<JobOutcome> {
        self.run_with(|call, _| call.count().and(Err("no luck".into())))
    }

    /// Lets all that is due succeed, and gives what each function was told.
    #[track_caller]
    fn run_all(&self) -> Vec<Attempt> {
        let told = Rc::new(RefCell::new(Vec::new()));
        let notes = told.clone();
        let outcomes = self.run_with(move |call, attempt| {
            notes.borrow_mut().push(attempt.clone());
            call.count()
        });
        // An atomic function may be run again.
        let mut told = told.take();
        told.dedup();
        assert_eq!(outcomes, vec![JobOutcome::Done; told.len()]);
        told
    }
}
