use cubbyhole_rules::{Error, Grants, text::printable};
use cubbyhole_store::internal;
use wasmtime::{
    ResourcesRequired,
    component::{Component, InstancePre, Linker},
};

use super::estimate::Estimate;
use crate::{
    Guest, RuntimeOptions,
    entry_points::EntryPoints,
    failure::is_system_failure,
    imports,
    limits::{self, KIB},
    memory::Footprint,
    text::{Size, cut},
};

const PAGE_BYTES: u64 = 64 * KIB as u64;

/// A component, compiled and linked. Every install of it shares this one copy.
pub(crate) struct Compiled {
    pub(crate) pre: InstancePre<Guest>,
    pub(crate) entry_points: EntryPoints,
    /// The instance slots that a call takes: more than one only with several memories or many
    /// tables, so that a tenant's share of the slots is its share of the pool.
    pub(crate) slots: u32,
    pub(crate) footprint: Footprint,
    pub(super) capabilities: Grants,
    pub(super) bytes: usize,
}

impl Compiled {
    /// Blocks, for seconds if the component is large and not in the disk cache.
    ///
    /// An error is `Invalid` only if another attempt would end the same way.
    pub(super) fn new(
        linker: &Linker<Guest>,
        options: &RuntimeOptions,
        file: &[u8],
        estimate: &Estimate,
    ) -> Result<Self, Error> {
        let component = Component::from_binary(linker.engine(), file)
            .map_err(refusal("the component cannot be compiled"))?;
        let pre = imports::link(linker, &component)
            .map_err(refusal("the component needs an import that this host does not have"))?;
        let entry_points =
            EntryPoints::find(&pre).map_err(refusal("the component cannot be called"))?;
        let needs = component.resources_required().ok_or_else(|| {
            Error::invalid("the component imports a core module, which this host does not serve")
        })?;
        let slots = slots_needed(&needs, options)?;
        let footprint = Footprint {
            initial: initial_bytes(&needs, options)?,
            overhead: estimate.whole.instance_bytes.saturating_add(limits::STACK_BYTES),
        };
        // Otherwise the first call would do this, on an async thread.
        component.initialize_copy_on_write_image().map_err(internal)?;
        let image = component.image_range();
        Ok(Self {
            pre,
            entry_points,
            slots,
            footprint,
            capabilities: imports::capabilities(&component),
            bytes: image.end.addr() - image.start.addr(),
        })
    }
}

fn initial_bytes(needs: &ResourcesRequired, options: &RuntimeOptions) -> Result<usize, Error> {
    let memory = needs.max_initial_memory_size.unwrap_or(0).saturating_mul(PAGE_BYTES);
    let memory = usize::try_from(memory).unwrap_or(usize::MAX);
    if memory > options.memory_bytes {
        return Err(Error::Invalid(format!(
            "the component starts with {} of memory, and the limit is {}",
            Size(memory),
            Size(options.memory_bytes)
        )));
    }
    let elements = needs.max_initial_table_size.unwrap_or(0);
    check_count("elements in a table", elements, limits::TABLE_ELEMENTS as u64)?;
    Ok(memory.saturating_add(elements as usize * size_of::<usize>()))
}

fn slots_needed(needs: &ResourcesRequired, options: &RuntimeOptions) -> Result<u32, Error> {
    check_count("memories", needs.num_memories.into(), limits::MEMORIES.into())?;
    check_count("tables", needs.num_tables.into(), limits::TABLES.into())?;
    let slots = needs.num_memories.max(needs.num_tables.div_ceil(limits::TABLES_PER_SLOT)).max(1);
    if slots > options.tenant_share() {
        return Err(Error::Invalid(format!(
            "the component's memories and tables need {slots} instance slots, and a tenant has {}",
            options.tenant_share()
        )));
    }
    Ok(slots)
}

/// wasmtime's pooling allocator checks the same, but a runner that is short of address space
/// runs without it.
fn check_count(what: &str, count: u64, limit: u64) -> Result<(), Error> {
    if count > limit {
        let fault = format!("the component has {count} {what}, and the limit is {limit}");
        return Err(Error::Invalid(fault));
    }
    Ok(())
}

fn refusal(what: &str) -> impl FnOnce(wasmtime::Error) -> Error {
    move |cause| {
        if is_system_failure(&cause) {
            return internal(cause);
        }
        Error::Invalid(format!("{what}: {}", printable(&cut(&format!("{cause:#}"), KIB))))
    }
}
