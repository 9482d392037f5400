//! Where and when components are compiled: one at a time for each tenant, within the memory
//! budget, and on threads with a lower priority than those that serve requests.

use std::{sync::Arc, thread, time::Instant};

use cubbyhole_rules::Error;
use cubbyhole_store::{
    internal,
    permits::{TenantSemaphore, permit},
};
use futures::future::BoxFuture;
use rayon::ThreadPoolBuilder;
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore},
    task::spawn_blocking,
};
use uuid::Uuid;
use wasmtime::component::Linker;

use super::{Compiled, estimate::Estimate};
use crate::{
    CallError, Guest, RuntimeOptions,
    budget::{Budget, Reservation},
    limits::MIB,
    machine,
    text::Size,
};

/// A file up to this size never waits for a larger one.
const SMALL_FILE_BYTES: usize = 2 * MIB;
/// A compilation that takes no more memory than this does not queue for it.
const SMALL_COMPILE_BYTES: usize = 96 * MIB;

pub(super) type File = Arc<Vec<u8>>;

pub(super) struct Compiler {
    linker: Linker<Guest>,
    options: RuntimeOptions,
    budget: Arc<Budget>,
    small: Queue,
    large: Queue,
    /// Mebibytes for the compilations that need many: together they keep to a tenant's share.
    memory: Arc<Semaphore>,
    memory_mebibytes: u32,
}

/// The queue for files of one size class.
struct Queue {
    tenants: TenantSemaphore,
    running: Arc<Semaphore>,
    threads: usize,
    niceness: i32,
}

/// Lets a tenant have one file compiled.
pub(super) struct CompilePermit {
    _permit: OwnedSemaphorePermit,
    file_bytes: usize,
}

impl Queue {
    fn new(at_once: usize, most_threads: usize, niceness: i32) -> Self {
        let threads = thread::available_parallelism().map_or(1, usize::from).min(most_threads);
        Self {
            tenants: TenantSemaphore::new(1),
            running: Arc::new(Semaphore::new(at_once)),
            threads,
            niceness,
        }
    }
}

impl Compiler {
    pub(super) fn new(linker: Linker<Guest>, options: RuntimeOptions, budget: Arc<Budget>) -> Self {
        let memory_mebibytes = (budget.tenant_share / MIB).clamp(1, MIB) as u32;
        Self {
            linker,
            options,
            budget,
            // Beside a busy thread, these get about a third and a tenth of a core. With less, a
            // runner under full load would never finish.
            small: Queue::new(8, 4, 3),
            large: Queue::new(4, 16, 10),
            memory: Arc::new(Semaphore::new(memory_mebibytes as usize)),
            memory_mebibytes,
        }
    }

    fn queue(&self, file_bytes: usize) -> &Queue {
        if file_bytes <= SMALL_FILE_BYTES { &self.small } else { &self.large }
    }

    pub(super) async fn wait(&self, tenant: Uuid, file_bytes: usize) -> CompilePermit {
        CompilePermit { _permit: self.queue(file_bytes).tenants.acquire(tenant).await, file_bytes }
    }

    /// Reads a file and compiles it. The reservation is for the code.
    pub(super) async fn compile(
        self: &Arc<Self>,
        admitted: &CompilePermit,
        read: BoxFuture<'static, Result<File, Error>>,
    ) -> Result<(Compiled, Reservation), CallError> {
        let queue = self.queue(admitted.file_bytes);
        let _running = permit(queue.running.clone()).await;
        // The database's driver holds a second copy while it reads.
        let mut reservation = self.reserve(admitted.file_bytes.saturating_mul(2), 0)?;
        let (file, estimate) = run_blocking(async {
            let file = read.await?;
            Estimate::read(&file).map(|estimate| (file, estimate))
        })
        .await?
        .map_err(unloadable)?;

        let needed = estimate.compile_bytes();
        let _memory = self.wait_for_memory(needed).await;
        reservation.merge(self.reserve(needed, reservation.bytes())?);
        let (images, began) = (estimate.image_bytes, Instant::now());
        let niceness = if self.options.compile_in_background { queue.niceness } else { 0 };
        let (compiler, threads) = (self.clone(), queue.threads);
        let compiling = spawn_blocking(move || {
            // Each compilation has its own pool. In a shared one, it would wait for all earlier ones.
            let threads = ThreadPoolBuilder::new()
                .num_threads(threads)
                .thread_name(|_| "cubbyhole-compile".to_owned())
                .start_handler(move |_| machine::lower_priority(niceness))
                .build()
                .map_err(internal)?;
            threads.install(|| Compiled::new(&compiler.linker, &compiler.options, &file, &estimate))
        });
        let compiled = compiling.await;
        if needed > SMALL_COMPILE_BYTES {
            machine::return_freed_memory();
        }
        let compiled = compiled.map_err(|crash| {
            CallError::Unloadable(format!("the compiler failed: {}", internal(crash)))
        })?;
        let compiled = compiled.map_err(unloadable)?;
        self.check_fits(&compiled)?;

        let took = began.elapsed();
        tracing::debug!(?took, bytes = compiled.bytes, reserved = needed, "compiled a component");
        if let Some(observer) = &self.options.observer {
            observer.compiled(took);
        }
        // wasmtime keeps a second copy of the images, which instances map.
        reservation.shrink_to(compiled.bytes + images.min(compiled.bytes));
        Ok((compiled, reservation))
    }

    async fn wait_for_memory(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        if bytes <= SMALL_COMPILE_BYTES || bytes > self.budget.total {
            return None;
        }
        let mebibytes = (bytes / MIB).min(self.memory_mebibytes as usize) as u32;
        self.memory.clone().acquire_many_owned(mebibytes).await.ok()
    }

    /// Reserves what is missing of `needed`.
    fn reserve(&self, needed: usize, held: usize) -> Result<Reservation, CallError> {
        if needed > self.budget.total {
            return Err(CallError::Unloadable(format!(
                "compiling the component takes about {} MiB, and the runner's memory budget is {}",
                needed.div_ceil(MIB),
                Size(self.budget.total)
            )));
        }
        let reserved = self.budget.reserve(None, needed.saturating_sub(held));
        reserved.map_err(|shortage| CallError::Busy(shortage.into()))
    }

    fn check_fits(&self, compiled: &Compiled) -> Result<(), CallError> {
        let (needed, share) = (compiled.footprint.bytes().div_ceil(MIB), self.budget.tenant_share);
        if needed >= share / MIB {
            return Err(CallError::Unloadable(format!(
                "an instance starts with about {needed} MiB, and a tenant's share of the runner's \
                 memory budget is {}",
                Size(share)
            )));
        }
        Ok(())
    }
}

/// Runs a future on a blocking thread. It is for work that awaits but also copies or hashes a
/// whole file, which would stall a thread that serves requests.
pub(crate) async fn run_blocking<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Result<T, Error> {
    let threads = Handle::current();
    spawn_blocking(move || threads.block_on(work)).await.map_err(internal)
}

/// A fault in the component makes it unloadable. Any other error is passed on as it is.
fn unloadable(error: Error) -> CallError {
    if let Error::Invalid(cause) = error { CallError::Unloadable(cause) } else { error.into() }
}
