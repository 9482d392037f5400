//! Where a guest runs, and for how long.
//!
//! A call starts on its caller's task, which costs no change of thread. It runs in *steps*: a
//! step is one poll of the call, and lasts until the guest waits for the host or a tick
//! interrupts it. Many calls that only compute would still queue ahead of everyone's I/O. So once
//! a tenant computes for more than its share, such calls are *offloaded* to blocking threads.
//! There tenants take turns a step at a time, with one core left free. An install that is over
//! its share starts its calls there too.

mod cpu_time;
mod share;

use std::{
    cell::Cell,
    future::poll_fn,
    ops::ControlFlow,
    sync::Arc,
    task::{Context, Poll, Wake, Waker},
    thread,
    time::{Duration, Instant},
};

use cubbyhole_store::{
    internal,
    permits::{TenantSemaphore, permit},
};
use futures::future::BoxFuture;
use tokio::{
    sync::{Notify, Semaphore},
    task::spawn_blocking,
    time::timeout_at,
};
use tracing::Span;
use uuid::Uuid;
use wasmtime::UpdateDeadline;

use crate::{CallError, Limit, ticker::TICK};
use share::Shares;

/// Steps shorter than this, as from one storage operation to the next, delay nobody.
const LONG_STEP: Duration = Duration::from_micros(TICK.as_micros() as u64 / 2);
/// A call's last step counts toward a share only from this length. A fresh instance often needs
/// one long step, and offloading that would cost more than it saves. This still catches calls
/// that take long to set up or clear their memory.
const LONG_LAST_STEP: Duration = Duration::from_millis(10);
/// After this many short steps in a row, an offloaded call goes back to its caller's task.
const SHORT_STEPS: u32 = 4;

/// A call, which owns its instance. Dropping it stops the guest.
pub(crate) type Work<T> = BoxFuture<'static, Result<T, CallError>>;

/// Whose call it is.
#[derive(Clone, Copy)]
pub(crate) struct Owner {
    pub(crate) tenant: Uuid,
    pub(crate) install: Uuid,
}

thread_local! {
    /// When this thread last took up a call.
    static RESUMED: Cell<Instant> = Cell::new(Instant::now());
}

/// What a guest does when it notices a tick.
pub(crate) fn on_tick() -> UpdateDeadline {
    // The tick may have come while the guest was waiting, in which case it has only just resumed.
    if RESUMED.get().elapsed() < LONG_STEP {
        return UpdateDeadline::Continue(1);
    }
    // tokio's own yield lets waiting I/O go first, which a plain wake does not.
    UpdateDeadline::YieldCustom(1, Box::pin(tokio::task::yield_now()))
}

/// Runs a call to its end, or else until it yields or waits, and says how long it computed.
fn step<T>(
    work: &mut Work<T>,
    context: &mut Context<'_>,
) -> (Poll<Result<T, CallError>>, Duration) {
    let resumed = Instant::now();
    RESUMED.set(resumed);
    cpu_time::begin_step(resumed);
    let (polled, lasted) = (work.as_mut().poll(context), resumed.elapsed());
    (polled, if lasted < LONG_STEP { lasted } else { cpu_time::of_step(lasted) })
}

pub(crate) struct Scheduler {
    call_time: Duration,
    cores: Arc<Semaphore>,
    /// Keeps one tenant's offloaded calls from filling the queue for `cores`.
    tenant_cores: TenantSemaphore,
    tenants: Shares,
    installs: Shares,
}

impl Scheduler {
    pub(crate) fn new(call_time: Duration) -> Self {
        let cores = thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).max(1));
        Self {
            call_time,
            cores: Arc::new(Semaphore::new(cores)),
            tenant_cores: TenantSemaphore::new(cores),
            tenants: Shares::default(),
            installs: Shares::default(),
        }
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        owner: Owner,
        deadline: Instant,
        mut work: Work<T>,
    ) -> Result<T, CallError> {
        // An install that is over its share starts offloaded, or else the first step of each of
        // its calls would hold this thread for a whole tick.
        let mut short_steps_owed = u32::from(self.installs.is_over(owner.install));
        loop {
            if short_steps_owed > 0 {
                match Box::pin(self.run_offloaded(owner, deadline, work, short_steps_owed)).await? {
                    ControlFlow::Break(answer) => return Ok(answer),
                    ControlFlow::Continue(unfinished) => work = unfinished,
                }
            }
            let inline = poll_fn(|context| match step(&mut work, context) {
                (Poll::Ready(result), took) => {
                    self.count_last_step(owner, took);
                    Poll::Ready(Some(result))
                }
                (Poll::Pending, took) if self.is_over_share(owner, took) => Poll::Ready(None),
                (Poll::Pending, _) => Poll::Pending,
            });
            let ended = timeout_at(deadline.into(), inline).await.map_err(|_| self.overtime())?;
            if let Some(result) = ended {
                return result;
            }
            short_steps_owed = SHORT_STEPS;
        }
    }

    /// Runs a call on blocking threads, to its end or until it no longer computes much.
    async fn run_offloaded<T: Send + 'static>(
        &self,
        owner: Owner,
        deadline: Instant,
        mut work: Work<T>,
        mut short_steps_owed: u32,
    ) -> Result<ControlFlow<T, Work<T>>, CallError> {
        let runnable = Arc::new(Runnable(Notify::new()));
        runnable.wake_by_ref();
        while short_steps_owed > 0 {
            let acquire = async {
                runnable.0.notified().await;
                (self.tenant_cores.acquire(owner.tenant).await, permit(self.cores.clone()).await)
            };
            let permits = timeout_at(deadline.into(), acquire).await.ok();
            let permits =
                permits.filter(|_| Instant::now() < deadline).ok_or_else(|| self.overtime())?;
            let (waker, span) = (Waker::from(runnable.clone()), Span::current());
            let stepped = spawn_blocking(move || {
                let _permits = permits;
                (span.in_scope(|| step(&mut work, &mut Context::from_waker(&waker))), work)
            });
            match stepped.await.map_err(internal)? {
                ((Poll::Ready(result), took), _) => {
                    self.count_last_step(owner, took);
                    return result.map(ControlFlow::Break);
                }
                ((Poll::Pending, took), unfinished) => {
                    let is_heavy = self.is_over_share(owner, took);
                    short_steps_owed = if is_heavy { SHORT_STEPS } else { short_steps_owed - 1 };
                    work = unfinished;
                }
            }
        }
        Ok(ControlFlow::Continue(work))
    }

    /// Counts a step against its owner. True if it was long and the tenant is now over its share.
    fn is_over_share(&self, owner: Owner, took: Duration) -> bool {
        if took < LONG_STEP {
            return false;
        }
        self.installs.charge(owner.install, took);
        self.tenants.charge(owner.tenant, took)
    }

    fn count_last_step(&self, owner: Owner, took: Duration) {
        if took >= LONG_LAST_STEP {
            self.is_over_share(owner, took);
        }
    }

    fn overtime(&self) -> CallError {
        CallError::Limit(Limit::Time(self.call_time))
    }
}

struct Runnable(Notify);

impl Wake for Runnable {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::thread::ThreadId;

    use super::{share::WINDOW, *};

    const CALL_TIME: Duration = Duration::from_secs(60);

    fn new_owner() -> Owner {
        Owner { tenant: Uuid::new_v4(), install: Uuid::new_v4() }
    }

    fn compute_for(length: Duration) {
        while cpu_time::of_step(RESUMED.get().elapsed()) < length {}
    }

    /// Runs a call of steps with these lengths, and says which were on the caller's thread.
    async fn inline_steps(scheduler: &Scheduler, owner: Owner, steps: Vec<Duration>) -> Vec<bool> {
        let work = Box::pin(async {
            let mut threads: Vec<ThreadId> = Vec::new();
            for length in steps {
                threads.push(thread::current().id());
                compute_for(length);
                tokio::task::yield_now().await;
            }
            Ok(threads)
        });
        let threads = scheduler.run(owner, Instant::now() + CALL_TIME, work).await.unwrap();
        threads.into_iter().map(|id| id == thread::current().id()).collect()
    }

    #[tokio::test]
    async fn a_tenant_that_computes_is_offloaded_in_all_its_installs() {
        let (scheduler, owner) = (Scheduler::new(CALL_TIME), new_owner());
        assert_eq!(inline_steps(&scheduler, owner, vec![WINDOW; 2]).await, [true, false]);
        let sibling = Owner { install: Uuid::new_v4(), ..owner };
        assert_eq!(inline_steps(&scheduler, sibling, vec![TICK; 2]).await, [true, false]);
    }

    #[tokio::test]
    async fn an_install_that_computes_starts_its_next_call_offloaded() {
        let (scheduler, owner) = (Scheduler::new(CALL_TIME), new_owner());
        assert_eq!(inline_steps(&scheduler, owner, vec![WINDOW]).await, [true]);
        assert_eq!(inline_steps(&scheduler, owner, vec![TICK; 2]).await, [false, false]);
    }

    #[tokio::test]
    async fn a_call_that_ends_in_one_very_long_step_counts_too() {
        let (scheduler, owner) = (Scheduler::new(CALL_TIME), new_owner());
        let work = Box::pin(async {
            compute_for(WINDOW);
            Ok(())
        });
        scheduler.run(owner, Instant::now() + CALL_TIME, work).await.unwrap();
        assert_eq!(inline_steps(&scheduler, owner, vec![TICK]).await, [false]);
    }

    #[cfg(target_os = "linux")]
    #[tokio::test]
    async fn a_step_whose_thread_was_suspended_counts_only_for_what_it_computed() {
        let (scheduler, owner) = (Scheduler::new(CALL_TIME), new_owner());
        let work = Box::pin(async {
            thread::sleep(WINDOW);
            Ok(())
        });
        scheduler.run(owner, Instant::now() + CALL_TIME, work).await.unwrap();
        assert_eq!(inline_steps(&scheduler, owner, vec![Duration::ZERO]).await, [true]);
    }

    #[test]
    fn only_long_steps_count_and_only_against_their_own_tenant() {
        let (scheduler, owner) = (Scheduler::new(CALL_TIME), new_owner());
        assert!(scheduler.is_over_share(owner, WINDOW));
        assert!(!scheduler.is_over_share(owner, LONG_STEP / 2));
        assert!(!scheduler.is_over_share(new_owner(), TICK));
    }

    #[tokio::test]
    async fn a_call_that_stops_computing_comes_back() {
        let steps = [vec![WINDOW], vec![Duration::ZERO; 200]].concat();
        let inline = inline_steps(&Scheduler::new(CALL_TIME), new_owner(), steps).await;
        assert!(!inline[1] && inline[2..].contains(&true), "{inline:?}");
    }
}
