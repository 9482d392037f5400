//! The least that wasmtime must do for a call on a fresh instance: the pooling allocator, an
//! `InstancePre` and a synchronous call, with no fiber, no time limit and no binding to an install.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use cubbyhole_runtime::wasmtime::{
    Config, Engine, InstanceAllocationStrategy, PoolingAllocationConfig, Store,
    component::{Component, ComponentExportIndex, InstancePre, Linker, ResourceTable},
};
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};

use crate::measure::{Latencies, Sample};

const HANDLER: &str = "cubbyhole:extension/handler@0.1.0";

struct Host {
    wasi: WasiCtx,
    table: ResourceTable,
}

impl WasiView for Host {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi, table: &mut self.table }
    }
}

pub struct BareLoop {
    instance: InstancePre<Host>,
    handle: ComponentExportIndex,
}

impl BareLoop {
    pub fn new(component: &Path) -> Result<Self> {
        let mut config = Config::new();
        let pool = PoolingAllocationConfig::default();
        config.allocation_strategy(InstanceAllocationStrategy::Pooling(pool));
        let engine = Engine::new(&config)?;
        let component = Component::from_file(&engine, component)?;
        let mut linker = Linker::new(&engine);
        wasmtime_wasi::p2::add_to_linker_sync(&mut linker)?;
        linker.define_unknown_imports_as_traps(&component)?;
        let handler = component.get_export_index(None, HANDLER).context("no handler")?;
        let handle = component.get_export_index(Some(&handler), "handle").context("no `handle`")?;
        Ok(Self { instance: linker.instantiate_pre(&component)?, handle })
    }

    pub fn turn(&self, time: Duration) -> Result<Sample> {
        let (mut latencies, mut calls) = (Latencies::new(), 0.0);
        let started = Instant::now();
        let mut before = started;
        while before - started < time {
            self.call()?;
            let after = Instant::now();
            latencies.record(after - before);
            (before, calls) = (after, calls + 1.0);
        }
        latencies.sample(calls / (before - started).as_secs_f64())
    }

    fn call(&self) -> Result<()> {
        let host = Host { wasi: WasiCtx::builder().build(), table: ResourceTable::new() };
        let mut store = Store::new(self.instance.engine(), host);
        let instance = self.instance.instantiate(&mut store)?;
        let handle = instance.get_typed_func::<(&str, &[u8]), (Result<Vec<u8>, String>,)>(
            &mut store,
            &self.handle,
        )?;
        let (answer,) = handle.call(&mut store, ("empty", &[]))?;
        ensure!(answer == Ok(Vec::new()), "`empty` gave {answer:?}");
        Ok(())
    }
}
