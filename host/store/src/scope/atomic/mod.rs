//! Atomic calls: run, validate, commit, and run again after a conflict.
//!
//! A call that keeps losing is given more and more room. First it waits its turn at the key that it
//! lost on. After two conflicts it runs while no other call of its install can write. If it loses
//! even then, to plain writers or other runners, the writer holds its tenant for it.

mod answers;
mod call;
mod reading;
mod run;
mod watchdog;

use std::{sync::Arc, time::Instant};

use cubbyhole_rules::{Error, engine::CallLimit};

pub(super) use run::Run;

use super::{Binding, Scope};
use call::Call;

/// How a run of an atomic call ended.
#[doc(hidden)]
#[derive(Debug)]
pub enum Ending<T> {
    /// Its writes are to be stored.
    Commit(T),
    /// It failed. Its writes are dropped, and its failure stands only if its reads do.
    Discard(T),
}

/// The run of an atomic call that stood.
#[doc(hidden)]
#[derive(Debug)]
pub struct Settled<T> {
    /// What it ended with.
    pub value: T,
    /// Whether it wrote, and then failed.
    pub lost_writes: bool,
}

/// Why an atomic call has no run that stands.
#[doc(hidden)]
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum AtomicError {
    /// It read or wrote too much.
    Limit(CallLimit),
    /// Its commit failed, or it met conflicts until its time was up.
    Store(Error),
}

impl From<Error> for AtomicError {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

impl Scope {
    /// Runs `body` as one strictly serializable transaction, again and again until what it read holds.
    ///
    /// Each run gets a scope of its own, and the binding that it is pinned to. Its future must end by
    /// `deadline`. It is dropped if the run is found to be stale or passes a limit, and so is the
    /// value of a run that does not stand. Dropping this future before the commit writes nothing.
    #[doc(hidden)]
    pub async fn atomically<T, F: Future<Output = Ending<T>>>(
        &self,
        deadline: Instant,
        mut body: impl FnMut(Scope, Arc<Binding>) -> F,
    ) -> Result<Settled<T>, AtomicError> {
        let mut call = Call::new(self, deadline);
        loop {
            let run = call.begin_run().await?;
            let scope = Self { run: Some(run.clone()), ..self.clone() };
            let ending = tokio::select! {
                biased;
                ending = body(scope, run.binding.clone()) => Ok(ending),
                failure = call.interruption(&run) => Err(failure),
            };
            if let Some(settled) = call.end_run(ending).await? {
                return Ok(settled);
            }
        }
    }

    /// About how much memory this scope's run takes for what it has read and written.
    #[doc(hidden)]
    pub fn held_bytes(&self) -> usize {
        let held = |run: &Arc<Run>| run.with_state(|state| state.transaction.held_bytes());
        self.run.as_ref().and_then(held).unwrap_or(0)
    }

    /// Whether this is the scope of a run of an atomic call.
    #[doc(hidden)]
    pub fn is_atomic(&self) -> bool {
        self.run.is_some()
    }
}
