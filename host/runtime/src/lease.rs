use std::time::Instant;

use wasmtime::GcHeapOutOfMemory;

use crate::{CallError, failure, instance::Instance, slots::Slot};

/// An instance and its slots, for one call. Unless the call returns it, the instance is dropped.
pub(crate) struct Lease {
    // Declared first, so that the pool has the memory back before the slots count as free.
    pub(crate) instance: Box<Instance>,
    pub(crate) slot: Slot,
    pub(crate) deadline: Instant,
    pub(crate) wants_warm: bool,
}

impl Lease {
    /// Ends a call that the guest returned from.
    pub(crate) fn release(mut self) {
        let guest = self.instance.store.data_mut();
        guest.end_call();
        if self.wants_warm && guest.is_fit_for_reuse() {
            self.slot.keep_warm(self.instance);
        }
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
