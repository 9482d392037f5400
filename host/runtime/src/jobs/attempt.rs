//! One attempt at a job: call its function, keep its lease meanwhile, and store what came of it.

use std::{
    future::pending,
    sync::Arc,
    time::{Duration, Instant},
};

use cubbyhole_rules::{Error, JobOutcome, engine::Setback};
use cubbyhole_store::{Claim, Scope};
use tokio::time::{sleep, sleep_until, timeout_at};

use super::dispatch::Dispatch;
use crate::{CallError, CallOptions, JobReport, fair_permits::Permits};

/// A lease is renewed this often within its length, so that a few renewals can fail.
const RENEWALS: u32 = 5;
/// How long a job that found no instance slot or no memory waits, and its install's others with it.
pub(super) const BUSY_PAUSE: Duration = Duration::from_millis(500);
/// Tries at storing an outcome. After those, the lease runs out and the job is tried again.
const STORING_TRIES: u32 = 3;
const STORING_PAUSE: Duration = Duration::from_millis(200);

enum Ending {
    /// The function succeeded. If it is atomic, its commit has completed the job.
    Returned {
        is_completed: bool,
    },
    Failed(CallError),
    LeaseRanOut,
    Interrupted,
}

/// `asked_at` is a time before the claim was stored. It says whether the runner had no room for the job.
pub(super) async fn run(
    dispatch: Arc<Dispatch>,
    scope: Scope,
    claim: Claim,
    asked_at: Instant,
    slots: Option<Permits>,
) -> bool {
    let (claim, binding) = (Arc::new(claim), scope.binding());
    let (job, lateness) = (&claim.job, Some(claim.lateness + asked_at.elapsed()));
    let options = CallOptions {
        request_id: Some(job.id.as_str().into()),
        sink: dispatch.options.sink.clone(),
        caller: job.caller.clone(),
        allow_internal: true,
        claim: Some(claim.clone()),
        ..CallOptions::default()
    };
    let is_atomic = binding.manifest().is_atomic(&job.function);
    let ending = tokio::select! {
        biased;
        () = keep_lease(&scope, &claim, dispatch.options.lease, asked_at, is_atomic) => Ending::LeaseRanOut,
        () = dispatch.interrupting.cancelled() => Ending::Interrupted,
        called = dispatch.runtime.call_job(&scope, job, options) => match called {
            Ok(is_completed) => Ending::Returned { is_completed },
            Err(error) => Ending::Failed(error),
        },
    };
    drop(slots);

    let message = match &ending {
        Ending::Failed(CallError::Failed(message)) => message.clone(),
        Ending::Failed(error) => error.to_string(),
        _ => String::new(),
    };
    let setback = match &ending {
        Ending::Returned { .. } => None,
        Ending::Failed(error) => Some(setback(&job.function, error, &message)),
        Ending::LeaseRanOut => Some(Setback::LEASE_RAN_OUT),
        Ending::Interrupted => Some(Setback::Interrupted(Duration::ZERO)),
    };
    let outcome = match ending {
        Ending::Returned { is_completed: true } => JobOutcome::Done,
        _ => Box::pin(store_outcome(&scope, &claim, setback)).await,
    };
    let logged = matches!(&ending, Ending::Failed(error) if !matches!(error, CallError::Store(_)));
    let (install, error) = (&binding.install, setback.and_then(Setback::error));
    dispatch.report(&JobReport { install, job, outcome, error, lateness }, logged);
    if matches!(ending, Ending::Interrupted) && outcome == JobOutcome::HandedBack {
        tracing::info!(install = %install.id, job = job.id, "a job was cut short, and handed back");
    }
    let Ending::Failed(CallError::Busy(cause)) = ending else { return false };
    dispatch.warn(format_args!("jobs of {} wait: {cause}", install.path()));
    true
}

fn setback<'a>(function: &str, error: &CallError, message: &'a str) -> Setback<'a> {
    match error {
        CallError::Failed(_) if Setback::is_unknown_function(function, message) => {
            Setback::Fatal(message)
        }
        CallError::NoComponent | CallError::NoExport(_) | CallError::NoFunction(_) => {
            Setback::Fatal(message)
        }
        CallError::Busy(_) => Setback::Interrupted(BUSY_PAUSE),
        CallError::Failed(_)
        | CallError::Trap(_)
        | CallError::Limit(_)
        | CallError::Unloadable(_)
        | CallError::IdempotencyKeyReused
        | CallError::Store(_) => Setback::Error(message),
    }
}

/// Renews the lease, and resolves if the guest must stop because another runner may have the job.
/// An atomic function never must, since nothing that it does counts unless it completes the job.
async fn keep_lease(
    scope: &Scope,
    claim: &Claim,
    lease: Duration,
    asked_at: Instant,
    is_atomic: bool,
) {
    let (mut asked_at, mut held_until) = (asked_at, asked_at + lease);
    loop {
        sleep_until(held_until.min(asked_at + lease / RENEWALS).into()).await;
        asked_at = Instant::now();
        if is_atomic {
            held_until = asked_at + lease;
        } else if asked_at >= held_until {
            return;
        }
        match timeout_at(held_until.into(), Box::pin(scope.renew_claim(claim))).await {
            Ok(Ok(true)) => held_until = asked_at + lease,
            // The run's own commit may have taken the row away, and its answer is yet to come.
            Ok(Ok(false)) if is_atomic => return pending().await,
            Ok(Ok(false)) => return,
            Ok(Err(_)) | Err(_) => {}
        }
    }
}

async fn store_outcome(scope: &Scope, claim: &Claim, setback: Option<Setback<'_>>) -> JobOutcome {
    for tries in 1.. {
        let stored = match setback {
            Some(setback) => scope.fail_claim(claim, setback).await,
            None => scope.complete_claim(claim).await.map(|is_held| match is_held {
                true => JobOutcome::Done,
                false => JobOutcome::Lost,
            }),
        };
        match stored {
            Ok(outcome) => return outcome,
            Err(Error::Unavailable | Error::OutcomeUnknown) if tries < STORING_TRIES => {
                sleep(STORING_PAUSE).await
            }
            Err(Error::Unauthorized(_)) => break,
            Err(cause) => {
                let (install, job) = (scope.install_id(), &claim.job.id);
                tracing::warn!(%install, job, %cause, "the end of a job's attempt was not stored");
                break;
            }
        }
    }
    JobOutcome::Lost
}
