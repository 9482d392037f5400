//! Jobs on the store, with the test's thread in the place of a runner.

use cubbyhole_rules::engine::JobsNamed;
use std::time::Duration;

use cubbyhole_rules::{JobOutcome, JobQuery, NewJob, engine::Setback};
use cubbyhole_sdk::Result;
use cubbyhole_store::Claim;

use super::{Stored, atomic, convert::Convert};
use crate::backends::{Attempt, Job, JobPage, Jobs, Work};

/// A loaded machine must not lose it.
const LEASE: Duration = Duration::from_secs(3600);

impl Jobs for Stored {
    fn enqueue(&self, job: &NewJob) -> Result<String> {
        self.call(async |scope| scope.enqueue(job).await)
    }

    fn job(&self, id: &str) -> Result<Option<Job>> {
        self.call(async |scope| scope.job(id).await)
    }

    fn job_page(&self, query: &JobQuery) -> Result<JobPage> {
        self.call(async |scope| scope.jobs(query).await)
    }

    fn cancel(&self, id: &str) -> Result<bool> {
        self.call(async |scope| scope.cancel_jobs(JobsNamed::Id(id), self.own_job.as_ref()).await)
    }

    fn cancel_key(&self, key: &str) -> Result<bool> {
        self.call(async |scope| scope.cancel_jobs(JobsNamed::Key(key), self.own_job.as_ref()).await)
    }

    fn retry(&self, id: &str) -> Result<(), String> {
        self.call(async |scope| scope.as_operator().retry_job(id).await.map_err(|e| e.to_string()))
    }

    fn next_run(&self, function: &str) -> Option<u64> {
        let scope = self.scope().as_operator();
        let runs = self.deployment.runtime.block_on(scope.schedules()).unwrap();
        runs.into_iter().find(|run| run.function == function).map(|run| run.due_at.convert())
    }

    fn run_due(&self, work: Work) -> Vec<JobOutcome> {
        let (runtime, scope) = (&self.deployment.runtime, self.scope());
        let (mut outcomes, mut retrying) = (Vec::new(), Vec::new());
        loop {
            let before = outcomes.len();
            let due = unless_paused(runtime.block_on(scope.due_jobs(None, 100))).due;
            for row in due {
                // This clock runs on, so a short back-off can end before the loop does.
                if retrying.contains(&row) {
                    continue;
                }
                let claimed = unless_paused(runtime.block_on(scope.claim_jobs(vec![row], LEASE)));
                for claim in claimed.claims {
                    let outcome = self.attempt(&claim, &work);
                    retrying.extend((outcome == JobOutcome::Retrying).then(|| claim.id.waiting()));
                    outcomes.push(outcome);
                }
            }
            if outcomes.len() == before {
                return outcomes;
            }
        }
    }
}

impl Stored {
    fn attempt(&self, claim: &Claim, work: &Work) -> JobOutcome {
        let (runtime, job) = (&self.deployment.runtime, claim.job.clone());
        let attempt = Attempt {
            id: job.id,
            number: job.attempts,
            input: job.input.unwrap(),
            intended_at: job.intended_at.convert(),
        };
        let call = |run| {
            let call = Self { run, own_job: Some(claim.id.clone()), ..self.clone() };
            work(&call, &attempt)?;
            let is_held = call.call(async |scope| scope.complete_claim(claim).await)?;
            if is_held { Ok(()) } else { Err("the job was cancelled".into()) }
        };
        let called = match job.function == "atomic" {
            true => atomic::call(runtime, self.scope(), |run| call(Some(run))),
            false => call(None),
        };
        let Err(error) = called.map_err(|error| error.to_string()) else { return JobOutcome::Done };
        runtime.block_on(self.scope().fail_claim(claim, Setback::Error(&error))).unwrap()
    }
}

fn unless_paused<T: Default>(result: Result<T, cubbyhole_rules::Error>) -> T {
    match result {
        Err(cubbyhole_rules::Error::Unauthorized(_)) => T::default(),
        other => other.unwrap(),
    }
}
