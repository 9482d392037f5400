//! Running jobs and schedules.
//!
//! A dispatcher polls the database for installs that are due (`polling`), and starts a task for each
//! (`draining`). That claims the install's jobs, and makes an attempt at each (`attempt`).

mod attempt;
mod dispatch;
mod draining;
mod options;
mod polling;

use std::{fmt, sync::Arc, time::Duration};

use cubbyhole_rules::Error;
use cubbyhole_store::internal;
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};

pub use options::JobOptions;

use crate::{Runtime, SetupError};
use dispatch::Dispatch;

/// If the database takes longer over handing jobs back, their leases run out instead.
const HANDING_BACK: Duration = Duration::from_secs(2);

/// Runs jobs and schedules until it is stopped. Dropping it hands its running jobs back.
#[must_use = "jobs run only for as long as this is kept"]
pub struct Dispatcher {
    dispatch: Arc<Dispatch>,
    ended: Shared<BoxFuture<'static, Result<(), Error>>>,
}

impl Runtime {
    /// Starts to run the jobs and schedules that are due. Any number of runners can do so at once.
    ///
    /// # Panics
    /// Outside a Tokio runtime.
    pub fn start_jobs(&self, options: JobOptions) -> Result<Dispatcher, SetupError> {
        options.check()?;
        let dispatch = Arc::new(Dispatch::new(self.clone(), options));
        let task = tokio::spawn(polling::run(dispatch.clone()));
        let ended = task.map(|joined| joined.map_err(internal)?).boxed().shared();
        Ok(Dispatcher { dispatch, ended })
    }
}

impl Dispatcher {
    /// Waits until it has ended, which only one that is told to run [what is due](JobOptions::only_due)
    /// does by itself. That one also ends, with the error, if the database fails.
    pub async fn finished(&self) -> Result<(), Error> {
        self.ended.clone().await
    }

    /// Claims no more jobs, and gives the running ones this long to end. It hands the others back,
    /// so that any runner can start them at once, and their attempts do not count.
    pub async fn stop(self, grace: Duration) {
        self.dispatch.stopping.cancel();
        if tokio::time::timeout(grace, self.finished()).await.is_err() {
            self.dispatch.interrupting.cancel();
            let _ = tokio::time::timeout(HANDING_BACK, self.finished()).await;
        }
    }
}

impl Drop for Dispatcher {
    fn drop(&mut self) {
        self.dispatch.stopping.cancel();
        self.dispatch.interrupting.cancel();
    }
}

impl fmt::Debug for Dispatcher {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Dispatcher")
            .field("options", &self.dispatch.options)
            .finish_non_exhaustive()
    }
}
