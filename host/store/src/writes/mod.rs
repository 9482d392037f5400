//! Callers' writes. Those that wait together become one transaction, each with its own outcome,
//! and are answered after the commit. A group runs in a task of its own, so a caller who leaves
//! cancels nothing.
//!
//! An atomic call that has run is one more caller. It is validated in the same draft, in its order.

mod attempt;
mod batch;
mod caching;
mod decision;
mod gathering;
mod group;
mod hold;
mod pending;
mod plan;
mod snapshot;

use std::{sync::Arc, time::Instant};

use cubbyhole_rules::{
    Error, JobState,
    engine::{self, SpaceKind, Write},
};
use tokio::sync::broadcast;
use tokio_util::task::TaskTracker;
use uuid::Uuid;

pub(crate) use batch::STARVING_CONFLICTS;
pub(crate) use pending::{Author, Conflict, Failure, Hold, Outcome, Receipt};

use crate::{
    DueInstall, Observer,
    commit::{Change, Commit},
    db::{COMMIT_LANES, Db},
    queue::{self, FairQueue, Shape, StartLane},
    row_cache::{PreparedCall, RowCache, TenantCache},
    ttl_cache::TtlCache,
};
use batch::Batch;
use pending::{PendingWrite, QueuedCall, Work};

const NEW_JOB_NOTICES: usize = 1024;

pub(crate) struct Writer {
    db: Db,
    queue: FairQueue<PendingWrite>,
    tasks: TaskTracker,
    cache: RowCache,
    /// Busy tenants to which another runner has committed within the last second.
    shared_tenants: TtlCache<Uuid, ()>,
    observer: Option<Arc<dyn Observer>>,
    /// Tells dispatchers of jobs that are due as soon as they are stored.
    pub(crate) new_jobs: broadcast::Sender<DueInstall>,
}

/// A tenant's next writes wait until this is dropped, so a runner never races itself.
struct TenantPermit {
    writer: Arc<Writer>,
    tenant: Uuid,
}

impl Drop for TenantPermit {
    fn drop(&mut self) {
        self.writer.start(self.writer.queue.release(self.tenant));
    }
}

impl Writer {
    pub(crate) fn new(db: Db, cache: RowCache, observer: Option<Arc<dyn Observer>>) -> Arc<Self> {
        let queue = FairQueue::new(Shape {
            lanes: if db.dialect().is_embedded() { 1 } else { COMMIT_LANES },
            tenants_per_group: usize::MAX,
            shares_from: None,
            is_exclusive: true,
        });
        Arc::new(Self {
            db,
            queue,
            tasks: TaskTracker::new(),
            cache,
            shared_tenants: TtlCache::default(),
            observer,
            new_jobs: broadcast::Sender::new(NEW_JOB_NOTICES),
        })
    }

    /// Queues writes that apply in order and share a commit, each with its own outcome.
    pub(crate) fn submit(
        self: &Arc<Self>,
        author: Author,
        writes: Vec<Write>,
        deadline: Instant,
    ) -> Result<Receipt, Error> {
        self.enqueue(author, Work::Writes(writes), deadline)
    }

    /// Queues an atomic call, to be validated and to have its writes stored.
    pub(crate) fn submit_call(
        self: &Arc<Self>,
        author: Author,
        call: Arc<PreparedCall>,
        cache: Arc<TenantCache>,
        deadline: Instant,
    ) -> Result<Receipt, Error> {
        self.enqueue(author, Work::Call(QueuedCall { call, cache, has_stood: false }), deadline)
    }

    fn enqueue(
        self: &Arc<Self>,
        author: Author,
        work: Work,
        deadline: Instant,
    ) -> Result<Receipt, Error> {
        if self.tasks.is_closed() {
            return Err(Error::Unavailable);
        }
        let tenant = author.place.tenant;
        let (pending, receipt) = PendingWrite::new(author, work, deadline);
        let load = pending.load();
        // A plain write is judged against whatever is there by then. A call that came after it
        // would have to run again.
        let lane = match pending.call() {
            Some(_) => self.queue.push_ahead(tenant, pending, load),
            None => self.queue.push(tenant, pending, load),
        };
        self.start(lane?);
        Ok(receipt)
    }

    pub(crate) async fn drain(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }

    fn start(self: &Arc<Self>, lane: Option<StartLane>) {
        // A permit is also dropped when the runtime shuts down.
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
            let callers = group.iter().map(|(_, pending)| pending.len()).sum();
            let batch = |(tenant, pending)| {
                Batch::new(Arc::new(TenantPermit { writer: self.clone(), tenant }), pending)
            };
            group::commit(&self, group.into_iter().map(batch).collect()).await;
            queue::let_callers_return(callers).await;
        }
    }

    fn announce_jobs(&self, commit: &Commit) {
        let is_due = |engine::Change { address, record }: &engine::Change| {
            address.space.kind() == SpaceKind::Jobs(JobState::Waiting)
                && record
                    .as_ref()
                    .is_some_and(|it| engine::due_at(address, it) <= Some(it.stamp.updated_at))
        };
        for change in &commit.changes {
            if let Change::Records(place, rows) = change
                && rows.iter().any(is_due)
            {
                let _ =
                    self.new_jobs.send(DueInstall { tenant: place.tenant, install: place.install });
            }
        }
    }

    fn observe(&self, writes: usize, started: Instant) {
        if let Some(observer) = self.observer.as_ref().filter(|_| writes > 0) {
            observer.commit_group(writes, started.elapsed());
        }
    }
}
