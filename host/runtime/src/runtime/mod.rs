mod atomic;
mod call;

use std::{fmt, sync::Arc, time::Duration};

use cubbyhole_rules::{Error, Manifest};
use cubbyhole_store::{AdminError, Binding, Extension, Scope, Store};
use wasmtime::component::Linker;

pub(crate) use self::{
    atomic::{Ran, Run},
    call::Admitted,
};
use crate::{
    CallError, Exports, Guest, Inspection, RuntimeOptions, SetupError,
    budget::Budget,
    code::{CodeCache, Compiled, run_blocking},
    engine::{self, Setup},
    fair_permits::FairPermits,
    guest::Services,
    imports,
    log::LogRate,
    outbound::Network,
    row_cache::RowCacheBudget,
    scheduler::Scheduler,
    slots::Slots,
    ticker::Ticker,
};

const DRAIN_INTERVAL: Duration = Duration::from_millis(5);

/// Runs extensions. Make one for a process; a clone is a handle to the same runtime.
#[derive(Clone)]
pub struct Runtime(Arc<Parts>);

struct Parts {
    store: Store,
    options: RuntimeOptions,
    budget: Arc<Budget>,
    cache_warning: Option<String>,
    code: Arc<CodeCache>,
    row_cache: Arc<RowCacheBudget>,
    slots: Arc<Slots>,
    /// The part of the slots that jobs may take: half of all, and half of a tenant's share.
    job_slots: FairPermits,
    scheduler: Scheduler,
    services: Arc<Services>,
}

/// What a runtime holds at one moment.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Calls in progress.
    pub running: usize,
    /// Instances that wait for their install's next call.
    pub warm: usize,
    /// Compiled components in memory.
    pub components: usize,
    /// Their size in bytes.
    pub compiled_bytes: usize,
    /// Bytes of the memory budget that guests, their code and the row cache have taken.
    pub memory_bytes: usize,
    /// Bytes in the memory budget.
    pub memory_budget: usize,
    /// Bytes of rows that are cached for atomic calls.
    pub row_cache_bytes: usize,
}

impl Runtime {
    /// A runtime with Cubbyhole's ports and the standard interfaces.
    pub fn new(store: Store, options: RuntimeOptions) -> Result<Self, SetupError> {
        Self::with_imports(store, options, |_| Ok(()))
    }

    /// A runtime that also serves the imports that `define` adds to the linker.
    ///
    /// They need no capability: every extension can call them. [`Guest::scope`] tells which did.
    pub fn with_imports(
        store: Store,
        options: RuntimeOptions,
        define: impl FnOnce(&mut Linker<Guest>) -> wasmtime::Result<()>,
    ) -> Result<Self, SetupError> {
        options.check()?;
        let network = Network::new(options.outbound_ca.as_deref())?;
        let Setup { engine, mappable, cache_warning } = engine::new(&options)?;
        let mut linker = Linker::new(&engine);
        imports::define(&mut linker)
            .and_then(|()| define(&mut linker))
            .map_err(|error| SetupError(format!("cannot define the imports: {error:#}")))?;
        let ticker = Ticker::start(engine)
            .map_err(|error| SetupError(format!("cannot start a thread: {error}")))?;
        let budget = options.budget(mappable);
        let slots = Slots::new(&options, ticker);
        let code = CodeCache::new(linker, &options, budget.clone());
        let row_cache = RowCacheBudget::new(store.clone(), &budget, options.row_cache_bytes);
        // What costs least to get again is evicted first: rows, then warm instances, then code.
        budget.add_cache(&row_cache);
        budget.add_cache(&slots);
        budget.add_cache(&code);
        Ok(Self(Arc::new(Parts {
            store,
            budget,
            cache_warning,
            code,
            row_cache,
            slots,
            job_slots: FairPermits::new(options.instances / 2, options.tenant_share() / 2),
            scheduler: Scheduler::new(options.call_time),
            services: Arc::new(Services { log_rate: Arc::new(LogRate::new()), network }),
            options,
        })))
    }

    /// The store that it was made with.
    pub fn store(&self) -> &Store {
        &self.0.store
    }

    /// The options that it was made with.
    pub fn options(&self) -> &RuntimeOptions {
        &self.0.options
    }

    /// Why compiled code cannot be kept in the folder that the options name. It is logged too.
    #[doc(hidden)]
    pub fn cache_warning(&self) -> Option<&str> {
        self.0.cache_warning.as_deref()
    }

    /// What it holds now.
    pub fn stats(&self) -> Stats {
        let (components, compiled_bytes) = self.0.code.size();
        let Parts { slots, budget, .. } = &*self.0;
        Stats {
            running: slots.running(),
            warm: slots.warm(),
            components,
            compiled_bytes,
            memory_bytes: budget.used(),
            memory_budget: budget.total,
            row_cache_bytes: self.0.store.row_cache().bytes(),
        }
    }

    /// Checks that a file is a component that can run here, and says what it needs and offers.
    ///
    /// This compiles it, so its first call will not have to.
    pub async fn inspect(&self, component: &[u8]) -> Result<Inspection, AdminError> {
        self.0.code.inspect(self.0.code.copy(component).await?).await
    }

    /// Inspects a component and adds it to the store, under the given manifest or else its own.
    /// A manifest alone is an extension whose code runs elsewhere.
    pub async fn add_extension(
        &self,
        manifest: Option<&Manifest>,
        component: Option<&[u8]>,
    ) -> Result<Extension, AdminError> {
        let Parts { code, store, .. } = &*self.0;
        let (embedded, file) = match component {
            Some(component) => {
                let file = code.copy(component).await?;
                (code.inspect(file.clone()).await?.manifest, Some(file))
            }
            None => (None, None),
        };
        let manifest = manifest.cloned().or(embedded).ok_or_else(|| {
            AdminError::Store(Error::invalid(
                "there is no manifest: give one, or use a component from `cubbyhole build`, \
                 which carries its own",
            ))
        })?;
        let store = store.clone();
        run_blocking(async move {
            store.add_extension(&manifest, file.as_deref().map(Vec::as_slice)).await
        })
        .await?
    }

    /// Readies an install's component ahead of its first call, and says what it exports.
    pub async fn prepare(&self, scope: &Scope) -> Result<Exports, CallError> {
        let binding = scope.current().await?;
        Ok(self.compiled(&binding).await?.entry_points.exports())
    }

    /// Waits until no guest is running. An HTTP component may go on after its response.
    pub async fn drain(&self) {
        while self.0.slots.running() > 0 {
            tokio::time::sleep(DRAIN_INTERVAL).await;
        }
    }

    pub(crate) fn job_slots(&self) -> &FairPermits {
        &self.0.job_slots
    }

    pub(crate) fn log_rate(&self) -> &LogRate {
        &self.0.services.log_rate
    }

    pub(crate) async fn compiled(&self, binding: &Binding) -> Result<Arc<Compiled>, CallError> {
        let digest = binding.digest.as_deref().ok_or(CallError::NoComponent)?;
        self.0.code.load(&self.0.store, &binding.install, digest).await
    }
}

impl fmt::Debug for Runtime {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Runtime").field("options", &self.0.options).finish_non_exhaustive()
    }
}
