//! Where a guest runs, and for how long.
//!
//! A call starts on its caller's task, which costs no change of thread. It yields at each tick,
//! but many such calls would still queue ahead of everyone's I/O. So one that keeps computing
//! moves to blocking threads, where tenants take turns a tick at a time, with one core left free.

use std::{
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll, Wake, Waker},
    thread,
    time::{Duration, Instant},
};

use futures::future::BoxFuture;
use tokio::{
    sync::{Notify, Semaphore},
    task::spawn_blocking,
    time::timeout_at,
};
use tracing::Span;
use uuid::Uuid;

use crate::{
    CallError, Limit,
    error::internal,
    ticker::TICK,
    turns::{Turns, permit},
};

/// How long a call computes on its caller's task.
const INLINE_TIME: Duration = Duration::from_millis(10);

/// A call, which owns its instance. Dropping it stops the guest.
pub(crate) type Work<T> = BoxFuture<'static, Result<T, CallError>>;

pub(crate) struct Scheduler {
    call_time: Duration,
    cores: Arc<Semaphore>,
    turns: Turns,
}

impl Scheduler {
    pub(crate) fn new(call_time: Duration) -> Self {
        let cores = thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).max(1));
        Self { call_time, cores: Arc::new(Semaphore::new(cores)), turns: Turns::new(cores) }
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        tenant: Uuid,
        deadline: Instant,
        mut work: Work<T>,
    ) -> Result<T, CallError> {
        let mut computed = Duration::ZERO;
        let inline = poll_fn(|context| {
            let resumed = Instant::now();
            if let Poll::Ready(result) = work.as_mut().poll(context) {
                return Poll::Ready(Some(result));
            }
            // Short steps between waits, as from one storage operation to the next, delay nobody.
            let step = resumed.elapsed();
            if step >= TICK / 4 {
                computed += step;
            }
            if computed < INLINE_TIME { Poll::Pending } else { Poll::Ready(None) }
        });
        match timeout_at(deadline.into(), inline).await {
            Ok(Some(result)) => result,
            Ok(None) => Box::pin(self.run_aside(tenant, deadline, work)).await,
            Err(_) => Err(self.overtime()),
        }
    }

    async fn run_aside<T: Send + 'static>(
        &self,
        tenant: Uuid,
        deadline: Instant,
        mut work: Work<T>,
    ) -> Result<T, CallError> {
        let runnable = Arc::new(Runnable(Notify::new()));
        runnable.wake_by_ref();
        while Instant::now() < deadline {
            let next_turn = async {
                runnable.0.notified().await;
                (self.turns.wait(tenant).await, permit(self.cores.clone()).await)
            };
            let Ok(turn) = timeout_at(deadline.into(), next_turn).await else { break };
            let (waker, span) = (Waker::from(runnable.clone()), Span::current());
            let step = spawn_blocking(move || {
                let _turn = turn;
                let poll = span.in_scope(|| work.as_mut().poll(&mut Context::from_waker(&waker)));
                (poll, work)
            });
            match step.await.map_err(internal)? {
                (Poll::Ready(result), _) => return result,
                (Poll::Pending, unfinished) => work = unfinished,
            }
        }
        Err(self.overtime())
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
