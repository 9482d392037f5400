//! One attempt at a job, in a runner's steps: claim it, call its function, and store what came of it.

use std::{
    any::Any,
    panic::{self, AssertUnwindSafe},
    sync::Arc,
    time::Duration,
};

use cubbyhole_rules::{
    Job, JobOutcome,
    engine::{Address, Claiming, JobRow, Lease, Policy, Setback, Write},
};

use super::{
    atomic,
    convert::IntoWit,
    handle::{self, Claim, Handle},
    rows::random,
    state::Tenant,
};
use crate::{
    Error,
    handler::{self, Function},
    reason::Reason,
};

/// How one attempt at a job, or at a schedule's run, ended.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct JobRun {
    /// The function that it called.
    pub function: String,
    /// What the function was told of why it ran, with the job's ID and the attempt's number.
    pub reason: Reason,
    /// What has become of the job.
    pub outcome: JobOutcome,
    /// The function's error, or the message of its panic.
    pub error: Option<String>,
}

/// Makes an attempt at a row that was due. None if that gave nothing to run.
pub(super) fn run(install: &Handle, address: &Address, functions: &[Function]) -> Option<JobRun> {
    let claim = Arc::new(claim(install, address)?);
    let (job, install) = (&claim.job, Handle { claim: Some(claim.clone()), ..install.clone() });
    let is_atomic = install.state(|install| install.manifest().is_atomic(&job.function));
    let call = || match is_atomic {
        true => call_atomically(&install, &claim, functions),
        false => {
            install.state(|install| install.runs += 1);
            install.run_in(None, || dispatch(job, functions))
        }
    };
    let called = panic::catch_unwind(AssertUnwindSafe(call));
    let error = called.unwrap_or_else(|cause| Err(crash(&*cause))).err();
    let outcome = match error.as_deref() {
        None if is_atomic => JobOutcome::Done,
        None => complete(&install, &claim),
        Some(error) if Setback::is_unknown_function(&job.function, error) => {
            fail(&install, &claim, Setback::Fatal(error))
        }
        Some(error) => fail(&install, &claim, Setback::Error(error)),
    };
    let reason = Reason::from_wit(Some(job).into_wit());
    Some(JobRun { function: job.function.clone(), reason, outcome, error })
}

fn claim(install: &Handle, address: &Address) -> Option<Claim> {
    let _turn = install.take_turn();
    let mut tenant = install.tenant();
    let state = &tenant.installs[install.index];
    let (policy, record) = (state.active_policy().ok()?, state.rows.get(address)?.clone());
    // No runner dies here, so nothing looks at when a lease ends.
    let lease = Lease { token: random() as u64, millis: 0 };
    let Claiming { write, job } = policy.claim(address, record, tenant.now, lease).ok()??;
    let is_claimed = store(&mut tenant, install, &write);
    job.filter(|_| is_claimed).map(|(id, job)| Claim { id, job })
}

fn dispatch(job: &Job, functions: &[Function]) -> Result<(), String> {
    handler::dispatch(functions, &job.function, job.input.clone().unwrap_or_default()).map(drop)
}

/// The job's completion is one of the call's writes.
fn call_atomically(install: &Handle, claim: &Claim, functions: &[Function]) -> Result<(), String> {
    let called = atomic::call(install, || {
        dispatch(&claim.job, functions)?;
        let completed = handle::write(|policy, rows| {
            let Some(job) = claim.holds(rows.get(&claim.id.running())?) else { return Ok(false) };
            Ok(rows.write(policy, &Policy::complete(&job))?.is_ok())
        });
        match completed.map_err(|failure| Error::from(failure.error))? {
            true => Ok(()),
            false => Err(Error::from("the job was cancelled")),
        }
    });
    called.flatten().map_err(|error| error.to_string())
}

fn complete(install: &Handle, claim: &Claim) -> JobOutcome {
    let _turn = install.take_turn();
    let mut tenant = install.tenant();
    match running(&tenant, install, claim) {
        Some(job) if store(&mut tenant, install, &Policy::complete(&job)) => JobOutcome::Done,
        _ => JobOutcome::Lost,
    }
}

/// An attempt that failed once the install's jobs were paused may have failed of that, and does
/// not count.
fn fail(install: &Handle, claim: &Claim, mut setback: Setback<'_>) -> JobOutcome {
    let _turn = install.take_turn();
    let mut tenant = install.tenant();
    if tenant.installs[install.index].has_paused_jobs() {
        setback = Setback::Interrupted(Duration::ZERO);
    }
    let Some(job) = running(&tenant, install, claim) else { return JobOutcome::Lost };
    // With no jitter, a test knows when the next attempt is due.
    let settlement = Policy::settle(&job, setback, tenant.now, 0);
    let [is_put, is_deleted] =
        settlement.writes.each_ref().map(|write| store(&mut tenant, install, write));
    settlement.outcome(is_put, is_deleted).unwrap_or(JobOutcome::Lost)
}

fn running(tenant: &Tenant, install: &Handle, claim: &Claim) -> Option<JobRow> {
    claim.holds(tenant.installs[install.index].rows.get(&claim.id.running()).cloned())
}

/// Says whether it was stored. The faults that a test has arranged are not for the runner's writes.
fn store(tenant: &mut Tenant, install: &Handle, write: &Write) -> bool {
    let policy = tenant.installs[install.index].policy();
    matches!(tenant.write(install.index, &policy, write), Ok(Ok(_)))
}

fn crash(cause: &(dyn Any + Send)) -> String {
    let text = cause.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| cause.downcast_ref::<&str>().copied());
    format!("the extension crashed: {}", text.unwrap_or("it panicked"))
}
