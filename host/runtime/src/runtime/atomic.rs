//! Atomic calls. The store runs a call again until what it read holds, so nothing of a run may
//! last unless the store says that it stood: not its answer, its log lines or its instance.

use std::{sync::Arc, time::Instant};

use cubbyhole_rules::Error;
use cubbyhole_store::{AtomicError, Binding, Ending, Scope, Settled};

use super::{Admitted, Runtime};
use crate::{
    CallError, CallOptions, Export, Limit, budget::Holding, guest::Call, held_lines::HeldLines,
    lease::Lease, scheduler::Work,
};

/// One run of an atomic call.
pub(crate) struct Run<'a> {
    /// Keeps the run's writes to itself, and notes its reads.
    pub(crate) scope: Scope,
    /// The end of the call's time, which all its runs share.
    pub(crate) deadline: Instant,
    pub(crate) options: &'a CallOptions,
    runtime: &'a Runtime,
    binding: Arc<Binding>,
    export: Export,
    lines: HeldLines,
}

/// What a run came to, with its instance if that can run again.
pub(crate) struct Ran<T> {
    pub(crate) outcome: Result<T, CallError>,
    pub(crate) lease: Option<Lease>,
}

impl<T> From<Result<T, CallError>> for Ran<T> {
    fn from(outcome: Result<T, CallError>) -> Self {
        Self { outcome, lease: None }
    }
}

impl Run<'_> {
    /// Runs `work` on an instance that is bound to this run.
    pub(crate) async fn guest<T: Send + 'static>(
        &self,
        work: impl FnOnce(Lease) -> Work<Ran<T>>,
    ) -> Result<Ran<T>, CallError> {
        let begin = || Call {
            scope: self.scope.clone(),
            deadline: self.deadline,
            options: self.options.context(),
            held_lines: Some(self.lines.clone()),
            transaction: Some(self.runtime.holding(&self.scope)),
        };
        self.runtime.run_guest(&self.binding, self.export, begin, work).await
    }
}

impl Runtime {
    /// Runs a call as one transaction, which is committed if `run` succeeds and `commits` agrees.
    ///
    /// None if an upgrade came first. Nothing was written then, and `call` has the new version,
    /// which must be compiled and may say otherwise of the function.
    pub(crate) async fn run_atomically<'a, T, F>(
        &'a self,
        scope: &Scope,
        call: &mut Admitted,
        options: &'a CallOptions,
        commits: fn(&T) -> bool,
        run: impl Fn(Run<'a>) -> F,
    ) -> Result<Option<T>, CallError>
    where
        F: Future<Output = Result<Ran<T>, CallError>>,
    {
        // Held, so that it is not evicted and compiled again within the call's time.
        let compiled = self.compiled(&call.binding).await?;
        compiled.entry_points.require(call.export)?;
        self.0.row_cache.follow_use();
        let deadline = Instant::now() + self.0.options.call_time;

        let (mut last_lines, mut upgrade, run) = (None, None, &run);
        let settled = scope.atomically(deadline, |scope, binding| {
            let lines = HeldLines::new(self.holding(&scope));
            last_lines = Some(lines.clone());
            upgrade = is_upgrade(&call.binding, &binding).then(|| binding.clone());
            let (is_outdated, export) = (upgrade.is_some(), call.export);
            async move {
                if is_outdated {
                    return Ending::Discard(Err(Error::Unavailable.into()).into());
                }
                let ran =
                    run(Run { scope, deadline, options, runtime: self, binding, export, lines })
                        .await;
                let ran = ran.unwrap_or_else(|error| Err(error).into());
                match ran.outcome.as_ref().is_ok_and(commits) {
                    true => Ending::Commit(ran),
                    false => Ending::Discard(ran),
                }
            }
        });
        let settled = settled.await;

        // After any other failure, the last run's reads were stale or never validated.
        let has_stood = matches!(
            settled,
            Ok(_)
                | Err(AtomicError::Limit(_)
                    | AtomicError::Store(Error::QuotaExceeded(_) | Error::OutcomeUnknown))
        );
        if let Some(lines) = last_lines.filter(|_| has_stood) {
            let request_id = options.request_id.as_deref();
            let log = self.0.services.log_rate.of(&call.binding.install, request_id);
            lines.deliver(options.sink.as_deref(), &log);
        }
        let Settled { value: Ran { outcome, lease }, lost_writes } =
            settled.map_err(|error| match error {
                AtomicError::Limit(limit) => CallError::Limit(Limit::of_call(limit)),
                AtomicError::Store(error) => error.into(),
            })?;
        if let Some(upgrade) = upgrade {
            call.binding = upgrade;
            return Ok(None);
        }
        // A guest that lost writes may remember them as done.
        if let Some(lease) = lease.filter(|_| !lost_writes) {
            lease.release_from_run(scope);
        }
        outcome.map(Some)
    }

    /// Starts a count of bytes that a call of this install holds outside its instance.
    pub(crate) fn holding(&self, scope: &Scope) -> Holding {
        Holding::new(self.0.budget.clone(), scope.tenant_id())
    }
}

fn is_upgrade(before: &Binding, now: &Binding) -> bool {
    before.generation != now.generation
        && (before.digest != now.digest || before.manifest() != now.manifest())
}
