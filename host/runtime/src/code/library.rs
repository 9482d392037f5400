//! The compiled components in memory: one for each digest, however many ask for it at once.

use std::{collections::HashMap, sync::Arc, time::Instant};

use cubbyhole_rules::Error;
use cubbyhole_store::{AdminError, Store};
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::spawn_blocking};
use wasmtime::component::Linker;

use super::{Compiled, Inspection, file};
use crate::{Guest, RuntimeOptions, error::internal, turns::permit};

/// Each uses every core and much memory. With several, a small one need not wait for a large one.
const COMPILATIONS: usize = 4;
/// Each holds a file descriptor for its memory's image, however small it is.
const COMPONENTS: usize = 500;

type Outcome = Result<Arc<Compiled>, Error>;

pub(crate) struct Library {
    linker: Linker<Guest>,
    options: RuntimeOptions,
    compilations: Arc<Semaphore>,
    shelf: Mutex<Shelf>,
}

#[derive(Default)]
struct Shelf {
    ready: HashMap<String, Shelved>,
    compiling: HashMap<String, Shared<BoxFuture<'static, Outcome>>>,
    /// Counts uses, to tell which was last.
    clock: u64,
}

struct Shelved {
    compiled: Arc<Compiled>,
    used: u64,
}

impl Library {
    pub(crate) fn new(linker: Linker<Guest>, options: RuntimeOptions) -> Arc<Self> {
        let compilations = Arc::new(Semaphore::new(COMPILATIONS));
        Arc::new(Self { linker, options, compilations, shelf: Mutex::default() })
    }

    /// How many components it holds, and their bytes.
    pub(crate) fn size(&self) -> (usize, usize) {
        let shelf = self.shelf.lock();
        (shelf.ready.len(), shelf.bytes())
    }

    pub(crate) async fn inspect(self: &Arc<Self>, file: &[u8]) -> Result<Inspection, Error> {
        Error::check_size("component", file.len(), self.options.component_bytes)?;
        let file = file.to_vec();
        let read = spawn_blocking(move || {
            file::embedded_manifest(&file).map(|manifest| (manifest, file::digest(&file), file))
        });
        let (manifest, digest, file) = read.await.map_err(internal)??;
        let compiled = self.get(&digest, || async { Ok(file) }.boxed()).await?;
        let capabilities = compiled.capabilities.clone();
        Ok(Inspection { exports: compiled.entries.exports(), capabilities, manifest })
    }

    /// The code of a component that the store holds.
    pub(crate) async fn load(self: &Arc<Self>, store: &Store, digest: &str) -> Outcome {
        self.get(digest, || {
            let (store, digest) = (store.clone(), digest.to_owned());
            Box::pin(async move {
                store.component(&digest).await.map_err(|error| match error {
                    AdminError::Store(error) => error,
                    // Its extension was removed or replaced since the scope was last renewed.
                    AdminError::NotFound(_) => Error::Unavailable,
                    other => internal(other),
                })
            })
        })
        .await
    }

    async fn get(
        self: &Arc<Self>,
        digest: &str,
        read: impl FnOnce() -> BoxFuture<'static, Result<Vec<u8>, Error>>,
    ) -> Outcome {
        let compiling = {
            let shelf = &mut *self.shelf.lock();
            if let Some(shelved) = shelf.ready.get_mut(digest) {
                shelf.clock += 1;
                shelved.used = shelf.clock;
                return Ok(shelved.compiled.clone());
            }
            let start = || {
                // A task of its own, so that the work is kept when its first caller leaves.
                let task = tokio::spawn(self.clone().compile(digest.to_owned(), read()));
                task.map(|joined| joined.map_err(internal)?).boxed().shared()
            };
            shelf.compiling.entry(digest.to_owned()).or_insert_with(start).clone()
        };
        compiling.await
    }

    async fn compile(
        self: Arc<Self>,
        digest: String,
        file: BoxFuture<'static, Result<Vec<u8>, Error>>,
    ) -> Outcome {
        let outcome: Outcome = async {
            let _turn = permit(self.compilations.clone()).await;
            let (file, library, began) = (file.await?, self.clone(), Instant::now());
            let compile = move || Compiled::new(&library.linker, &library.options, &file);
            let compiled = spawn_blocking(compile).await.map_err(internal)??;
            let took = began.elapsed();
            tracing::debug!(digest, ?took, bytes = compiled.bytes, "compiled a component");
            if let Some(observer) = &self.options.observer {
                observer.compiled(took);
            }
            Ok(Arc::new(compiled))
        }
        .await;

        let mut shelf = self.shelf.lock();
        shelf.compiling.remove(&digest);
        let compiled = outcome?;
        shelf.clock += 1;
        let shelved = Shelved { compiled: compiled.clone(), used: shelf.clock };
        shelf.ready.insert(digest, shelved);
        let evicted = shelf.make_room(self.options.compiled_bytes);
        // Unmapping code is slow, and every call needs the shelf.
        drop(shelf);
        drop(evicted);
        Ok(compiled)
    }
}

impl Shelf {
    fn bytes(&self) -> usize {
        self.ready.values().map(|shelved| shelved.compiled.bytes).sum()
    }

    /// Takes out what was used longest ago. Code that an instance holds stays, since letting go
    /// of it would free nothing, and its next call would make a second copy.
    fn make_room(&mut self, most_bytes: usize) -> Vec<Shelved> {
        let mut evicted = Vec::new();
        while self.ready.len() > COMPONENTS || self.bytes() > most_bytes {
            let unused = self.ready.iter().filter(|(_, one)| Arc::strong_count(&one.compiled) == 1);
            let Some((oldest, _)) = unused.min_by_key(|(_, one)| one.used) else { break };
            evicted.extend(self.ready.remove(&oldest.clone()));
        }
        evicted
    }
}
