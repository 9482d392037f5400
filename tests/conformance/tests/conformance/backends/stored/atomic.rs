//! An atomic call on the store, with the test's thread in the place of a guest.

use std::{
    panic::{self, AssertUnwindSafe},
    sync::mpsc,
    time::{Duration, Instant},
};

use cubbyhole_sdk::{Error, Result};
use cubbyhole_store::{AtomicError, Ending, Scope};
use tokio::{
    runtime::Runtime,
    sync::{mpsc as channel, oneshot},
};

use super::convert::Convert;

/// A loaded machine must not turn into `unavailable`.
const TIME_LIMIT: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub struct Run {
    scope: Scope,
    /// Closes when the store gives the run up.
    alive: channel::Sender<()>,
}

impl Run {
    /// Unwinds if the store gives the run up meanwhile, as a guest would be stopped.
    pub fn operate<T>(&self, runtime: &Runtime, operation: impl AsyncFnOnce(Scope) -> T) -> T {
        let answer = runtime.block_on(async {
            tokio::select! {
                biased;
                () = self.alive.closed() => None,
                answer = operation(self.scope.clone()) => Some(answer),
            }
        });
        answer.unwrap_or_else(|| panic::resume_unwind(Box::new("the run was given up")))
    }
}

pub fn call(
    runtime: &Runtime,
    scope: Scope,
    mut body: impl FnMut(Run) -> Result<()>,
) -> Result<()> {
    let (begin, runs) = mpsc::channel();
    let call = runtime.spawn(async move {
        let run = move |scope, _| {
            let ((alive, while_running), (end, ending)) = (channel::channel(1), oneshot::channel());
            begin.send((Run { scope, alive }, end)).unwrap();
            async move {
                let _while_running = while_running;
                ending.await.unwrap()
            }
        };
        scope.atomically(Instant::now() + TIME_LIMIT, run).await
    });
    for (run, end) in runs {
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| body(run)));
        let has_succeeded = matches!(outcome, Ok(Ok(())));
        // Nobody listens if the run was given up.
        drop(end.send(if has_succeeded {
            Ending::Commit(outcome)
        } else {
            Ending::Discard(outcome)
        }));
    }
    match runtime.block_on(call).unwrap() {
        Ok(settled) => settled.value.unwrap_or_else(|cause| panic::resume_unwind(cause)),
        Err(AtomicError::Limit(limit)) => Err(Error::Invalid(limit.to_string())),
        Err(AtomicError::Store(error)) => Err(error.convert()),
    }
}
