//! Callers' writes. Those that wait together become one transaction, each with its own outcome,
//! and are answered after the commit. A group runs in a task of its own, so a caller who leaves
//! cancels nothing.

mod batch;
mod gathering;
mod group;
mod pending;
mod snapshot;

use std::{sync::Arc, time::Instant};

use cubbyhole_rules::{Error, engine::Write};
use tokio_util::task::TaskTracker;
use uuid::Uuid;

pub(crate) use pending::{Author, Failure, Outcome};

use crate::{
    Observer,
    db::{COMMIT_LANES, Db},
    queue::{self, FairQueue, Shape, StartLane},
    ttl_cache::TtlCache,
};
use batch::Batch;
use pending::{PendingWrite, Receipt};

pub(crate) struct Writer {
    db: Db,
    queue: FairQueue<PendingWrite>,
    tasks: TaskTracker,
    /// Busy tenants to which another runner has committed within the last second.
    shared_tenants: TtlCache<Uuid, ()>,
    observer: Option<Arc<dyn Observer>>,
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
    pub(crate) fn new(db: Db, observer: Option<Arc<dyn Observer>>) -> Arc<Self> {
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
            shared_tenants: TtlCache::default(),
            observer,
        })
    }

    /// Queues writes that apply in order and share a commit, each with its own outcome.
    pub(crate) fn submit(
        self: &Arc<Self>,
        author: Author,
        writes: Vec<Write>,
        deadline: Instant,
    ) -> Result<Receipt, Error> {
        if self.tasks.is_closed() {
            return Err(Error::Unavailable);
        }
        let tenant = author.place.tenant;
        let (pending, receipt) = PendingWrite::new(author, writes, deadline);
        let load = pending.load();
        self.start(self.queue.push(tenant, pending, load)?);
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

    fn observe(&self, writes: usize, started: Instant) {
        if let Some(observer) = self.observer.as_ref().filter(|_| writes > 0) {
            observer.commit_group(writes, started.elapsed());
        }
    }
}
