//! The path of every call: it is admitted, runs on an instance, and is reported.

use std::{sync::Arc, time::Instant};

use cubbyhole_rules::Error;
use cubbyhole_store::{Binding, Scope};

use super::{Parts, Runtime};
use crate::{
    CallError, CallOptions, Export,
    guest::Call,
    instance::Instance,
    lease::Lease,
    memory::GuestMemory,
    scheduler::{Owner, Work},
};

/// A call of an install that is neither archived nor removed.
pub(crate) struct Admitted {
    pub(crate) binding: Arc<Binding>,
    pub(super) export: Export,
    /// None if there is no observer.
    began: Option<Instant>,
    logs_failure: bool,
    request_id: Option<Arc<str>>,
}

impl Runtime {
    /// Begins a call. It reports a refusal itself; any other outcome is for [`Self::report`].
    pub(crate) async fn admit(
        &self,
        scope: &Scope,
        export: Export,
        options: &CallOptions,
    ) -> Result<Admitted, CallError> {
        let began = self.0.options.observer.is_some().then(Instant::now);
        let binding = scope.current().await.map_err(|error| {
            if matches!(error, Error::Unauthorized(_)) {
                self.0.slots.forget(scope.install_id());
            }
            let error = error.into();
            self.observe(export, began, Some(&error));
            error
        })?;
        let logs_failure = options.sink.is_none() || options.always_log_failure;
        let request_id = options.request_id.clone();
        Ok(Admitted { binding, export, began, logs_failure, request_id })
    }

    /// Tells the log and the observer how a call ended. This is not left to the caller, since an
    /// HTTP guest can fail after it has answered.
    pub(crate) fn report(&self, call: &Admitted, function: &str, error: Option<&CallError>) {
        if let Some(error) = error.filter(|_| call.logs_failure) {
            let log_rate = &self.0.services.log_rate;
            log_rate.of(&call.binding.install, call.request_id.as_deref()).failure(function, error);
        }
        self.observe(call.export, call.began, error);
    }

    fn observe(&self, export: Export, began: Option<Instant>, error: Option<&CallError>) {
        if let Some((observer, began)) = self.0.options.observer.as_ref().zip(began) {
            observer.call(export, began.elapsed(), error);
        }
    }

    /// Runs `work` once on an instance, whose storage operations each commit by themselves.
    pub(crate) async fn run_plain<T: Send + 'static>(
        &self,
        scope: &Scope,
        call: &Admitted,
        options: CallOptions,
        work: impl FnOnce(Lease) -> Work<T>,
    ) -> Result<T, CallError> {
        let begin = || {
            let deadline = Instant::now() + self.0.options.call_time;
            Call { scope: scope.clone(), deadline, options, held_lines: None, transaction: None }
        };
        self.run_guest(&call.binding, call.export, begin, work).await
    }

    /// Finds an instance and runs `work` on it. `begin` is called once the code is compiled.
    pub(super) async fn run_guest<T: Send + 'static>(
        &self,
        binding: &Arc<Binding>,
        export: Export,
        begin: impl FnOnce() -> Call,
        work: impl FnOnce(Lease) -> Work<T>,
    ) -> Result<T, CallError> {
        let owner = Owner { tenant: binding.install.tenant_id, install: binding.install.id };
        let lease = self.lease(binding, export, begin).await?;
        self.0.scheduler.run(owner, lease.deadline(), work(lease)).await
    }

    async fn lease(
        &self,
        binding: &Arc<Binding>,
        export: Export,
        begin: impl FnOnce() -> Call,
    ) -> Result<Lease, CallError> {
        let Parts { slots, services, budget, options: limits, .. } = &*self.0;
        let wants_warm =
            binding.manifest().warm && export != Export::Command && !limits.warm_idle.is_zero();

        if wants_warm && let Some((mut instance, slot)) = slots.take_warm(binding) {
            if let Err(missing) = instance.compiled.entry_points.require(export) {
                slot.keep_warm(instance);
                return Err(missing);
            }
            instance.store.data_mut().begin_call(begin());
            return Ok(Lease { instance, slot, wants_warm, output: None });
        }

        let compiled = self.compiled(binding).await?;
        compiled.entry_points.require(export)?;
        let tenant = binding.install.tenant_id;
        let slot = slots.take(tenant, compiled.slots).map_err(CallError::Busy)?;
        let memory = GuestMemory::reserve(budget, tenant, limits.memory_bytes, compiled.footprint)
            .map_err(|shortage| CallError::Busy(shortage.into()))?;
        let instance = Instance::new(compiled, services.clone(), memory, binding.clone(), begin());
        Ok(Lease { instance, slot, wants_warm, output: None })
    }
}
