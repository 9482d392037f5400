//! Prometheus metrics. Every label comes from a fixed set: none names a tenant or an install.

mod backlog;
mod door;
mod jobs;
mod pace;
mod tally;

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::{Duration, Instant},
};

use axum::http::StatusCode;
use cubbyhole_rules::Error;
use cubbyhole_runtime::{CallError, Export, IdempotencyStatus, JobReport, Stats};
use cubbyhole_store::{AtomicStats, Swept, Totals};
use prometheus_client::{
    encoding::{EncodeLabelSet, text},
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Metric, Registry},
};

use self::{backlog::BacklogGauges, jobs::JobMetrics};
pub(crate) use self::{
    door::Door,
    tally::{BUCKET_BOUNDS, Tally, TallySnapshot},
};

type Labels<const N: usize> = [(&'static str, &'static str); N];
type Timings = Family<Labels<1>, Histogram, fn() -> Histogram>;
type Total = Gauge<u64, AtomicU64>;

#[derive(Debug, Clone, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Answered {
    door: &'static str,
    status: u16,
}

/// What a runner counts. Make it first, and give it to the store and the runtime as their observer.
#[derive(Debug)]
pub struct Metrics {
    registry: Registry,
    pub(crate) started: Instant,
    pub(crate) request_tally: Tally,
    pub(crate) operation_tally: Tally,
    pub(crate) call_tally: Tally,
    pub(crate) backlog: BacklogGauges,
    pub(crate) jobs: JobMetrics,

    requests: Family<Answered, Counter>,
    request_seconds: Timings,
    requests_in_flight: Gauge,
    connections_refused: Counter,
    operation_seconds: Timings,
    operation_errors: Family<Labels<2>, Counter>,
    commit_writes: Histogram,
    commit_seconds: Histogram,
    call_seconds: Timings,
    call_errors: Family<Labels<2>, Counter>,
    traps: Counter,
    atomic_calls: Counter,
    atomic_runs: Counter,
    atomic_conflicts: Counter,
    atomic_waits: Counter,
    atomic_wait_seconds: Histogram,
    row_cache_hits: Counter,
    row_cache_misses: Counter,
    row_cache_bytes: Total,
    idempotency_keys: Family<Labels<1>, Counter>,
    compile_seconds: Histogram,
    instances: Family<Labels<1>, Gauge>,
    memory_bytes: Total,
    memory_budget: Total,
    sweep_seconds: Histogram,
    swept_rows: Family<Labels<1>, Counter>,
    sweep_failures: Counter,
    tenants: Total,
    installs: Total,
    keys: Total,
    bytes: Total,
    nats_messages: Family<Labels<2>, Counter>,
    nats_seconds: Timings,
    nats_dropped: Counter,
    nats_serving: Gauge,
}

fn seconds() -> Histogram {
    Histogram::new(BUCKET_BOUNDS)
}

/// Registers metrics and hands them back.
struct Registrar(Registry);

impl Registrar {
    fn add<M: Metric + Clone>(&mut self, name: &str, help: &str, metric: M) -> M {
        self.0.register(name, help, metric.clone());
        metric
    }

    fn plain<M: Metric + Clone + Default>(&mut self, name: &str, help: &str) -> M {
        self.add(name, help, M::default())
    }

    fn timings(&mut self, name: &str, help: &str) -> Timings {
        self.add(name, help, Timings::new_with_constructor(seconds))
    }
}

impl Metrics {
    /// A set with nothing counted yet.
    pub fn new() -> Arc<Self> {
        let mut all = Registrar(Registry::with_prefix("cubbyhole"));
        let group_sizes = Histogram::new(exponential_buckets(1.0, 2.0, 11));
        Arc::new(Self {
            started: Instant::now(),
            request_tally: Tally::default(),
            operation_tally: Tally::default(),
            call_tally: Tally::default(),
            requests: all.plain("http_requests", "Requests answered"),
            request_seconds: all.timings("http_request_seconds", "Time to an answer's headers"),
            requests_in_flight: all.plain("http_requests_in_flight", "On the public listener"),
            connections_refused: all.plain("http_connections_refused", "Past the limit"),
            operation_seconds: all.timings("operation_seconds", "Time of store operations"),
            operation_errors: all.plain("operation_errors", "Store operations that failed"),
            commit_writes: all.add("commit_group_writes", "Writes in a commit", group_sizes),
            commit_seconds: all.add("commit_group_seconds", "Time of a commit", seconds()),
            call_seconds: all.timings("guest_call_seconds", "Time of guest calls"),
            call_errors: all.plain("guest_call_errors", "Guest calls that failed"),
            traps: all.plain("guest_traps", "Guest calls that trapped"),
            atomic_calls: all.plain("atomic_calls", "Atomic calls, however they ended"),
            atomic_runs: all.plain("atomic_runs", "Runs of atomic calls, the first ones too"),
            atomic_conflicts: all.plain("atomic_conflicts", "Runs thrown away for a stale read"),
            atomic_waits: all.plain("atomic_waits", "Waits of atomic calls for their turn"),
            atomic_wait_seconds: all.add("atomic_wait_seconds", "Time a call waited", seconds()),
            row_cache_hits: all.plain("row_cache_hits", "Rows that atomic calls found in memory"),
            row_cache_misses: all.plain("row_cache_misses", "Rows that they had to fetch"),
            row_cache_bytes: all.plain("row_cache_bytes", "What the row cache holds"),
            idempotency_keys: all.plain("idempotency_keys", "Answered calls that had a key"),
            compile_seconds: all.add("compile_seconds", "Time to compile a component", seconds()),
            instances: all.plain("guest_instances", "Instances that are running or warm"),
            memory_bytes: all.plain("guest_memory_bytes", "What is taken of the memory budget"),
            memory_budget: all.plain("guest_memory_budget_bytes", "The memory budget"),
            sweep_seconds: all.add("sweep_seconds", "Time of a sweep", seconds()),
            swept_rows: all.plain("swept_rows", "Rows that the sweeper deleted"),
            sweep_failures: all.plain("sweep_failures", "Sweeps that failed"),
            backlog: BacklogGauges::new(&mut all),
            jobs: JobMetrics::new(&mut all),
            tenants: all.plain("tenants", "Tenants in the database"),
            installs: all.plain("installs", "Installs in the database"),
            keys: all.plain("stored_keys", "Keys in the database"),
            bytes: all.plain("stored_bytes", "Bytes of keys, values and metadata in the database"),
            nats_messages: all.plain("nats_messages", "NATS messages carried out"),
            nats_seconds: all.timings("nats_message_seconds", "Time of NATS messages"),
            nats_dropped: all.plain("nats_dropped", "NATS messages refused by a full backlog"),
            nats_serving: all.plain("nats_serving", "1 while this runner serves the bridge"),
            registry: all.0,
        })
    }

    pub(crate) fn request(&self, door: Door, status: StatusCode, took: Duration) {
        let labels = Answered { door: door.name(), status: status.as_u16() };
        self.requests.get_or_create(&labels).inc();
        self.request_seconds.get_or_create(&[("door", door.name())]).observe(took.as_secs_f64());
        // The console polls for its charts, which would otherwise show its own requests.
        if !matches!(door, Door::Operator | Door::Other) {
            self.request_tally.add(took, status.is_server_error());
        }
    }

    pub(crate) fn connection_refused(&self) {
        self.connections_refused.inc();
    }

    /// Counts a sweep, or with `None` a failed one.
    pub(crate) fn swept(&self, swept: Option<&Swept>) {
        let Some(swept) = swept else {
            self.sweep_failures.inc();
            return;
        };
        self.sweep_seconds.observe(swept.took.as_secs_f64());
        self.swept_rows.get_or_create(&[("cause", "expired")]).inc_by(swept.expired);
        self.swept_rows.get_or_create(&[("cause", "removed")]).inc_by(swept.torn_down);
    }

    pub(crate) fn nats_message(&self, operation: &'static str, code: &'static str, took: Duration) {
        self.nats_messages.get_or_create(&[("operation", operation), ("code", code)]).inc();
        self.nats_seconds.get_or_create(&[("operation", operation)]).observe(took.as_secs_f64());
    }

    pub(crate) fn nats_serving(&self, is_serving: bool) {
        self.nats_serving.set(is_serving.into());
    }

    pub(crate) fn nats_dropped(&self) {
        self.nats_dropped.inc();
    }

    /// The OpenMetrics text. Without `totals`, those gauges keep their last values.
    pub(crate) fn render(
        &self,
        totals: Option<Totals>,
        guests: &Stats,
        requests_in_flight: usize,
    ) -> String {
        if let Some(totals) = totals {
            self.tenants.set(totals.tenants);
            self.installs.set(totals.installs);
            self.keys.set(totals.keys);
            self.bytes.set(totals.bytes);
        }
        self.instances.get_or_create(&[("state", "running")]).set(guests.running as i64);
        self.instances.get_or_create(&[("state", "warm")]).set(guests.warm as i64);
        self.memory_bytes.set(guests.memory_bytes as u64);
        self.memory_budget.set(guests.memory_budget as u64);
        self.row_cache_bytes.set(guests.row_cache_bytes as u64);
        self.requests_in_flight.set(requests_in_flight as i64);
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = text::encode(&mut text, &self.registry);
        text
    }
}

impl cubbyhole_store::Observer for Metrics {
    fn operation(&self, name: &'static str, took: Duration, error: Option<&Error>) {
        self.operation_tally.add(took, error.is_some());
        self.operation_seconds.get_or_create(&[("operation", name)]).observe(took.as_secs_f64());
        if let Some(error) = error {
            let labels = [("operation", name), ("code", error.code())];
            self.operation_errors.get_or_create(&labels).inc();
        }
    }

    fn commit_group(&self, writes: usize, took: Duration) {
        self.commit_writes.observe(writes as f64);
        self.commit_seconds.observe(took.as_secs_f64());
    }

    fn atomic_call(&self, stats: &AtomicStats) {
        self.atomic_calls.inc();
        self.atomic_runs.inc_by(stats.runs.into());
        self.atomic_conflicts.inc_by(stats.conflicts.into());
        self.row_cache_hits.inc_by(stats.cache_hits);
        self.row_cache_misses.inc_by(stats.cache_misses);
        if stats.waits > 0 {
            self.atomic_waits.inc_by(stats.waits.into());
            self.atomic_wait_seconds.observe(stats.waited.as_secs_f64());
        }
    }
}

impl cubbyhole_runtime::Observer for Metrics {
    fn call(&self, export: Export, took: Duration, error: Option<&CallError>) {
        self.call_tally.add(took, error.is_some());
        self.call_seconds.get_or_create(&[("export", export.name())]).observe(took.as_secs_f64());
        if let Some(error) = error {
            let labels = [("export", export.name()), ("code", error.code())];
            self.call_errors.get_or_create(&labels).inc();
        }
        if matches!(error, Some(CallError::Trap(_))) {
            self.traps.inc();
        }
    }

    fn idempotency(&self, status: IdempotencyStatus) {
        self.idempotency_keys.get_or_create(&[("status", status.name())]).inc();
    }

    fn job(&self, report: &JobReport<'_>) {
        self.jobs.attempt(report);
    }

    fn compiled(&self, took: Duration) {
        self.compile_seconds.observe(took.as_secs_f64());
    }
}
