use std::{fmt, sync::Arc, time::Duration};

use uuid::Uuid;

use crate::{Observer, SetupError, Sink};

const SHORTEST_LEASE: Duration = Duration::from_millis(500);
const LONGEST_LEASE: Duration = Duration::from_secs(3600);

/// How a [`Dispatcher`](crate::Dispatcher) runs jobs. Start from `default()`.
#[derive(Clone)]
#[non_exhaustive]
pub struct JobOptions {
    /// Runs only this install's jobs.
    pub install: Option<Uuid>,
    /// Runs only what is due when it starts, and then ends.
    pub only_due: bool,
    /// How long other runners wait for one that has gone silent before they take its jobs: 5 s.
    /// A runner renews the lease of a job for as long as that runs.
    pub lease: Duration,
    /// Takes the guests' lines, and then failures are not logged either.
    pub sink: Option<Arc<dyn Sink>>,
    /// Is told of each attempt, beside the runtime's own observer.
    #[doc(hidden)]
    pub observer: Option<Arc<dyn Observer>>,
}

impl Default for JobOptions {
    fn default() -> Self {
        Self {
            install: None,
            only_due: false,
            lease: Duration::from_secs(5),
            sink: None,
            observer: None,
        }
    }
}

impl JobOptions {
    /// Fails as starting would.
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), SetupError> {
        if (SHORTEST_LEASE..=LONGEST_LEASE).contains(&self.lease) {
            return Ok(());
        }
        Err(SetupError(format!("a job's lease is from 500 ms to an hour, not {:?}", self.lease)))
    }
}

impl fmt::Debug for JobOptions {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("JobOptions")
            .field("install", &self.install)
            .field("only_due", &self.only_due)
            .field("lease", &self.lease)
            .finish_non_exhaustive()
    }
}
