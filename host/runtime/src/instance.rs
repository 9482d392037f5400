use std::sync::Arc;

use cubbyhole_store::{Binding, Scope};
use wasmtime::{Store, component};

use crate::{
    Guest,
    code::Compiled,
    entry_points::Functions,
    guest::{Call, Services},
    limits,
    memory::GuestMemory,
    scheduler,
};

/// A component's instance, bound to one generation of one install for its whole life.
pub(crate) struct Instance {
    pub(crate) store: Store<Guest>,
    pub(crate) compiled: Arc<Compiled>,
    pub(crate) functions: Functions,
    /// None until the first call, under whose limits the component's start code runs.
    started: Option<component::Instance>,
}

impl Instance {
    pub(crate) fn new(
        compiled: Arc<Compiled>,
        services: Arc<Services>,
        memory: GuestMemory,
        binding: Arc<Binding>,
        call: Call,
    ) -> Box<Self> {
        let mut store =
            Store::new(compiled.pre.engine(), Guest::new(services, binding, memory, call));
        store.limiter(|guest| &mut guest.memory);
        store.set_hostcall_fuel(limits::ARGUMENT_BYTES);
        store.set_max_component_handles(limits::COMPONENT_HANDLES);
        store.epoch_deadline_callback(|mut store| {
            store.data_mut().context.call.count_transaction()?;
            Ok(scheduler::on_tick())
        });
        Box::new(Self { store, compiled, functions: Functions::default(), started: None })
    }

    pub(crate) fn scope(&self) -> &Scope {
        self.store.data().scope()
    }

    pub(crate) fn generation(&self) -> u64 {
        self.store.data().context.binding.generation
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
