//! How wasmtime is set up.

use std::{fs, num::NonZeroUsize, path::Path};

use cubbyhole_rules::text::printable;
use uuid::Uuid;
use wasmtime::{
    Cache, CacheConfig, Config, Enabled, Engine, InstanceAllocationStrategy,
    PoolingAllocationConfig, WasmBacktraceDetails,
};

use crate::{
    RuntimeOptions, SetupError,
    limits::{self, KIB, MIB},
    machine,
};

/// Extra stack for imported functions, which run on the guest's stack beyond its own limit.
const HOST_STACK_BYTES: usize = 3 * MIB;
/// Frames in a backtrace. A Rust panic spends the first dozen on its own machinery.
const BACKTRACE_FRAMES: usize = 40;
/// An interpreter's snapshot is large and sparse, and should still be mapped, not copied.
pub(crate) const DENSE_IMAGE_BYTES: usize = 64 * MIB;
/// Without the pool, the most address space that a memory keeps free to grow into.
const GROWTH_BYTES: usize = 32 * MIB;

pub(crate) struct Setup {
    pub(crate) engine: Engine,
    /// The bytes that instances may map in all, if the address space is what is short.
    pub(crate) mappable: Option<usize>,
    pub(crate) cache_warning: Option<String>,
}

pub(crate) fn new(options: &RuntimeOptions) -> Result<Setup, SetupError> {
    let (cache, cache_warning) = options.cache_dir.as_deref().map(disk_cache).unwrap_or_default();
    if let Some(warning) = &cache_warning {
        tracing::warn!("{warning}");
    }
    let mut config = Config::new();
    config
        .allocation_strategy(pool(options.instances))
        .epoch_interruption(true)
        .max_wasm_stack(limits::STACK_BYTES)
        .async_stack_size(limits::STACK_BYTES + HOST_STACK_BYTES)
        .wasm_backtrace_details(WasmBacktraceDetails::Disable)
        .wasm_backtrace_max_frames(NonZeroUsize::new(BACKTRACE_FRAMES))
        .memory_guaranteed_dense_image_size(DENSE_IMAGE_BYTES as u64)
        // Exceptions need wasmtime's collector, which would bring structs and arrays with it.
        .wasm_exceptions(true)
        .wasm_gc(false)
        .cache(cache);
    let no_pool = match Engine::new(&config) {
        Ok(engine) => return Ok(Setup { engine, mappable: None, cache_warning }),
        Err(error) => error,
    };

    // A quarter for what instances hold, a quarter for their room to grow, and half for the host.
    let mappable = machine::address_space().map(|bytes| bytes / 4);
    let growth = mappable.map_or(GROWTH_BYTES, |bytes| bytes / options.instances as usize);
    let growth = growth.clamp(MIB, GROWTH_BYTES).next_multiple_of(MIB) as u64;
    config
        .allocation_strategy(InstanceAllocationStrategy::OnDemand)
        .memory_reservation(growth)
        .memory_reservation_for_growth(growth)
        .memory_guard_size(64 * KIB as u64);
    let engine = Engine::new(&config)
        .map_err(|error| SetupError(format!("cannot set up wasmtime: {error:#}")))?;
    tracing::warn!(
        cause = %format_args!("{no_pool:#}"),
        "guests start and run slower, since {} instance slots cannot reserve 8 GiB of address \
         space each; lift `ulimit -v`, which does not limit the memory in use",
        options.instances
    );
    Ok(Setup { engine, mappable, cache_warning })
}

fn pool(slots: u32) -> PoolingAllocationConfig {
    let mut pool = PoolingAllocationConfig::new();
    pool.total_component_instances(slots)
        .total_stacks(slots)
        // An instance that uses exceptions takes one more memory, for their heap.
        .total_memories(2 * slots)
        .total_gc_heaps(slots)
        .total_tables(slots * limits::TABLES_PER_SLOT)
        .total_core_instances(slots * limits::CORE_INSTANCES)
        .max_core_instances_per_component(limits::CORE_INSTANCES)
        .max_memories_per_component(limits::MEMORIES)
        .max_memories_per_module(limits::MEMORIES)
        .max_tables_per_component(limits::TABLES)
        .max_tables_per_module(limits::TABLES)
        // These reserve nothing, and the memory budget counts what they would bound.
        .max_component_instance_size(1024 * MIB)
        .max_core_instance_size(1024 * MIB)
        .table_elements(limits::TABLE_ELEMENTS)
        .table_keep_resident(64 * KIB);
    // Where the kernel tells which pages a call wrote, restoring those few is cheaper than
    // unmapping them and taking the faults again. Elsewhere it would mean clearing them all.
    if PoolingAllocationConfig::is_pagemap_scan_available() {
        pool.pagemap_scan(Enabled::Auto).linear_memory_keep_resident(MIB);
    }
    pool
}

/// The cache, and a warning if nothing can be added to it. One that is read-only is still read.
fn disk_cache(folder: &Path) -> (Option<Cache>, Option<String>) {
    let open = || {
        let mut config = CacheConfig::new();
        config.with_directory(std::path::absolute(folder)?.join("compiled"));
        Cache::new(config)
    };
    let (cache, fault) = match open() {
        Ok(cache) => {
            let probe = cache.directory().join(Uuid::new_v4().to_string());
            let fault = fs::write(&probe, "probe").err().map(|error| error.to_string());
            let _ = fs::remove_file(probe);
            (Some(cache), fault)
        }
        Err(error) => (None, Some(error.root_cause().to_string())),
    };
    let warning = fault.map(|fault| {
        format!(
            "cannot keep compiled code in {}, so components are compiled at each start: {fault}",
            printable(&folder.to_string_lossy())
        )
    });
    (cache, warning)
}
