//! Which install a thread is bound to, and the reads and writes that the ports make on it.

use std::{
    cell::RefCell,
    mem, panic,
    rc::Rc,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    thread,
};

use cubbyhole_rules::{
    Caller, Job, Record,
    engine::{JobId, JobRow, Policy},
};

use super::{
    convert::IntoWit,
    faults::WriteFault,
    run::Run,
    state::{InstallState, LogLine, Tenant},
    turns::Turn,
    view::{Failure, View},
};
use crate::wit;

/// One install of a tenant.
#[derive(Clone)]
pub(super) struct Handle {
    pub(super) tenant: Arc<Mutex<Tenant>>,
    pub(super) index: usize,
    /// The job that the calls through this handle are an attempt at.
    pub(super) claim: Option<Arc<Claim>>,
}

/// A job that is running.
pub(super) struct Claim {
    pub(super) id: JobId,
    pub(super) job: Job,
}

impl Claim {
    /// The job's row, given what is stored in its place. None if the job was cancelled.
    pub(super) fn holds(&self, stored: Option<Record>) -> Option<JobRow> {
        JobRow::read(self.id.running(), stored?).filter(|job| *job.id() == self.id)
    }
}

#[derive(Default)]
struct Binding {
    /// Weak, so that a test which ends leaves nothing for the next one on its thread.
    tenant: Weak<Mutex<Tenant>>,
    index: usize,
    claim: Option<Arc<Claim>>,
    /// The run of the atomic call that the thread is in.
    run: Option<Rc<RefCell<Run>>>,
}

thread_local! {
    static BOUND: RefCell<Binding> = RefCell::default();
}

/// Puts the earlier binding back, also after a panic.
struct Rebind(Binding);

impl Drop for Rebind {
    fn drop(&mut self) {
        BOUND.set(mem::take(&mut self.0));
    }
}

impl Handle {
    /// Runs `body` on this install, as part of `run` or else outside any atomic call.
    pub(super) fn run_in<R>(&self, run: Option<Rc<RefCell<Run>>>, body: impl FnOnce() -> R) -> R {
        let _rebind = Rebind(BOUND.replace(self.binding(run)));
        body()
    }

    /// Binds this thread to the install.
    pub(super) fn bind(&self) {
        BOUND.set(self.binding(None));
    }

    fn binding(&self, run: Option<Rc<RefCell<Run>>>) -> Binding {
        let (tenant, claim) = (Arc::downgrade(&self.tenant), self.claim.clone());
        Binding { tenant, index: self.index, claim, run }
    }

    pub(super) fn bound() -> Self {
        let bound = BOUND.with_borrow(|bound| {
            let (index, claim) = (bound.index, bound.claim.clone());
            Some(Self { tenant: bound.tenant.upgrade()?, index, claim })
        });
        bound.expect(
            "this thread has no install: outside the host, start with \
             `let install = cubbyhole_sdk::testing::Install::new();` and keep that value, \
             or on another thread use `install.run(|| …)`",
        )
    }

    pub(super) fn tenant(&self) -> MutexGuard<'_, Tenant> {
        self.tenant.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn state<R>(&self, visit: impl FnOnce(&mut InstallState) -> R) -> R {
        visit(&mut self.tenant().installs[self.index])
    }

    /// A job has the caller of the call that made it, and any other call the one that the test set.
    pub(super) fn caller(&self) -> Option<Caller> {
        match &self.claim {
            Some(claim) => claim.job.caller.clone(),
            None => self.state(|install| install.caller.clone()),
        }
    }

    /// Waits until this thread may write to the tenant.
    pub(super) fn take_turn(&self) -> Option<Turn> {
        let turns = self.tenant().turns.clone();
        turns.take()
    }

    /// Acts out the fault that the test has arranged for the next write, and says whether that
    /// write's answer is to be lost.
    pub(super) fn meet_write_fault(&self) -> Result<bool, wit::Error> {
        match self.state(|install| install.write_faults.pop_front()) {
            None => Ok(false),
            Some(WriteFault::Fail(error)) => Err(error),
            Some(WriteFault::LoseAnswer) => Ok(true),
            Some(WriteFault::Compete(competitor)) => {
                // The faults that wait are for the code under test, not for its competitor.
                let waiting = self.state(|install| mem::take(&mut install.write_faults));
                Self { claim: None, ..self.clone() }.run_in(None, competitor);
                self.state(|install| install.write_faults.extend(waiting));
                Ok(false)
            }
        }
    }

    fn operate<T>(
        &self,
        operation: impl FnOnce(&Policy, &mut View) -> Result<T, Failure>,
    ) -> Result<T, wit::StepError> {
        let (run, mut tenant, install) = (current_run(), self.tenant(), self.index);
        let policy = tenant.installs[install].active_policy().map_err(whole)?;
        let mut run = run.as_ref().map(|run| run.borrow_mut());
        if let Some(run) = &mut run {
            // The host finds a stale run by a timer. Here none could stop an endless loop, so a
            // run never gets to see two states of the data.
            run.validate(&tenant, install);
        }
        if run.as_ref().is_none_or(|run| run.abort.is_none()) {
            let transaction = run.as_mut().map(|run| &mut run.transaction);
            match operation(&policy, &mut View { tenant: &mut tenant, install, transaction }) {
                Ok(answer) => return Ok(answer),
                Err(Failure::Refused(error)) => return Err(error.into_wit()),
                Err(Failure::Aborted(abort)) => run.expect("only a run aborts").abort = Some(abort),
            }
        }
        // A destructor that runs while the stack unwinds must not unwind again.
        if thread::panicking() {
            return Err(whole(wit::Error::Unavailable));
        }
        drop(tenant);
        // This stops the guest as the host would, and unlike a panic prints nothing.
        panic::resume_unwind(Box::new("the test double stopped this run of an atomic call"))
    }
}

fn current_run() -> Option<Rc<RefCell<Run>>> {
    BOUND.with_borrow(|bound| bound.run.clone())
}

fn whole(error: wit::Error) -> wit::StepError {
    wit::StepError { step: None, error }
}

/// Runs one reading operation of a guest, with the fault that the test has arranged for it.
pub(super) fn read<T>(
    operation: impl FnOnce(&Policy, &mut View) -> Result<T, Failure>,
) -> Result<T, wit::Error> {
    let install = Handle::bound();
    match install.state(|install| install.read_faults.pop_front()) {
        Some(fault) => Err(fault),
        None => install.operate(operation).map_err(|failure| failure.error),
    }
}

/// As [`read`], for an operation that writes. An atomic call meets its faults at its commit.
pub(super) fn write<T>(
    operation: impl FnOnce(&Policy, &mut View) -> Result<T, Failure>,
) -> Result<T, wit::StepError> {
    let install = Handle::bound();
    if current_run().is_some() {
        return install.operate(operation);
    }
    let loses_answer = install.meet_write_fault().map_err(whole)?;
    let _turn = install.take_turn();
    let outcome = install.operate(operation)?;
    if loses_answer { Err(whole(wit::Error::OutcomeUnknown)) } else { Ok(outcome) }
}

pub(super) fn log(line: LogLine) {
    match current_run() {
        Some(run) => run.borrow_mut().logs.push(line),
        None => Handle::bound().state(|install| install.log(line)),
    }
}
