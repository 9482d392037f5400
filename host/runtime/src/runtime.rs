use std::{
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use cubbyhole_rules::{Error, Manifest};
use cubbyhole_store::{AdminError, Binding, Extension, Scope, Store};
use wasmtime::component::Linker;

use crate::{
    CallError, CallOptions, Export, Exports, Guest, Inspection, Level, RuntimeOptions, SetupError,
    code::{Compiled, Library},
    engine,
    guest::{Call, Services},
    imports::{self, Network},
    instance::{Instance, Lease},
    output::{LogRate, Output},
    scheduler::{Owner, Scheduler, Work},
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
    library: Arc<Library>,
    slots: Arc<Slots>,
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
        let engine = engine::new(&options)?;
        let mut linker = Linker::new(&engine);
        imports::define(&mut linker)
            .and_then(|()| define(&mut linker))
            .map_err(|error| SetupError(format!("cannot define the imports: {error:#}")))?;
        let ticker = Ticker::start(engine)
            .map_err(|error| SetupError(format!("cannot start a thread: {error}")))?;
        Ok(Self(Arc::new(Parts {
            store,
            library: Library::new(linker, options.clone()),
            slots: Slots::new(&options, ticker),
            scheduler: Scheduler::new(options.call_time),
            services: Arc::new(Services {
                memory_bytes: options.memory_bytes,
                log_rate: Arc::new(LogRate::new()),
                network: Network::new(),
            }),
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

    /// What it holds now.
    pub fn stats(&self) -> Stats {
        let (components, compiled_bytes) = self.0.library.size();
        let slots = &self.0.slots;
        Stats { running: slots.running(), warm: slots.warm(), components, compiled_bytes }
    }

    /// Checks that a file is a component that can run here, and says what it needs and offers.
    ///
    /// This compiles it, so its first call will not have to.
    pub async fn inspect(&self, component: &[u8]) -> Result<Inspection, AdminError> {
        self.0.library.inspect(component).await.map_err(AdminError::Store)
    }

    /// Inspects a component and adds it to the store, under the given manifest or else its own.
    /// A manifest alone is an extension whose code runs elsewhere.
    pub async fn add_extension(
        &self,
        manifest: Option<&Manifest>,
        component: Option<&[u8]>,
    ) -> Result<Extension, AdminError> {
        let embedded = match component {
            Some(component) => self.inspect(component).await?.manifest,
            None => None,
        };
        let manifest = manifest.or(embedded.as_ref()).ok_or_else(|| {
            AdminError::Store(Error::invalid(
                "there is no manifest: give one, or use a component from `cubbyhole build`, \
                 which carries its own",
            ))
        })?;
        self.0.store.add_extension(manifest, component).await
    }

    /// Readies an install's component ahead of its first call, and says what it exports.
    pub async fn prepare(&self, scope: &Scope) -> Result<Exports, CallError> {
        let binding = scope.current().await?;
        Ok(self.compiled(&binding).await?.entries.exports())
    }

    /// Waits until no guest is running. An HTTP component may go on after its response.
    pub async fn drain(&self) {
        while self.0.slots.running() > 0 {
            tokio::time::sleep(DRAIN_INTERVAL).await;
        }
    }

    /// The path of every call: finds an instance, runs `work` on it, and reports the outcome.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        scope: &Scope,
        export: Export,
        options: CallOptions,
        work: impl FnOnce(Lease) -> Work<T>,
    ) -> Result<T, CallError> {
        let observed = self.0.options.observer.as_ref().map(|observer| (observer, Instant::now()));
        // A caller with a sink of its own has no use for the operator's log.
        let for_log = options.sink.is_none().then(|| options.clone());
        let owner = Owner { tenant: scope.tenant_id(), install: scope.install_id() };
        let result = match self.lease(scope, export, options).await {
            Ok(lease) => self.0.scheduler.run(owner, lease.deadline, work(lease)).await,
            Err(refusal) => Err(refusal),
        };
        if let Some((observer, began)) = observed {
            observer.call(export, began.elapsed(), result.as_ref().err());
        }
        if let (Err(error), Some(options)) = (&result, for_log) {
            self.log_failure(scope, options, error);
        }
        result
    }

    /// Here, since an HTTP guest can fail when its caller has long had an answer.
    fn log_failure(&self, scope: &Scope, options: CallOptions, error: &CallError) {
        let frames: &[String] = match error {
            CallError::Trap(trap) => &trap.backtrace,
            CallError::Limit(_) | CallError::Unloadable(_) => &[],
            _ => return,
        };
        let output = Output::new(scope.binding(), self.0.services.log_rate.clone(), options);
        let _ = output.log(Level::Warn, &format!("a call failed: {error}"));
        for frame in frames {
            let _ = output.log(Level::Debug, &format!("  at {frame}"));
        }
    }

    async fn lease(
        &self,
        scope: &Scope,
        export: Export,
        options: CallOptions,
    ) -> Result<Lease, CallError> {
        let Parts { slots, services, options: limits, .. } = &*self.0;
        let binding = scope.current().await.inspect_err(|error| {
            if matches!(error, Error::Unauthorized(_)) {
                slots.forget(scope.install_id());
            }
        })?;
        let wants_warm =
            binding.manifest().warm && export != Export::Command && !limits.warm_idle.is_zero();
        let call = |deadline| Call { scope: scope.clone(), deadline, options };

        if wants_warm
            && let Some((mut instance, slot)) =
                slots.take_warm(&binding).map_err(CallError::Busy)?
        {
            if let Err(missing) = instance.compiled.entries.require(export) {
                slot.keep_warm(instance);
                return Err(missing);
            }
            let deadline = Instant::now() + limits.call_time;
            instance.store.data_mut().begin_call(call(deadline));
            return Ok(Lease { instance, slot, deadline, wants_warm });
        }

        let compiled = self.compiled(&binding).await?;
        compiled.entries.require(export)?;
        let slot = slots.take(scope.tenant_id(), compiled.slots).map_err(CallError::Busy)?;
        let deadline = Instant::now() + limits.call_time;
        let instance =
            Instance::new(compiled, services.clone(), binding.generation, call(deadline));
        Ok(Lease { instance, slot, deadline, wants_warm })
    }

    async fn compiled(&self, binding: &Binding) -> Result<Arc<Compiled>, CallError> {
        let digest = binding.digest.as_deref().ok_or(CallError::NoComponent)?;
        self.0.library.load(&self.0.store, digest).await.map_err(|error| match error {
            Error::Invalid(cause) => CallError::Unloadable(cause),
            other => CallError::Store(other),
        })
    }
}

impl fmt::Debug for Runtime {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Runtime").field("options", &self.0.options).finish_non_exhaustive()
    }
}
