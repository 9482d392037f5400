//! The two stages of a shutdown, which the listeners and the guests follow together.

use std::{
    future::pending,
    sync::OnceLock,
    time::{Duration, Instant},
};

use cubbyhole_runtime::{Dispatcher, Runtime};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

#[derive(Default)]
pub(crate) struct Shutdown {
    /// Take on no more work.
    pub(crate) begun: CancellationToken,
    /// Give up on what is left.
    pub(crate) overdue: CancellationToken,
    /// When it will be overdue, once it has begun.
    deadline: OnceLock<Instant>,
}

impl Shutdown {
    /// Runs `work` to its end. Shutdown begins with `signal`, and is overdue after `drain_timeout`.
    pub(crate) async fn run_until_drained(
        &self,
        signal: impl Future<Output = ()>,
        drain_timeout: Duration,
        work: impl Future,
    ) {
        let clock = async {
            signal.await;
            info!("shutting down: finishing the requests in flight");
            // A century is as good as any longer time, which could overflow the clock.
            self.deadline.get_or_init(|| Instant::now() + drain_timeout.min(CENTURY));
            self.begun.cancel();
            tokio::time::sleep(drain_timeout).await;
            self.overdue.cancel();
            pending().await
        };
        tokio::select! {
            _ = work => {}
            () = clock => {}
        }
    }

    /// Claims no more jobs, and hands back those that still run once the shutdown is overdue.
    pub(crate) async fn finish_jobs(&self, dispatcher: Dispatcher) {
        let left = self.deadline.get().map(|at| at.saturating_duration_since(Instant::now()));
        dispatcher.stop(left.unwrap_or_default()).await;
    }

    /// Waits for `wasi:http` components, which can work on after their answers.
    pub(crate) async fn finish_guests(&self, runtime: &Runtime) {
        tokio::select! {
            biased;
            () = runtime.drain() => {}
            () = self.overdue.cancelled() => warn!("the time to drain is up; guests are still running"),
        }
    }
}
