use std::time::Instant;

use cubbyhole_store::Scope;
use wasmtime::GcHeapOutOfMemory;

use crate::{CallError, budget::Reservation, failure, instance::Instance, slots::Slot};

/// An instance and its slots, for one call. Unless the call returns it, the instance is dropped.
pub(crate) struct Lease {
    // Declared first, so that the pool has the memory back before the slots count as free.
    pub(crate) instance: Box<Instance>,
    pub(crate) slot: Slot,
    pub(crate) wants_warm: bool,
    /// Room in the budget for an output that waits for its commit.
    pub(crate) output: Option<Reservation>,
}

impl Lease {
    pub(crate) fn deadline(&self) -> Instant {
        self.instance.store.data().context.call.deadline
    }

    /// Ends a call that the guest returned from.
    pub(crate) fn release(mut self) {
        let guest = self.instance.store.data_mut();
        guest.end_call();
        if self.wants_warm && guest.is_fit_for_reuse() {
            self.slot.keep_warm(self.instance);
        }
    }

    /// Ends a run of an atomic call that the guest returned from. The instance and this many bytes
    /// of output now wait for the commit.
    pub(crate) fn end_run(&mut self, output_bytes: usize) -> Result<(), CallError> {
        let guest = self.instance.store.data_mut();
        guest.end_call();
        guest.context.call.count_transaction().map_err(CallError::Limit)?;
        let output = guest.memory.reserve_beside(output_bytes);
        self.output = output.map_err(|shortage| CallError::Limit(shortage.into()))?;
        Ok(())
    }

    /// Ends an atomic call whose run stood. The instance gets the install's own scope back, since
    /// the run's would never show a later change to the install.
    pub(crate) fn release_from_run(mut self, scope: &Scope) {
        let call = &mut self.instance.store.data_mut().context.call;
        (call.scope, call.transaction) = (scope.clone(), None);
        self.release();
    }

    /// Says what stopped the guest. The instance must not run again.
    pub(crate) fn explain(&mut self, error: &wasmtime::Error) -> CallError {
        let guest = self.instance.store.data_mut();
        match guest.memory.last_refusal {
            Some(limit) if error.is::<GcHeapOutOfMemory<()>>() => CallError::Limit(limit),
            _ => failure::explain(error, guest.stderr_tail()),
        }
    }
}
