use cubbyhole_rules::{Error, Grants, text::printable};
use wasmtime::component::{Component, InstancePre, Linker};

use crate::{
    Guest, RuntimeOptions,
    error::{Size, internal},
    exports::Entries,
    imports,
    limits::{self, KIB},
    output::cut,
};

const PAGE_BYTES: u64 = 64 * KIB as u64;

/// A component, compiled and linked. Every install of it shares this one copy.
pub(crate) struct Compiled {
    pub(crate) pre: InstancePre<Guest>,
    pub(crate) entries: Entries,
    /// The instance slots that a call takes: more than one only with several memories or many
    /// tables, so that a tenant's share of the slots is its share of the pool.
    pub(crate) slots: u32,
    pub(super) capabilities: Grants,
    pub(super) bytes: usize,
}

impl Compiled {
    /// Blocks, for seconds if the component is large and not in the disk cache.
    pub(super) fn new(
        linker: &Linker<Guest>,
        options: &RuntimeOptions,
        file: &[u8],
    ) -> Result<Self, Error> {
        let component = Component::from_binary(linker.engine(), file)
            .map_err(refusal("the component cannot be compiled"))?;
        let pre = imports::link(linker, &component)
            .map_err(refusal("the component needs an import that this host does not have"))?;
        let entries = Entries::find(&pre).map_err(refusal("the component cannot be called"))?;
        let slots = slots_needed(&component, options)?;
        // Otherwise the first call would do this, on an async thread.
        component.initialize_copy_on_write_image().map_err(internal)?;
        let image = component.image_range();
        Ok(Self {
            pre,
            entries,
            slots,
            capabilities: imports::capabilities(&component),
            bytes: image.end.addr() - image.start.addr(),
        })
    }
}

fn slots_needed(component: &Component, options: &RuntimeOptions) -> Result<u32, Error> {
    let needs = component.resources_required().ok_or_else(|| {
        Error::invalid("the component imports a core module, which this host does not serve")
    })?;
    let memory = needs.max_initial_memory_size.unwrap_or(0).saturating_mul(PAGE_BYTES);
    let memory = usize::try_from(memory).unwrap_or(usize::MAX);
    if memory > options.memory_bytes {
        return Err(Error::Invalid(format!(
            "the component starts with {} of memory, and the limit is {}",
            Size(memory),
            Size(options.memory_bytes)
        )));
    }
    let slots = needs.num_memories.max(needs.num_tables.div_ceil(limits::TABLES_PER_SLOT)).max(1);
    if slots > options.tenant_share() {
        return Err(Error::Invalid(format!(
            "the component's memories and tables need {slots} instance slots, and a tenant has {}",
            options.tenant_share()
        )));
    }
    Ok(slots)
}

fn refusal(what: &str) -> impl FnOnce(wasmtime::Error) -> Error {
    move |cause| Error::Invalid(format!("{what}: {}", printable(&cut(&format!("{cause:#}"), KIB))))
}
