//! A runner's side of a job: finding it, claiming it, and ending the attempt.
//!
//! Each step reads the job's row and writes under its etag, like any caller. What a runner holds in
//! memory is only a hint of where to look.

use std::{mem, time::Duration};

use cubbyhole_rules::{
    Capability, Error, Job, JobOutcome, JobState, Timestamp,
    engine::{Address, Claiming, JobId, JobRow, Lease, Policy, Setback, SpaceKind, Write, due_at},
};
use tokio::sync::Mutex;

use super::{Admitted, Role, Scope};
use crate::{
    InstallState,
    tables::{due_times, records::Found},
    writes::Outcome,
};

/// What a job is taken to need of a rate limit.
const OPERATIONS_PER_JOB: u32 = 8;

/// What an install has for a runner to do.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct DueJobs {
    /// The rows to claim: schedules first, then jobs in the order of their times.
    pub due: Vec<Address>,
    /// How many jobs are running, on any runner.
    pub running: usize,
    /// The jobs whose leases had run out, with what has become of each.
    pub recovered: Vec<(Job, JobOutcome)>,
}

/// A runner's right to make one attempt at a job.
#[doc(hidden)]
#[derive(Debug)]
pub struct Claim {
    /// The job's ID.
    pub id: JobId,
    /// The job, with its input.
    pub job: Job,
    /// How long it had been due, by the database's clock, when its row was read for the claim.
    pub lateness: Duration,
    lease: Lease,
    /// Held during a renewal.
    renewal: Mutex<Renewal>,
}

/// An atomic function's commit rests on the job's row, so a renewal beside it would cost the run.
#[derive(Debug, Default)]
struct Renewal {
    /// Whether a run has completed the job since the last renewal was due.
    is_committing: bool,
    was_skipped: bool,
}

/// What came of claiming some rows.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct Claimed {
    /// The jobs to run.
    pub claims: Vec<Claim>,
    /// How many of the rows were changed, those that gave nothing to run too.
    pub moved: usize,
    /// Whether one was left since as many of the install's jobs are running as may.
    pub is_full: bool,
}

impl Scope {
    /// Finds up to `most` jobs and as many schedules that are due by a time, or else by now. It also
    /// ends the attempts whose leases have run out.
    #[doc(hidden)]
    pub async fn due_jobs(&self, by: Option<Timestamp>, most: usize) -> Result<DueJobs, Error> {
        let admitted = self.enter().await?;
        let read = async {
            let mut conn = self.store.db().conn().await?;
            due_times::rows(&mut conn, admitted.binding.place, by, most).await
        };
        let (mut found, mut abandoned) = (DueJobs::default(), Vec::new());
        for (address, has_passed) in admitted.within(read).await? {
            match address.space.kind() {
                SpaceKind::Jobs(JobState::Running) if has_passed => abandoned.push(address),
                SpaceKind::Jobs(JobState::Running) => found.running += 1,
                _ => found.due.push(address),
            }
        }
        found.due.sort_by_key(|row| row.space.kind() != SpaceKind::Schedules);
        let recover = async |(address, row): (Address, Found)| {
            let is_over = due_at(&address, &row.record) <= Some(row.seen_at);
            let Some(job) = JobRow::read(address, row.record) else { return Ok(None) };
            // It was renewed just now, or else the index is wrong, which writing the row mends.
            if !is_over {
                self.write_admitted(admitted.clone(), |_| Ok(Policy::renew(&job))).await?.ok();
                return Ok(None);
            }
            let outcome = self.settle(&job, Setback::LEASE_RAN_OUT, row.seen_at).await?;
            Ok::<_, Error>(outcome.map(|outcome| (job.into_job(), outcome)))
        };
        let mut recoveries = Vec::new();
        for row in self.stored(&admitted, abandoned).await? {
            recoveries.push(recover(row));
        }
        found.recovered =
            futures::future::try_join_all(recoveries).await?.into_iter().flatten().collect();
        Ok(found)
    }

    /// Waits until the rate limits have room for jobs, and says how many may then run at once.
    /// A backlog would otherwise use up its attempts on refusals, and leave nothing for callers.
    #[doc(hidden)]
    pub async fn pace_jobs(&self) -> usize {
        let (binding, mut most) = (self.binding(), u32::MAX);
        for limit in self.rate_limits(&binding) {
            while let Err(wait) = limit.set_aside_half() {
                tokio::time::sleep(wait).await;
            }
            most = most.min((limit.per_second() / 2 / OPERATIONS_PER_JOB).max(1));
        }
        most as usize
    }

    /// Claims those of the rows from [`Scope::due_jobs`] that are still due, in one commit.
    #[doc(hidden)]
    pub async fn claim_jobs(&self, rows: Vec<Address>, lease: Duration) -> Result<Claimed, Error> {
        let admitted = self.enter().await?;
        let rows = self.stored(&admitted, rows).await?;
        let lease = Lease { token: rand::random(), millis: lease.as_millis() as u64 };
        let mut planned = Vec::new();
        let plan = |policy: &Policy| {
            planned.clear();
            let mut writes = Vec::with_capacity(rows.len());
            for (address, Found { record, seen_at, .. }) in &rows {
                if let Some(Claiming { write, job }) =
                    policy.claim(address, record.clone(), *seen_at, lease)?
                {
                    writes.push(write);
                    planned.push((job, *seen_at));
                }
            }
            Ok(writes)
        };
        let outcomes = self.commit(admitted, plan).await?;
        let mut claimed = Claimed::default();
        for ((job, seen_at), outcome) in planned.into_iter().zip(outcomes) {
            claimed.is_full |= outcome.is_err();
            claimed.moved += usize::from(is_stored(&outcome));
            if let Some((id, job)) = job.filter(|_| is_stored(&outcome)) {
                let lateness = Duration::from_millis(seen_at.0.abs_diff(job.due_at.0));
                claimed.claims.push(Claim { id, job, lateness, lease, renewal: Mutex::default() });
            }
        }
        Ok(claimed)
    }

    /// Starts a claim's lease again. False if the job was cancelled, or the lease is lost.
    #[doc(hidden)]
    pub async fn renew_claim(&self, claim: &Claim) -> Result<bool, Error> {
        let mut renewal = claim.renewal.lock().await;
        // Never twice in a row, since a run that is thrown away completes the job again and again.
        renewal.was_skipped = mem::take(&mut renewal.is_committing) && !renewal.was_skipped;
        if renewal.was_skipped {
            return Ok(true);
        }
        self.as_runner().change_claimed(claim, Policy::renew).await
    }

    /// Deletes a job that has succeeded, in an atomic call as one of its writes. False if the job was
    /// cancelled, or the lease is lost.
    #[doc(hidden)]
    pub async fn complete_claim(&self, claim: &Claim) -> Result<bool, Error> {
        claim.renewal.lock().await.is_committing = self.is_atomic();
        self.as_runner().change_claimed(claim, Policy::complete).await
    }

    /// Ends an attempt that did not succeed. One that failed once its install's jobs were paused may
    /// have failed of that, and does not count.
    #[doc(hidden)]
    pub async fn fail_claim(
        &self,
        claim: &Claim,
        mut setback: Setback<'_>,
    ) -> Result<JobOutcome, Error> {
        let runner = self.as_runner();
        loop {
            let admitted = runner.enter().await?;
            let binding = &admitted.binding;
            if binding.install.state != InstallState::Active
                || binding.require(Capability::Jobs).is_err()
            {
                setback = Setback::Interrupted(Duration::ZERO);
            }
            let row = runner.stored(&admitted, vec![claim.id.running()]).await?.pop();
            let Some((address, Found { record, seen_at, .. })) = row else { break };
            let Some(job) = JobRow::read(address, record).filter(|job| claim.holds(job)) else {
                break;
            };
            if let Some(outcome) = runner.settle(&job, setback, seen_at).await? {
                return Ok(outcome);
            }
        }
        Ok(JobOutcome::Lost)
    }

    /// None if the job's row has changed since it was read.
    async fn settle(
        &self,
        job: &JobRow,
        setback: Setback<'_>,
        now: Timestamp,
    ) -> Result<Option<JobOutcome>, Error> {
        let settlement = Policy::settle(job, setback, now, rand::random());
        let outcomes = self.commit(self.enter().await?, |_| Ok(settlement.writes.to_vec())).await?;
        let is_stored = |write: usize| outcomes.get(write).is_some_and(is_stored);
        Ok(settlement.outcome(is_stored(0), is_stored(1)))
    }

    async fn change_claimed(
        &self,
        claim: &Claim,
        change: fn(&JobRow) -> Write,
    ) -> Result<bool, Error> {
        let (admitted, address) = (self.enter().await?, claim.id.running());
        // A renewal can come between the read and the write.
        loop {
            let row = self.read_admitted(admitted.clone(), |_| Ok(vec![address.clone()])).await?;
            let job = row.into_iter().flatten().find_map(|row| JobRow::read(address.clone(), row));
            let Some(job) = job.filter(|job| claim.holds(job)) else { return Ok(false) };
            if self.write_admitted(admitted.clone(), |_| Ok(change(&job))).await?.is_ok() {
                return Ok(true);
            }
        }
    }

    /// The rows that are there, with the database's clock.
    async fn stored(
        &self,
        admitted: &Admitted,
        at: Vec<Address>,
    ) -> Result<Vec<(Address, Found)>, Error> {
        if at.is_empty() {
            return Ok(Vec::new());
        }
        let (at, found) =
            admitted.within(self.store.0.reader.get(admitted.binding.place, at)).await?;
        Ok(at
            .into_iter()
            .zip(found)
            .filter_map(|(address, found)| Some((address, found?)))
            .collect())
    }

    fn as_runner(&self) -> Self {
        Self { role: Role::Runner, ..self.clone() }
    }
}

impl Claim {
    fn holds(&self, job: &JobRow) -> bool {
        *job.id() == self.id && job.lease() == Some(self.lease)
    }
}

fn is_stored(outcome: &Outcome) -> bool {
    matches!(outcome, Ok(Ok(_)))
}
