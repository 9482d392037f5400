use std::{sync::Arc, time::Instant};

use cubbyhole_store::Scope;
use wasmtime::{GcHeapOutOfMemory, Store, component};

use crate::{
    CallError, Guest,
    code::Compiled,
    exports::Functions,
    failure,
    guest::{Call, Services},
    limits,
    memory::GuestMemory,
    scheduler,
    slots::Slot,
};

/// A component's instance, bound to one generation of one install for its whole life.
pub(crate) struct Instance {
    pub(crate) store: Store<Guest>,
    pub(crate) compiled: Arc<Compiled>,
    pub(crate) functions: Functions,
    /// None until the first call, under whose limits the component's start code runs.
    started: Option<component::Instance>,
    generation: u64,
}

impl Instance {
    pub(crate) fn new(
        compiled: Arc<Compiled>,
        services: Arc<Services>,
        memory: GuestMemory,
        generation: u64,
        call: Call,
    ) -> Box<Self> {
        let mut store = Store::new(compiled.pre.engine(), Guest::new(services, memory, call));
        store.limiter(|guest| &mut guest.memory);
        store.set_hostcall_fuel(limits::ARGUMENT_BYTES);
        store.set_max_component_handles(limits::COMPONENT_HANDLES);
        store.epoch_deadline_callback(|_| Ok(scheduler::on_tick()));
        Box::new(Self {
            store,
            compiled,
            functions: Functions::default(),
            started: None,
            generation,
        })
    }

    pub(crate) fn scope(&self) -> &Scope {
        self.store.data().scope()
    }

    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }

    /// Instantiates the component, unless an earlier call did.
    pub(crate) async fn start(&mut self) -> wasmtime::Result<component::Instance> {
        self.store.set_epoch_deadline(1);
        match self.started {
            Some(started) => Ok(started),
            None => {
                let started = self.compiled.pre.instantiate_async(&mut self.store).await?;
                Ok(*self.started.insert(started))
            }
        }
    }
}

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
            _ => failure::explain(error, guest.last_words()),
        }
    }
}
