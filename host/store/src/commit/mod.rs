//! Writes that wait together become one transaction, each with its own outcome, acknowledged
//! after the commit. A group runs in a task of its own, so a caller who leaves cancels nothing.

mod batch;
mod checkpoint;
mod job;
mod locked;
mod optimistic;

use std::{sync::Arc, time::Instant};

use cubbyhole_rules::{Amount, Error, engine::Write};
use tokio_util::task::TaskTracker;
use uuid::Uuid;

pub(crate) use job::{Author, Failure, Outcome};

use crate::{
    Observer,
    db::{COMMIT_LANES, Db, Dialect},
    queue::{self, FairQueue, Shape, StartLane},
};
use batch::Batch;
use checkpoint::Checkpoints;
use job::{Job, Ticket};

pub(crate) struct Writer {
    db: Db,
    queue: FairQueue<Job>,
    tasks: TaskTracker,
    checkpoints: Checkpoints,
    observer: Option<Arc<dyn Observer>>,
}

/// A tenant's turn. Its next writes wait until this is dropped, so a runner never races itself.
struct Turn {
    writer: Arc<Writer>,
    tenant: Uuid,
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.writer.start(self.writer.queue.release(self.tenant));
    }
}

impl Writer {
    pub(crate) fn new(db: Db, observer: Option<Arc<dyn Observer>>) -> Arc<Self> {
        let lanes = if db.dialect() == Dialect::Sqlite { 1 } else { COMMIT_LANES };
        let queue = FairQueue::new(Shape {
            lanes,
            tenants_per_group: usize::MAX,
            shares_from: None,
            is_exclusive: true,
        });
        Arc::new(Self {
            db,
            queue,
            tasks: TaskTracker::new(),
            checkpoints: Checkpoints::new(),
            observer,
        })
    }

    /// Queues writes that apply in order and share a commit, each with its own outcome.
    pub(crate) fn submit(
        self: &Arc<Self>,
        author: Author,
        writes: Vec<Write>,
        deadline: Instant,
    ) -> Result<Ticket, Error> {
        if self.tasks.is_closed() {
            return Err(Error::Unavailable);
        }
        let tenant = author.place.tenant;
        let (job, ticket) = Job::new(author, writes, deadline);
        let load = job.load();
        self.start(self.queue.push(tenant, job, load)?);
        Ok(ticket)
    }

    /// Starts SQLite's checkpoint if one is due after these rows.
    pub(crate) fn note_written(&self, written: Amount) {
        if self.db.dialect() == Dialect::Sqlite
            && let Some(turn) = self.checkpoints.due_after(written)
        {
            self.tasks.spawn(checkpoint::make(self.db.clone(), turn));
        }
    }

    pub(crate) async fn drain(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }

    fn start(self: &Arc<Self>, lane: Option<StartLane>) {
        // A turn can also end because the runtime is shutting down.
        if let (Some(StartLane), Ok(runtime)) = (lane, tokio::runtime::Handle::try_current()) {
            self.tasks.spawn_on(self.clone().run_lane(), &runtime);
        }
    }

    async fn run_lane(self: Arc<Self>) {
        loop {
            let (group, another) = self.queue.take();
            if group.is_empty() {
                return;
            }
            self.start(another);
            let jobs = group.iter().map(|(_, jobs)| jobs.len()).sum();
            let load = group.iter().flat_map(|(_, jobs)| jobs).map(Job::load).sum();
            let turn = |tenant| Arc::new(Turn { writer: self.clone(), tenant });
            let group =
                group.into_iter().map(|(tenant, jobs)| Batch::new(turn(tenant), jobs)).collect();
            let left = match self.db.dialect() {
                Dialect::Sqlite => {
                    locked::commit(&self, group).await;
                    self.note_written(load);
                    Vec::new()
                }
                Dialect::Postgres => optimistic::commit(&self, group).await,
                Dialect::Citus => group,
            };
            // Each of these may wait for a lock, and must not hold up the rest.
            for batch in left {
                let writer = self.clone();
                self.tasks.spawn(async move { locked::commit(&writer, vec![batch]).await });
            }
            queue::let_callers_return(jobs).await;
        }
    }

    fn observe(&self, writes: usize, started: Instant) {
        if let Some(observer) = self.observer.as_ref().filter(|_| writes > 0) {
            observer.commit_group(writes, started.elapsed());
        }
    }
}
