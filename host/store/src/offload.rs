//! Work whose length a tenant chooses, kept off the threads that serve requests.

use std::{
    cell::Cell,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use cubbyhole_rules::Error;
use tokio::{
    runtime::{Handle, RuntimeFlavor},
    sync::{Semaphore, oneshot},
    task::block_in_place,
};
use uuid::Uuid;

use crate::{
    error::internal,
    permits::{TenantSemaphore, permit},
};

/// Parsing this much JSON takes about half a millisecond, which a serving thread can spare.
pub(crate) const INLINE_JSON_BYTES: usize = 256 * 1024;
/// Tenants that can each have a thread at once.
const THREADS: usize = 64;
/// Room for the deepest schema check, even in a build that is not optimised.
const STACK_BYTES: usize = 8 * 1024 * 1024;
/// Work that has run for this long gives way to the threads that serve requests.
const FULL_PRIORITY: Duration = Duration::from_millis(10);

/// Gives each tenant one thread at a time, so that its long work makes only itself wait.
pub(crate) struct TenantThreads {
    tenants: TenantSemaphore,
    threads: Arc<Semaphore>,
}

impl TenantThreads {
    pub(crate) fn new() -> Self {
        Self { tenants: TenantSemaphore::new(1), threads: Arc::new(Semaphore::new(THREADS)) }
    }

    /// Runs `work` once the tenant's earlier work is done, or fails if that takes over `patience`.
    /// `work` must often ask its argument whether the caller has left, and then stop.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        tenant: Uuid,
        patience: Duration,
        work: impl FnOnce(&dyn Fn() -> bool) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let permits =
            async { (self.tenants.acquire(tenant).await, permit(self.threads.clone()).await) };
        let permits = tokio::time::timeout(patience, permits).await;
        let permits = permits.map_err(|_| Error::Unavailable)?;
        let (reply, outcome) = oneshot::channel();
        let thread = thread::Builder::new().name("tenant-work".into()).stack_size(STACK_BYTES);
        let spawned = thread.spawn(move || {
            let (started, has_given_way) = (Instant::now(), Cell::new(false));
            let outcome = work(&|| {
                if started.elapsed() > FULL_PRIORITY && !has_given_way.replace(true) {
                    lower_priority();
                }
                reply.is_closed()
            });
            drop(permits);
            let _ = reply.send(outcome);
        });
        if let Err(cause) = spawned {
            tracing::warn!(%cause, "cannot start a thread");
            return Err(Error::Unavailable);
        }
        outcome.await.map_err(internal)
    }
}

/// Only Linux keeps a priority for each thread. Elsewhere this would slow the whole process.
fn lower_priority() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
}

/// Runs work that borrows from its caller, while another thread takes over this one's tasks.
/// The caller must be a task of the store's own, since an embedder's may be in a `LocalSet`.
pub(crate) fn in_place<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => block_in_place(work),
        _ => work(),
    }
}
