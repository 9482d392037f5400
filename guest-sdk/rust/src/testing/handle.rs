//! Which install a thread is bound to, and the reads and writes that the ports make on it.

use std::{
    cell::RefCell,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
};

use cubbyhole_rules::{
    self as rules, Transacted,
    engine::{Policy, Write},
};

use super::{
    convert::IntoWit,
    faults::WriteFault,
    rows::Rows,
    state::{InstallState, Tenant},
};
use crate::wit;

/// One install of a tenant.
#[derive(Clone)]
pub(super) struct Handle {
    pub(super) tenant: Arc<Mutex<Tenant>>,
    pub(super) index: usize,
}

/// A [`Handle`] with a weak reference, so that a test which ends leaves nothing for the next one
/// on its thread.
type Binding = (Weak<Mutex<Tenant>>, usize);

thread_local! {
    static BOUND: RefCell<Binding> = const { RefCell::new((Weak::new(), 0)) };
}

/// Puts the earlier binding back, also after a panic.
struct Rebind(Binding);

impl Drop for Rebind {
    fn drop(&mut self) {
        BOUND.set(self.0.clone());
    }
}

impl Handle {
    pub(super) fn run<R>(&self, body: impl FnOnce() -> R) -> R {
        let _rebind = Rebind(self.bind());
        body()
    }

    /// Binds this thread to the install, and returns the earlier binding.
    pub(super) fn bind(&self) -> Binding {
        BOUND.replace((Arc::downgrade(&self.tenant), self.index))
    }

    pub(super) fn bound() -> Self {
        let bound = BOUND.with_borrow(|(tenant, index)| Some((tenant.upgrade()?, *index)));
        let (tenant, index) = bound.expect(
            "this thread has no install: outside the host, start with \
             `let install = cubbyhole_sdk::testing::Install::new();` and keep that value, \
             or on another thread use `install.run(|| …)`",
        );
        Self { tenant, index }
    }

    pub(super) fn tenant(&self) -> MutexGuard<'_, Tenant> {
        self.tenant.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn state<R>(&self, visit: impl FnOnce(&mut InstallState) -> R) -> R {
        visit(&mut self.tenant().installs[self.index])
    }
}

/// A guest's snapshot read.
pub(super) fn read<T>(
    read: impl FnOnce(&Policy, &Rows) -> Result<T, rules::Error>,
) -> Result<T, wit::Error> {
    Handle::bound().state(|install| match install.read_faults.pop_front() {
        Some(fault) => Err(fault),
        None => read(&install.active_policy()?, &install.rows).map_err(IntoWit::into_wit),
    })
}

/// A guest's atomic write.
pub(super) fn write(
    plan: impl FnOnce(&Policy) -> Result<Write, rules::StepError>,
) -> Result<Transacted, wit::StepError> {
    writing(|tenant, install, policy| tenant.write(install, policy, &plan(policy)?))
}

/// Runs one writing operation of a guest, with the fault that the test has arranged for it.
pub(super) fn writing<T>(
    operation: impl FnOnce(&mut Tenant, usize, &Policy) -> Result<T, rules::StepError>,
) -> Result<T, wit::StepError> {
    let whole = |error| wit::StepError { step: None, error };
    let install = Handle::bound();
    let mut loses_answer = false;
    match install.state(|install| install.write_faults.pop_front()) {
        None => {}
        Some(WriteFault::Fail(error)) => return Err(whole(error)),
        Some(WriteFault::LoseAnswer) => loses_answer = true,
        Some(WriteFault::Compete(competitor)) => {
            // The faults that wait are for the code under test, not for its competitor.
            let waiting = install.state(|install| std::mem::take(&mut install.write_faults));
            competitor();
            install.state(|install| install.write_faults.extend(waiting));
        }
    }
    let mut tenant = install.tenant();
    let policy = tenant.installs[install.index].active_policy().map_err(whole)?;
    let outcome = operation(&mut tenant, install.index, &policy).map_err(IntoWit::into_wit)?;
    if loses_answer { Err(whole(wit::Error::OutcomeUnknown)) } else { Ok(outcome) }
}
