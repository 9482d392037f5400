//! What a tenant of the double holds, and which install a thread is bound to.

use std::{
    cell::RefCell,
    collections::VecDeque,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    time::{SystemTime, UNIX_EPOCH},
};

use cubbyhole_rules::{
    self as rules, Allowance, Amount, Manifest, Quota, Timestamp, Transacted,
    engine::{Blueprint, Policy, Terms, Write},
};

use super::{
    Install, LogLine,
    convert::ToWit,
    rows::{Rows, random},
};
use crate::{Denial, host::wit};

pub(super) struct Tenant {
    pub(super) now: Timestamp,
    pub(super) quota: Quota,
    pub(super) installs: Vec<InstallState>,
}

pub(super) struct InstallState {
    id: String,
    blueprint: Arc<Blueprint>,
    pub(super) terms: Terms,
    pub(super) is_archived: bool,
    pub(super) rows: Rows,
    pub(super) logs: Vec<LogLine>,
    pub(super) read_faults: VecDeque<wit::Error>,
    pub(super) write_faults: VecDeque<WriteFault>,
}

/// What a test has arranged for a coming write.
pub(super) enum WriteFault {
    Fail(wit::Error),
    LoseAnswer,
    Compete(Box<dyn FnOnce() + Send>),
}

impl Tenant {
    pub(super) fn new() -> Self {
        let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let now = Timestamp(since_1970.as_millis() as i64);
        Self { now, quota: Quota::default(), installs: Vec::new() }
    }

    /// Adds an install with all that its manifest asks for, and answers its index.
    pub(super) fn install(&mut self, manifest: Manifest) -> usize {
        let terms = Terms { grants: manifest.capabilities.clone(), ..Terms::default() };
        let blueprint = Blueprint::new(manifest);
        self.installs.push(InstallState {
            id: random().to_string(),
            blueprint: Arc::new(blueprint),
            terms,
            is_archived: false,
            rows: Rows::default(),
            logs: Vec::new(),
            read_faults: VecDeque::new(),
            write_faults: VecDeque::new(),
        });
        self.installs.len() - 1
    }

    pub(super) fn write(
        &mut self,
        install: usize,
        policy: &Policy,
        write: &Write,
    ) -> Result<Transacted, rules::StepError> {
        let used = self.installs.iter().map(|install| install.rows.usage.total()).sum();
        let tenant = Allowance { used, limit: self.quota.or(Amount::TENANT_QUOTA) };
        self.installs[install].rows.write(write, policy, tenant, self.now)
    }
}

impl InstallState {
    pub(super) fn manifest(&self) -> &Manifest {
        self.blueprint.manifest()
    }

    pub(super) fn policy(&self) -> Policy {
        Policy::new(self.id.clone(), self.blueprint.clone(), self.terms.clone())
    }

    fn active_policy(&self) -> Result<Policy, wit::Error> {
        if self.is_archived {
            return Err(wit::Error::Unauthorized(Denial::Archived));
        }
        Ok(self.policy())
    }
}

/// Weak, so that a test which ends leaves nothing for the next one on its thread.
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

impl Install {
    /// Runs `body` with this thread bound to this install. Use it for a sibling, and on a
    /// thread that the test spawns.
    pub fn run<R>(&self, body: impl FnOnce() -> R) -> R {
        let _rebind = Rebind(self.bind());
        body()
    }

    /// Answers the earlier binding.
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
    Install::bound().state(|install| match install.read_faults.pop_front() {
        Some(fault) => Err(fault),
        None => read(&install.active_policy()?, &install.rows).map_err(ToWit::to_wit),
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
    let install = Install::bound();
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
    let outcome = operation(&mut tenant, install.index, &policy).map_err(ToWit::to_wit)?;
    if loses_answer { Err(whole(wit::Error::OutcomeUnknown)) } else { Ok(outcome) }
}
