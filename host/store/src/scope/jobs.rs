//! The jobs port.

use cubbyhole_rules::{
    Error, Job, JobPage, JobQuery, JobState, NewJob, NextRun, Record, StepConflict,
    engine::{JobId, JobListing, JobRow, JobsNamed, Policy},
    text,
};
use uuid::Uuid;

use super::{Admitted, Scope};
use crate::{AdminError, error::internal, offload};

impl Scope {
    /// Stores a job, and returns the ID that it was given.
    pub async fn enqueue(&self, job: &NewJob) -> Result<String, Error> {
        let enqueue = async {
            let (unique, mut id) = (Uuid::now_v7().as_u128(), String::new());
            let plan = |policy: &Policy| {
                let (given, write) = policy.enqueue(job, unique)?;
                given.as_str().clone_into(&mut id);
                Ok(write)
            };
            self.write_admitted(self.admit().await?, plan)
                .await?
                .map_err(|it| internal(it.conflict))?;
            Ok(id)
        };
        self.observe("enqueue", ("", &job.function), enqueue).await
    }

    /// A job in any state, with its input.
    pub async fn job(&self, id: &str) -> Result<Option<Job>, Error> {
        let get = async { self.job_rows(self.admit().await?, JobsNamed::Id(id)).await };
        Ok(self.observe("get-job", ("", id), get).await?.pop().map(JobRow::into_job))
    }

    /// One page of jobs, from one snapshot.
    pub async fn jobs(&self, query: &JobQuery) -> Result<JobPage, Error> {
        let list = async {
            let mut admitted = self.admit().await?;
            loop {
                let listing = self.policy(&admitted.binding).list_jobs(query)?;
                if let Some(run) = &self.run {
                    let mut scanned = Vec::new();
                    for scan in listing.scans() {
                        scanned.push(run.scan(&self.store, &admitted, scan.clone()).await?);
                    }
                    return Ok(page_of(listing, scanned));
                }
                let read = self.store.0.reader.scans(admitted.binding.place, listing.scans());
                let scanned = admitted.within(read).await?;
                match self.overtaken(&admitted).await? {
                    Some(again) => admitted = again,
                    None => return Ok(page_of(listing, scanned)),
                }
            }
        };
        self.observe("list-jobs", ("", ""), Box::pin(list)).await
    }

    /// When each of the install's schedules next runs, by function.
    pub async fn schedules(&self) -> Result<Vec<NextRun>, Error> {
        let list = async {
            let admitted = self.admit().await?;
            let policy = self.policy(&admitted.binding).clone();
            let rows = self.read_admitted(admitted, |_| policy.list_schedules()).await?;
            Ok(policy.next_runs(rows))
        };
        self.observe("list-schedules", ("", ""), list).await
    }

    /// Deletes a job in any state, and says whether there was one. If it is running, an atomic
    /// function then writes nothing. Any other goes on to its end, but is not tried again.
    pub async fn cancel_job(&self, id: &str) -> Result<bool, Error> {
        self.cancel_jobs(JobsNamed::Id(id), None).await
    }

    /// As [`Scope::cancel_job`], for the waiting job and the running job that have this key.
    pub async fn cancel_job_key(&self, key: &str) -> Result<bool, Error> {
        self.cancel_jobs(JobsNamed::Key(key), None).await
    }

    /// As [`Scope::cancel_job`], for a call that may be the job `own`, which cannot cancel itself.
    #[doc(hidden)]
    pub async fn cancel_jobs(
        &self,
        named: JobsNamed<'_>,
        own: Option<&JobId>,
    ) -> Result<bool, Error> {
        let cancel = async {
            let admitted = self.admit().await?;
            // A job can move between the read and the write, and is then found again.
            loop {
                let jobs = self.job_rows(admitted.clone(), named).await?;
                let plan = |policy: &Policy| Ok(policy.cancel_jobs(&jobs, own)?);
                if let Ok(cancelled) = self.write_admitted(admitted.clone(), plan).await? {
                    return Ok(!cancelled.is_empty());
                }
            }
        };
        let (JobsNamed::Id(name) | JobsNamed::Key(name)) = named;
        self.observe("cancel-job", ("", name), Box::pin(cancel)).await
    }

    /// Makes a failed job due at once, with all its attempts, or a waiting one with those that it
    /// has left. It is a conflict if the job is running, or another with its key is waiting.
    pub async fn retry_job(&self, id: &str) -> Result<(), AdminError> {
        let (admitted, name) = (self.admit().await?, text::quoted(id));
        let conflict = |cause| Err(AdminError::Conflict(format!("the job {name} {cause}")));
        while let Some(job) = self.job_rows(admitted.clone(), JobsNamed::Id(id)).await?.pop() {
            let plan = match job.state() {
                JobState::Failed => Policy::retry_failed_job,
                JobState::Waiting => Policy::hasten_job,
                _ => return conflict("is running"),
            };
            let retry = self.write_admitted(admitted.clone(), |policy| Ok(plan(policy, &job)?));
            match self.observe("retry-job", ("", id), retry).await? {
                Ok(_) => return Ok(()),
                Err(StepConflict { step: 0, .. }) => {}
                Err(_) => {
                    return conflict("was replaced by another with its key, which is waiting");
                }
            }
        }
        Err(AdminError::NotFound(format!("there is no job {name}")))
    }

    async fn job_rows(
        &self,
        admitted: Admitted,
        named: JobsNamed<'_>,
    ) -> Result<Vec<JobRow>, Error> {
        Ok(named.among(self.read_admitted(admitted, |policy| policy.find_jobs(named)).await?))
    }
}

/// Parses the rows of a page, on a thread that serves no requests meanwhile if they are large.
fn page_of(listing: JobListing, scanned: Vec<Vec<(String, Record)>>) -> JobPage {
    let metadata = scanned.iter().flatten().filter_map(|(_, row)| row.metadata.as_ref());
    if metadata.map(String::len).sum::<usize>() > offload::INLINE_JSON_BYTES {
        return offload::in_place(|| listing.finish(scanned));
    }
    listing.finish(scanned)
}
