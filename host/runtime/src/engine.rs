//! How wasmtime is set up.

use std::{num::NonZeroUsize, path::Path};

use wasmtime::{
    Cache, CacheConfig, Config, Enabled, Engine, PoolingAllocationConfig, WasmBacktraceDetails,
};

use crate::{
    RuntimeOptions, SetupError,
    limits::{self, KIB, MIB},
};

/// Imported functions run on the guest's stack, in what the guest may not use.
const HOST_STACK_BYTES: usize = 3 * MIB;
/// A Rust panic spends the first dozen on its own machinery.
const BACKTRACE_FRAMES: usize = 40;

pub(crate) fn new(options: &RuntimeOptions) -> Result<Engine, SetupError> {
    let mut config = Config::new();
    config
        .allocation_strategy(pool(options.instances))
        .epoch_interruption(true)
        .max_wasm_stack(limits::STACK_BYTES)
        .async_stack_size(limits::STACK_BYTES + HOST_STACK_BYTES)
        .wasm_backtrace_details(WasmBacktraceDetails::Disable)
        .wasm_backtrace_max_frames(NonZeroUsize::new(BACKTRACE_FRAMES))
        // An interpreter's snapshot is large and sparse, and should still be mapped, not copied.
        .memory_guaranteed_dense_image_size(64 * MIB as u64)
        .cache(options.cache_dir.as_deref().map(disk_cache).transpose()?);
    Engine::new(&config).map_err(|error| {
        SetupError(format!(
            "cannot set up {} instance slots, each of which reserves 4 GiB of address space: \
             {error:#}",
            options.instances
        ))
    })
}

fn pool(slots: u32) -> PoolingAllocationConfig {
    let tables = limits::MEMORIES * limits::TABLES_PER_SLOT;
    let mut pool = PoolingAllocationConfig::new();
    pool.total_component_instances(slots)
        .total_stacks(slots)
        .total_memories(slots)
        .total_tables(slots * limits::TABLES_PER_SLOT)
        .total_core_instances(slots * limits::CORE_INSTANCES)
        .max_core_instances_per_component(limits::CORE_INSTANCES)
        .max_memories_per_component(limits::MEMORIES)
        .max_memories_per_module(limits::MEMORIES.min(slots))
        .max_tables_per_component(tables)
        .max_tables_per_module(limits::TABLES_PER_SLOT)
        .max_component_instance_size(8 * MIB)
        .max_core_instance_size(4 * MIB)
        .table_elements(limits::TABLE_ELEMENTS)
        .table_keep_resident(64 * KIB);
    // Where the kernel tells which pages a call wrote, restoring those few is cheaper than
    // unmapping them and taking the faults again. Elsewhere it would mean clearing them all.
    if PoolingAllocationConfig::is_pagemap_scan_available() {
        pool.pagemap_scan(Enabled::Auto).linear_memory_keep_resident(MIB);
    }
    pool
}

fn disk_cache(folder: &Path) -> Result<Cache, SetupError> {
    let open = || {
        let mut config = CacheConfig::new();
        config.with_directory(std::path::absolute(folder)?.join("compiled"));
        Cache::new(config)
    };
    open().map_err(|error| {
        SetupError(format!("cannot keep compiled code in {}: {error:#}", folder.display()))
    })
}
