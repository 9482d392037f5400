//! Keeps long work off the threads that serve requests.

use std::{
    panic::resume_unwind,
    sync::{Arc, LazyLock},
    thread,
};

use cubbyhole_store::permits::{TenantSemaphore, permit};
use tokio::{
    runtime::Handle,
    sync::Semaphore,
    task::{JoinError, spawn_blocking},
};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};
use uuid::Uuid;

/// Reading or writing this much JSON takes about a millisecond at worst.
const INLINE_BYTES: usize = 128 * 1024;

/// Shared by all servers of the process, since they share its cores.
static POOL: LazyLock<FairPool> = LazyLock::new(|| {
    FairPool::new(thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).max(1)))
});

/// Does a tenant's work on this many bytes: here if they are few, or else on another thread.
pub(crate) async fn if_large<T: Send + 'static>(
    tenant: Uuid,
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if bytes <= INLINE_BYTES { work() } else { Box::pin(POOL.run(tenant, work)).await }
}

/// Runs a future on a thread of its own. Dropping this stops it, as it would any future.
pub(crate) async fn on_own_thread<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> T {
    let (tasks, dropped) = (Handle::current(), CancellationToken::new());
    let _stop = dropped.clone().drop_guard();
    let work = dropped.run_until_cancelled_owned(work.instrument(Span::current()));
    let finished = joined(spawn_blocking(move || tasks.block_on(work)).await).await;
    finished.expect("only dropping this future cancels the work")
}

async fn joined<T>(outcome: Result<T, JoinError>) -> T {
    match outcome.map_err(JoinError::try_into_panic) {
        Ok(value) => value,
        Err(Ok(panic)) => resume_unwind(panic),
        // Tokio is shutting down, and is about to drop the caller too.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// Threads on which tenants take turns: however much one has to do, it has no more in the
/// common queue than the pool has threads.
struct FairPool {
    free: Arc<Semaphore>,
    tenants: TenantSemaphore,
}

impl FairPool {
    fn new(count: usize) -> Self {
        Self { free: Arc::new(Semaphore::new(count)), tenants: TenantSemaphore::new(count) }
    }

    async fn run<T: Send + 'static>(
        &self,
        tenant: Uuid,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let place = self.tenants.acquire(tenant).await;
        let slot = permit(self.free.clone()).await;
        let span = Span::current();
        let running = spawn_blocking(move || {
            let _held = (slot, place);
            span.in_scope(work)
        });
        joined(running.await).await
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures::{future::join_all, poll};
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn only_large_work_leaves_the_callers_thread() {
        let (here, id) = (thread::current().id(), || thread::current().id());
        assert_eq!(if_large(Uuid::nil(), INLINE_BYTES, id).await, here);
        assert_ne!(if_large(Uuid::nil(), INLINE_BYTES + 1, id).await, here);
        assert_ne!(on_own_thread(async move { id() }).await, here);
    }

    #[tokio::test]
    async fn a_tenant_with_one_piece_of_work_does_not_wait_for_anothers_many() {
        let (pool, (done, order)) = (FairPool::new(1), mpsc::channel());
        let busy = pool.free.acquire().await;
        let mut all = Box::pin(join_all([1, 1, 1, 1, 2].map(|tenant| {
            let done = done.clone();
            pool.run(Uuid::from_u128(tenant), move || done.send(tenant).unwrap())
        })));
        assert!(poll!(&mut all).is_pending());
        drop(busy);
        all.await;
        assert_eq!(Vec::from_iter(order.try_iter()), [1, 2, 1, 1, 1]);
    }

    #[tokio::test]
    async fn a_caller_that_leaves_stops_its_future() {
        let (mut held, holder) = oneshot::channel::<()>();
        let mut running = Box::pin(on_own_thread(holder));
        assert!(poll!(&mut running).is_pending());
        drop(running);
        held.closed().await;
    }
}
