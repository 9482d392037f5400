use std::{fmt, path::PathBuf, sync::Arc, time::Duration};

use cubbyhole_rules::Caller;
use cubbyhole_store::Claim;

use crate::{
    CallError, Export, IdempotencyStatus, JobReport, SetupError, Sink, budget::Budget, limits::MIB,
    machine, text::Size,
};

const MOST_INSTANCES: u32 = 10_000;
const LEAST_BUDGET: usize = 16 * MIB;
const LONGEST_CALL: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// What the operator sets. Start from `default()`.
#[derive(Clone)]
#[non_exhaustive]
pub struct RuntimeOptions {
    /// Bytes in all the memories, tables and HTTP messages of an instance together: 128 MiB.
    pub memory_bytes: usize,
    /// Bytes for all instances, compilations, compiled code and cached rows together. Without it,
    /// three quarters of what the process's cgroup or the machine has.
    pub memory_budget: Option<usize>,
    /// How long a call may compute, sleep and wait, not counting compilation: 10 s.
    pub call_time: Duration,
    /// Bytes in a component file: 128 MiB.
    pub component_bytes: usize,
    /// Instance slots, for running and warm instances together: 256.
    pub instances: u32,
    /// The slots that one tenant's running and warm instances may take. Without it, half.
    pub tenant_instances: Option<u32>,
    /// How long a warm instance waits for its next call: 60 s. Zero keeps none.
    pub warm_idle: Duration,
    /// Bytes of compiled code to keep in memory, beside what is in use: 1 GiB.
    pub compiled_bytes: usize,
    /// Bytes of rows to cache for atomic calls: 64 MiB, and never over an eighth of the memory
    /// budget. Zero caches none.
    pub row_cache_bytes: usize,
    /// A folder for compiled code. It holds native code, so only this user may write to it.
    pub cache_dir: Option<PathBuf>,
    /// A file of certificates, as PEM or DER, that outbound HTTPS trusts beside Mozilla's.
    pub outbound_ca: Option<PathBuf>,
    /// Whether compilations run at a lower priority, which only a server needs.
    #[doc(hidden)]
    pub compile_in_background: bool,
    /// Is told of each call and compilation.
    pub observer: Option<Arc<dyn Observer>>,
}

impl Default for RuntimeOptions {
    fn default() -> Self {
        Self {
            memory_bytes: 128 * MIB,
            memory_budget: None,
            call_time: Duration::from_secs(10),
            component_bytes: 128 * MIB,
            instances: 256,
            tenant_instances: None,
            warm_idle: Duration::from_secs(60),
            compiled_bytes: 1024 * MIB,
            row_cache_bytes: 64 * MIB,
            cache_dir: None,
            outbound_ca: None,
            compile_in_background: true,
            observer: None,
        }
    }
}

impl RuntimeOptions {
    pub(crate) fn tenant_share(&self) -> u32 {
        self.tenant_instances.unwrap_or(self.instances.div_ceil(2))
    }

    /// The budget, which is no larger than the bytes that instances can map.
    pub(crate) fn budget(&self, mappable: Option<usize>) -> Arc<Budget> {
        // The rest is for the host itself: connections, queues and the database's driver.
        let found = || machine::memory().map(|bytes| (bytes / 4 * 3).next_multiple_of(MIB));
        let total = self.memory_budget.or_else(found).into_iter().chain(mappable).min();
        let total = total.unwrap_or(usize::MAX);
        // A tenant that may take over half of the slots gets the same fraction of the memory.
        let slots = self.tenant_instances.unwrap_or(0);
        let by_slots = total as u128 * u128::from(slots) / u128::from(self.instances);
        Budget::new(total, (total / 2).max(by_slots as usize))
    }

    pub(crate) fn check(&self) -> Result<(), SetupError> {
        let (instances, share) = (self.instances, self.tenant_share());
        let fault = if !(1..=MOST_INSTANCES).contains(&instances) {
            format!("there can be 1 to {MOST_INSTANCES} instance slots, not {instances}")
        } else if !(1..=instances).contains(&share) {
            format!("a tenant's share can be 1 to {instances} instance slots, not {share}")
        } else if let Some(budget) = self.memory_budget.filter(|bytes| *bytes < LEAST_BUDGET) {
            format!(
                "the memory budget must be at least {}, not {}",
                Size(LEAST_BUDGET),
                Size(budget)
            )
        } else if self.call_time.is_zero() || self.call_time > LONGEST_CALL {
            "a call's time limit must be more than zero and at most a year".to_owned()
        } else {
            return Ok(());
        };
        Err(SetupError(fault))
    }
}

impl fmt::Debug for RuntimeOptions {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("RuntimeOptions")
            .field("memory_bytes", &self.memory_bytes)
            .field("memory_budget", &self.memory_budget)
            .field("call_time", &self.call_time)
            .field("component_bytes", &self.component_bytes)
            .field("instances", &self.instances)
            .field("tenant_instances", &self.tenant_instances)
            .field("warm_idle", &self.warm_idle)
            .field("compiled_bytes", &self.compiled_bytes)
            .field("row_cache_bytes", &self.row_cache_bytes)
            .field("cache_dir", &self.cache_dir)
            .field("outbound_ca", &self.outbound_ca)
            .finish_non_exhaustive()
    }
}

/// Is told what the runtime does, for metrics. It is called in line, so it must be quick.
pub trait Observer: Send + Sync {
    /// A call ended or was refused. One that its caller cancelled is not reported.
    fn call(&self, export: Export, took: Duration, error: Option<&CallError>) {
        let _ = (export, took, error);
    }

    /// A call that had an idempotency key was answered.
    fn idempotency(&self, status: IdempotencyStatus) {
        let _ = status;
    }

    /// An attempt at a job has ended. Its call is reported too.
    fn job(&self, report: &JobReport<'_>) {
        let _ = report;
    }

    /// A component was compiled, or read from the disk cache.
    fn compiled(&self, took: Duration) {
        let _ = took;
    }
}

/// What a caller may add to one call. Start from `default()`.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct CallOptions {
    /// Tags the guest's lines in the operator's log.
    pub request_id: Option<Arc<str>>,
    /// Takes the guest's lines. Without it they go to `tracing`, under the target `guest`.
    pub sink: Option<Arc<dyn Sink>>,
    /// Makes a call of an atomic function safe to repeat: for 24 hours, a call with the same key
    /// gets the first successful answer and writes nothing. It has 1 to 255 characters. Any other
    /// kind of call ignores it.
    pub idempotency_key: Option<String>,
    /// Lets the call reach a function that the manifest marks `internal`. Set it for the operator.
    pub allow_internal: bool,
    /// Logs a failed call even if there is a sink. By default, a caller with a sink reports it.
    #[doc(hidden)]
    pub always_log_failure: bool,
    /// Who the guest is told is calling. The jobs that it enqueues keep this.
    pub caller: Option<Caller>,
    /// Set if the call is an attempt at a job.
    pub(crate) claim: Option<Arc<Claim>>,
}

impl CallOptions {
    /// The part that a guest can ask for.
    pub(crate) fn context(&self) -> Self {
        let Self { request_id, caller, claim, .. } = self;
        Self {
            request_id: request_id.clone(),
            caller: caller.clone(),
            claim: claim.clone(),
            ..Self::default()
        }
    }
}

impl fmt::Debug for CallOptions {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("CallOptions")
            .field("request_id", &self.request_id)
            .field("idempotency_key", &self.idempotency_key)
            .field("allow_internal", &self.allow_internal)
            .finish_non_exhaustive()
    }
}
