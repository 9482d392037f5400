//! The two stages of a shutdown, which the listeners and the guests follow together.

use std::{future::pending, time::Duration};

use cubbyhole_runtime::Runtime;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

#[derive(Default)]
pub(crate) struct Shutdown {
    /// Take on no more work.
    pub(crate) begun: CancellationToken,
    /// Give up on what is left.
    pub(crate) overdue: CancellationToken,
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

    /// Waits for `wasi:http` components, which can work on after their answers.
    pub(crate) async fn finish_guests(&self, runtime: &Runtime) {
        tokio::select! {
            biased;
            () = runtime.drain() => {}
            () = self.overdue.cancelled() => warn!("the time to drain is up; guests are still running"),
        }
    }
}
