//! The compiled components in memory: one for each digest, however many ask for it at once.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use cubbyhole_rules::Error;
use cubbyhole_store::{AdminError, Install, Store, internal, turns::Turns};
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
    compiler::{Compiler, File, Turn, aside},
    file,
};
use crate::{
    CallError, Guest, RuntimeOptions,
    budget::{Budget, Evict, Reservation},
    limits::MIB,
    machine,
};

/// Each holds a file descriptor for its memory's image, so they also keep to a twelfth of those.
const COMPONENTS: usize = 500;
/// Refusals that are remembered, of about a kibibyte each.
const REFUSALS: usize = 4096;
/// How long a refusal stands at least, if the runner may have what it lacked another time.
const PAUSE: Duration = Duration::from_secs(1);
/// Whose turn it takes to inspect a file, which belongs to no tenant.
const OPERATOR: Uuid = Uuid::nil();

type Outcome = Result<Arc<Compiled>, CallError>;
type Reading = BoxFuture<'static, Result<File, Error>>;

pub(crate) struct Library {
    compiler: Arc<Compiler>,
    component_bytes: usize,
    compiled_bytes: usize,
    components: usize,
    lookups: Turns,
    shelf: Mutex<Shelf>,
}

#[derive(Default)]
struct Shelf {
    ready: HashMap<String, Shelved>,
    compiling: HashMap<String, Shared<BoxFuture<'static, Outcome>>>,
    refused: HashMap<String, Refusal>,
    /// Counts uses, to tell which was last.
    clock: u64,
}

struct Shelved {
    compiled: Arc<Compiled>,
    used: u64,
    _reservation: Reservation,
}

/// Why a component did not load.
struct Refusal {
    error: CallError,
    /// None if the cause is in its file or the options, which never change.
    until: Option<Instant>,
}

enum Known {
    Settled(Outcome),
    Compiling(Shared<BoxFuture<'static, Outcome>>),
}

impl Library {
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
            lookups: Turns::new(1),
            shelf: Mutex::default(),
        })
    }

    /// How many components it holds, and their bytes.
    pub(crate) fn size(&self) -> (usize, usize) {
        let shelf = self.shelf.lock();
        (shelf.ready.len(), shelf.bytes())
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
            busy => AdminError::Conflict(busy.to_string()),
        })?;
        let capabilities = compiled.capabilities.clone();
        Ok(Inspection { exports: compiled.entries.exports(), capabilities, manifest })
    }

    /// The code of an install's component, which the store holds.
    pub(crate) async fn load(
        self: &Arc<Self>,
        store: &Store,
        install: &Install,
        digest: &str,
    ) -> Outcome {
        let known = self.shelf.lock().find(digest);
        match known {
            Some(known) => known.outcome().await,
            // Boxed, since every call's future would otherwise have room for it.
            None => Box::pin(self.fetch(store, install, digest)).await,
        }
    }

    async fn fetch(self: &Arc<Self>, store: &Store, install: &Install, digest: &str) -> Outcome {
        let turn = self.lookups.wait(install.tenant_id).await;
        let known = self.shelf.lock().find(digest);
        if let Some(known) = known {
            drop(turn);
            return known.outcome().await;
        }
        let file_bytes = file_bytes(store, install).await?;
        drop(turn);
        let (store, name) = (store.clone(), digest.to_owned());
        let read = async move { store.component(&name).await.map(Arc::new).map_err(unread) };
        self.get(digest, install.tenant_id, file_bytes, read.boxed()).await
    }

    async fn get(
        self: &Arc<Self>,
        digest: &str,
        tenant: Uuid,
        file_bytes: usize,
        read: Reading,
    ) -> Outcome {
        let known = self.shelf.lock().find(digest);
        if let Some(known) = known {
            return known.outcome().await;
        }
        // Others join a compilation only once it has its turn, and so never wait in this
        // tenant's queue.
        let turn = self.compiler.turn(tenant, file_bytes).await;
        let known = {
            let mut shelf = self.shelf.lock();
            shelf.find(digest).unwrap_or_else(|| {
                // A task of its own, so that the work is kept when its first caller leaves.
                let task = tokio::spawn(self.clone().compile(digest.to_owned(), turn, read));
                let compiling = task.map(|joined| joined.map_err(internal)?).boxed().shared();
                shelf.compiling.insert(digest.to_owned(), compiling.clone());
                Known::Compiling(compiling)
            })
        };
        known.outcome().await
    }

    async fn compile(self: Arc<Self>, digest: String, turn: Turn, read: Reading) -> Outcome {
        let began = Instant::now();
        let outcome = self.compiler.compile(&turn, read).await;
        let mut shelf = self.shelf.lock();
        shelf.compiling.remove(&digest);
        if let Err(error) = &outcome {
            shelf.refuse(&digest, error, began.elapsed());
        }
        let (compiled, _reservation) = outcome?;
        let compiled = Arc::new(compiled);
        shelf.clock += 1;
        let shelved = Shelved { compiled: compiled.clone(), used: shelf.clock, _reservation };
        shelf.ready.insert(digest, shelved);
        while shelf.ready.len() > self.components || shelf.bytes() > self.compiled_bytes {
            let Some(oldest) = shelf.take_oldest() else { break };
            oldest.discard();
        }
        Ok(compiled)
    }
}

impl Evict for Library {
    fn evict(&self, tenant: Option<Uuid>) -> bool {
        // Code is shared, and counts in no tenant's share.
        let oldest = tenant.is_none().then(|| self.shelf.lock().take_oldest());
        oldest.flatten().map(Shelved::discard).is_some()
    }
}

impl Shelf {
    fn find(&mut self, digest: &str) -> Option<Known> {
        if let Some(shelved) = self.ready.get_mut(digest) {
            self.clock += 1;
            shelved.used = self.clock;
            return Some(Known::Settled(Ok(shelved.compiled.clone())));
        }
        let stands = |refusal: &&Refusal| refusal.until.is_none_or(|end| Instant::now() < end);
        match self.refused.get(digest).filter(stands) {
            Some(refusal) => Some(Known::Settled(Err(refusal.error.clone()))),
            None => self.compiling.get(digest).cloned().map(Known::Compiling),
        }
    }

    fn refuse(&mut self, digest: &str, error: &CallError, took: Duration) {
        let until = match error {
            CallError::Unloadable(_) => None,
            CallError::Busy(_) => Some(Instant::now() + PAUSE),
            // However often it is called, attempts that fail take at most half the time.
            CallError::Store(Error::Internal { .. }) => Some(Instant::now() + PAUSE.max(took)),
            // The database is away, and nothing was spent on the file.
            _ => return,
        };
        if self.refused.len() == REFUSALS {
            self.refused.clear();
        }
        self.refused.insert(digest.to_owned(), Refusal { error: error.clone(), until });
    }

    fn bytes(&self) -> usize {
        self.ready.values().map(|shelved| shelved.compiled.bytes).sum()
    }

    /// Takes out what was used longest ago. Code that an instance holds stays, since letting go
    /// of it would free nothing, and its next call would make a second copy.
    fn take_oldest(&mut self) -> Option<Shelved> {
        let unused = self.ready.iter().filter(|(_, one)| Arc::strong_count(&one.compiled) == 1);
        let oldest = unused.min_by_key(|(_, one)| one.used)?.0.clone();
        self.ready.remove(&oldest)
    }
}

impl Shelved {
    /// Unmapping code is slow, so another thread does it.
    fn discard(self) {
        let compiled = self.compiled;
        if let Ok(threads) = Handle::try_current() {
            threads.spawn_blocking(|| drop(compiled));
        }
    }
}

impl Known {
    async fn outcome(self) -> Outcome {
        match self {
            Self::Settled(outcome) => outcome,
            Self::Compiling(compiling) => compiling.await,
        }
    }
}

/// The size of an install's component. The store parses the whole manifest to say it.
async fn file_bytes(store: &Store, install: &Install) -> Result<usize, Error> {
    let (store, name, version) =
        (store.clone(), install.extension.clone(), install.version.clone());
    let size = aside(async move {
        store.extension(&name, Some(&version)).await.map(|extension| extension.size)
    });
    Ok(usize::try_from(size.await?.map_err(unread)?).unwrap_or(usize::MAX))
}

fn unread(error: AdminError) -> Error {
    match error {
        AdminError::Store(error) => error,
        // Its extension was removed or replaced since the scope was last renewed.
        AdminError::NotFound(_) => Error::Unavailable,
        other => internal(other),
    }
}
