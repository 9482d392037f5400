//! The compiled components in memory: one for each digest, however many ask for it at once.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use cubbyhole_rules::{Error, ErrorCase};
use cubbyhole_store::{
    AdminError, AdminErrorCase, Install, Store, internal, permits::TenantSemaphore,
};
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    task::{spawn_blocking, yield_now},
};
use uuid::Uuid;
use wasmtime::component::Linker;

use super::{
    Compiled, Inspection,
    compiler::{CompilePermit, Compiler, File, run_blocking},
    file,
};
use crate::{
    CallError, Guest, RuntimeOptions,
    budget::{Budget, Evict, Reservation},
    limits::MIB,
    machine,
};

/// The most components to keep. Each holds a file descriptor for its memory's image, so there are
/// also no more than a twelfth of the limit on open files.
const COMPONENTS: usize = 500;
/// Refusals that are remembered, of about a kibibyte each.
const REFUSALS: usize = 4096;
/// The least time before another attempt, after a failure that may pass, such as lack of memory.
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// Stands in for the tenant when a file is inspected, since that belongs to no tenant.
const OPERATOR: Uuid = Uuid::nil();

type Outcome = Result<Arc<Compiled>, CallError>;
type ReadFile = BoxFuture<'static, Result<File, Error>>;

pub(crate) struct CodeCache {
    compiler: Arc<Compiler>,
    component_bytes: usize,
    compiled_bytes: usize,
    components: usize,
    lookups: TenantSemaphore,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    ready: HashMap<String, Cached>,
    compiling: HashMap<String, Shared<BoxFuture<'static, Outcome>>>,
    refused: HashMap<String, Refusal>,
    /// Rises with each use, to find the least recently used.
    clock: u64,
}

struct Cached {
    compiled: Arc<Compiled>,
    used: u64,
    _reservation: Reservation,
}

/// Why a component did not load.
struct Refusal {
    error: CallError,
    /// When to try again. Never, if the cause is in the file or the options, which do not change.
    until: Option<Instant>,
}

enum Lookup {
    Finished(Outcome),
    Compiling(Shared<BoxFuture<'static, Outcome>>),
}

impl CodeCache {
    pub(crate) fn new(
        linker: Linker<Guest>,
        options: &RuntimeOptions,
        budget: Arc<Budget>,
    ) -> Arc<Self> {
        Arc::new(Self {
            compiler: Arc::new(Compiler::new(linker, options.clone(), budget)),
            component_bytes: options.component_bytes,
            compiled_bytes: options.compiled_bytes,
            components: machine::open_files()
                .map_or(COMPONENTS, |files| COMPONENTS.min(files / 12)),
            lookups: TenantSemaphore::new(1),
            state: Mutex::default(),
        })
    }

    /// How many components it holds, and their bytes.
    pub(crate) fn size(&self) -> (usize, usize) {
        let state = self.state.lock();
        (state.ready.len(), state.bytes())
    }

    /// A copy of a file that other threads can take. It lets other tasks run meanwhile.
    pub(crate) async fn copy(&self, file: &[u8]) -> Result<File, Error> {
        Error::check_size("component", file.len(), self.component_bytes)?;
        let mut copy = Vec::with_capacity(file.len());
        for piece in file.chunks(MIB) {
            copy.extend_from_slice(piece);
            yield_now().await;
        }
        Ok(Arc::new(copy))
    }

    pub(crate) async fn inspect(self: &Arc<Self>, file: File) -> Result<Inspection, AdminError> {
        let read = spawn_blocking(move || {
            file::embedded_manifest(&file).map(|manifest| (manifest, file::digest(&file), file))
        });
        let (manifest, digest, file) = read.await.map_err(internal)??;
        let compiled = self.get(&digest, OPERATOR, file.len(), async { Ok(file) }.boxed()).await;
        let compiled = compiled.map_err(|error| match error {
            CallError::Unloadable(cause) => AdminError::Store(Error::Invalid(cause)),
            CallError::Store(error) => AdminError::Store(error),
            CallError::Busy(busy) => AdminError::Conflict(busy.to_string()),
            // Compiling runs none of the component's code, so it cannot fail in these ways.
            CallError::Failed(_)
            | CallError::Trap(_)
            | CallError::Limit(_)
            | CallError::NoComponent
            | CallError::NoExport(_)
            | CallError::NoFunction(_)
            | CallError::IdempotencyKeyReused => internal(error).into(),
        })?;
        let capabilities = compiled.capabilities.clone();
        Ok(Inspection { exports: compiled.entry_points.exports(), capabilities, manifest })
    }

    /// The code of an install's component, which the store holds.
    pub(crate) async fn load(
        self: &Arc<Self>,
        store: &Store,
        install: &Install,
        digest: &str,
    ) -> Outcome {
        let known = self.state.lock().find(digest);
        match known {
            Some(known) => known.outcome().await,
            // Boxed, since every call's future would otherwise have room for it.
            None => Box::pin(self.fetch(store, install, digest)).await,
        }
    }

    async fn fetch(self: &Arc<Self>, store: &Store, install: &Install, digest: &str) -> Outcome {
        let permit = self.lookups.acquire(install.tenant_id).await;
        let known = self.state.lock().find(digest);
        if let Some(known) = known {
            drop(permit);
            return known.outcome().await;
        }
        let file_bytes = file_bytes(store, install).await?;
        drop(permit);
        let (store, name) = (store.clone(), digest.to_owned());
        let read = async move { store.component(&name).await.map(Arc::new).map_err(read_failure) };
        self.get(digest, install.tenant_id, file_bytes, read.boxed()).await
    }

    async fn get(
        self: &Arc<Self>,
        digest: &str,
        tenant: Uuid,
        file_bytes: usize,
        read: ReadFile,
    ) -> Outcome {
        let known = self.state.lock().find(digest);
        if let Some(known) = known {
            return known.outcome().await;
        }
        // The compilation is registered only once it has its permit. Otherwise other tenants
        // that joined it would wait in this tenant's queue.
        let permit = self.compiler.wait(tenant, file_bytes).await;
        let known = {
            let mut state = self.state.lock();
            state.find(digest).unwrap_or_else(|| {
                // A task of its own, so that the work is kept when its first caller leaves.
                let task = tokio::spawn(self.clone().compile(digest.to_owned(), permit, read));
                let compiling = task.map(|joined| joined.map_err(internal)?).boxed().shared();
                state.compiling.insert(digest.to_owned(), compiling.clone());
                Lookup::Compiling(compiling)
            })
        };
        known.outcome().await
    }

    async fn compile(
        self: Arc<Self>,
        digest: String,
        permit: CompilePermit,
        read: ReadFile,
    ) -> Outcome {
        let began = Instant::now();
        let outcome = self.compiler.compile(&permit, read).await;
        let mut state = self.state.lock();
        state.compiling.remove(&digest);
        if let Err(error) = &outcome {
            state.refuse(&digest, error, began.elapsed());
        }
        let (compiled, _reservation) = outcome?;
        let compiled = Arc::new(compiled);
        state.clock += 1;
        let cached = Cached { compiled: compiled.clone(), used: state.clock, _reservation };
        state.ready.insert(digest, cached);
        while state.ready.len() > self.components || state.bytes() > self.compiled_bytes {
            let Some(oldest) = state.take_oldest() else { break };
            oldest.discard();
        }
        Ok(compiled)
    }
}

impl Evict for CodeCache {
    fn evict(&self, tenant: Option<Uuid>) -> bool {
        // Code is shared, and counts in no tenant's share.
        let oldest = tenant.is_none().then(|| self.state.lock().take_oldest());
        oldest.flatten().map(Cached::discard).is_some()
    }
}

impl State {
    fn find(&mut self, digest: &str) -> Option<Lookup> {
        if let Some(cached) = self.ready.get_mut(digest) {
            self.clock += 1;
            cached.used = self.clock;
            return Some(Lookup::Finished(Ok(cached.compiled.clone())));
        }
        let stands = |refusal: &&Refusal| refusal.until.is_none_or(|end| Instant::now() < end);
        match self.refused.get(digest).filter(stands) {
            Some(refusal) => Some(Lookup::Finished(Err(refusal.error.clone()))),
            None => self.compiling.get(digest).cloned().map(Lookup::Compiling),
        }
    }

    fn refuse(&mut self, digest: &str, error: &CallError, took: Duration) {
        let until = match error {
            CallError::Unloadable(_) => None,
            CallError::Busy(_) => Some(Instant::now() + RETRY_DELAY),
            CallError::Store(error) => match error.case() {
                // However often it is called, attempts that fail take at most half the time.
                ErrorCase::Internal { .. } => Some(Instant::now() + RETRY_DELAY.max(took)),
                // The file could not be read, so nothing was spent on it and a retry is cheap.
                ErrorCase::Invalid(_)
                | ErrorCase::TooLarge { .. }
                | ErrorCase::QuotaExceeded(_)
                | ErrorCase::RateLimited { .. }
                | ErrorCase::NotGranted(_)
                | ErrorCase::Archived
                | ErrorCase::Removed
                | ErrorCase::Unavailable
                | ErrorCase::OutcomeUnknown => return,
            },
            // These come from running a component, not from compiling it.
            CallError::Failed(_)
            | CallError::Trap(_)
            | CallError::Limit(_)
            | CallError::NoComponent
            | CallError::NoExport(_)
            | CallError::NoFunction(_)
            | CallError::IdempotencyKeyReused => return,
        };
        if self.refused.len() == REFUSALS {
            self.refused.clear();
        }
        self.refused.insert(digest.to_owned(), Refusal { error: error.clone(), until });
    }

    fn bytes(&self) -> usize {
        self.ready.values().map(|cached| cached.compiled.bytes).sum()
    }

    /// Takes out what was used longest ago. Code that an instance holds stays, since letting go
    /// of it would free nothing, and its next call would make a second copy.
    fn take_oldest(&mut self) -> Option<Cached> {
        let unused = self.ready.iter().filter(|(_, one)| Arc::strong_count(&one.compiled) == 1);
        let oldest = unused.min_by_key(|(_, one)| one.used)?.0.clone();
        self.ready.remove(&oldest)
    }
}

impl Cached {
    /// Unmapping code is slow, so another thread does it.
    fn discard(self) {
        let compiled = self.compiled;
        if let Ok(threads) = Handle::try_current() {
            threads.spawn_blocking(|| drop(compiled));
        }
    }
}

impl Lookup {
    async fn outcome(self) -> Outcome {
        match self {
            Self::Finished(outcome) => outcome,
            Self::Compiling(compiling) => compiling.await,
        }
    }
}

/// The size of an install's component. The store parses the extension's whole manifest to
/// answer, so this runs on a blocking thread.
async fn file_bytes(store: &Store, install: &Install) -> Result<usize, Error> {
    let (store, name, version) =
        (store.clone(), install.extension.clone(), install.version.clone());
    let size = run_blocking(async move {
        store.extension(&name, Some(&version)).await.map(|extension| extension.size)
    });
    Ok(usize::try_from(size.await?.map_err(read_failure)?).unwrap_or(usize::MAX))
}

/// What a call reports when its component could not be read from the store.
fn read_failure(error: AdminError) -> Error {
    match error.case() {
        AdminErrorCase::Store(error) => error.clone(),
        // Its extension was removed or replaced since the scope was last renewed.
        AdminErrorCase::NotFound(_) => Error::Unavailable,
        AdminErrorCase::Conflict(_)
        | AdminErrorCase::NeedsConsent(_)
        | AdminErrorCase::Setup(_) => internal(error),
    }
}
