//! Jobs, schedules and a call's context, with real components and dispatchers.

mod attempts;
mod context;
mod enqueueing;
mod fairness;
mod leases;
mod lifecycle;
mod schedules;

use std::{
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::SeqCst},
    },
    time::{Duration, UNIX_EPOCH},
};

use cubbyhole_rules::{Guard, Job, JobOutcome, JobQuery, ListQuery, Put, Timestamp};
use cubbyhole_runtime::{Dispatcher, JobOptions, JobReport, Observer, Runtime, RuntimeOptions};
use cubbyhole_store::Scope;
use cubbyhole_testkit::{Backend, Database, PATIENCE, eventually};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::host::Host;

const MINUTE: i64 = 60_000;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;

/// The two kinds of function.
const FUNCTIONS: [&str; 2] = ["atomic", "plain"];

/// An install of the `script` guest, which is warm, and atomic but for the function `plain`.
struct Worker {
    host: Host,
    scope: Scope,
    attempts: Arc<Attempts>,
    /// How many milliseconds the store's clock is ahead.
    ahead: AtomicI64,
}

/// What a dispatcher reported of one attempt.
#[derive(Debug, Clone)]
struct Attempt {
    tenant: String,
    job: Job,
    outcome: JobOutcome,
}

#[derive(Default)]
struct Attempts(Mutex<Vec<Attempt>>);

impl Observer for Attempts {
    fn job(&self, report: &JobReport<'_>) {
        let (tenant, job) = (report.install.tenant.clone(), report.job.clone());
        self.0.lock().push(Attempt { tenant, job, outcome: report.outcome });
    }
}

impl Worker {
    async fn on(backend: Backend) -> Self {
        Self::with(backend, |_| {}).await
    }

    async fn with(backend: Backend, configure: impl FnOnce(&mut RuntimeOptions)) -> Self {
        let host = Host::open(Database::new(backend), configure).await;
        let scope = host.install("acme", "script", fields()).await;
        Self { host, scope, attempts: Arc::default(), ahead: AtomicI64::new(0) }
    }

    async fn call(&self, function: &str, script: &str) -> String {
        self.host.call(&self.scope, function, script).await.unwrap()
    }

    /// The longest lease, so that neither a busy machine nor a step of the clock ends one.
    fn options(&self) -> JobOptions {
        let mut options = JobOptions::default();
        options.lease = Duration::from_secs(3600);
        options.observer = Some(self.attempts.clone());
        options
    }

    fn start(&self) -> Dispatcher {
        self.host.runtime.start_jobs(self.options()).unwrap()
    }

    /// Runs what is due, and gives the attempts.
    async fn run_due(&self) -> Vec<Attempt> {
        self.run_due_on(&self.host.runtime).await;
        self.attempts(0).await
    }

    async fn run_due_on(&self, runtime: &Runtime) {
        let mut options = self.options();
        options.only_due = true;
        let dispatcher = runtime.start_jobs(options).unwrap();
        tokio::time::timeout(PATIENCE, dispatcher.finished()).await.expect("it ends").unwrap();
    }

    /// Waits until at least so many attempts have ended, and takes all that have.
    async fn attempts(&self, least: usize) -> Vec<Attempt> {
        eventually("attempts to end", async || self.attempts.0.lock().len() >= least).await;
        std::mem::take(&mut self.attempts.0.lock())
    }

    async fn job(&self, id: &str) -> Option<Job> {
        self.scope.job(id).await.unwrap()
    }

    /// The jobs that wait or run.
    async fn jobs(&self) -> Vec<Job> {
        self.scope.jobs(&JobQuery::default()).await.unwrap().jobs
    }

    async fn stored(&self, key: &str) -> Option<String> {
        stored(&self.scope, key).await
    }

    /// Waits until so many guests are running.
    async fn runs(&self, count: usize) {
        eventually("guests to run", async || self.host.runtime.stats().running >= count).await;
    }

    /// The store's clock.
    fn now(&self) -> i64 {
        UNIX_EPOCH.elapsed().unwrap().as_millis() as i64 + self.ahead.load(SeqCst)
    }

    fn advance(&self, millis: i64) {
        self.host.store.advance_clock(Duration::from_millis(millis.try_into().unwrap()));
        self.ahead.fetch_add(millis, SeqCst);
    }

    fn advance_to(&self, time: i64) {
        self.advance(time - self.now());
    }
}

fn fields() -> Value {
    json!({
        "capabilities": ["storage", "jobs"],
        "atomic": true,
        "warm": true,
        "functions": {"plain": {"atomic": false}, "hidden": {"internal": true}},
    })
}

/// Steps that end once the key `go` is there. An atomic call cannot see it come, but is run again.
fn until_go(function: &str) -> &'static str {
    if function == "plain" { "wait go" } else { "if go - sleep" }
}

/// Each attempt's number and outcome.
fn outcomes(attempts: &[Attempt]) -> Vec<(u32, JobOutcome)> {
    attempts.iter().map(|it| (it.job.attempts, it.outcome)).collect()
}

async fn stored(scope: &Scope, key: &str) -> Option<String> {
    Some(String::from_utf8(scope.get("default", key).await.unwrap()?.value).unwrap())
}

async fn stored_at(scope: &Scope, key: &str) -> Timestamp {
    scope.get("default", key).await.unwrap().expect(key).stamp.updated_at
}

async fn put(scope: &Scope, key: &str, value: &str) {
    scope.put("default", key, Put::new(value), Guard::None).await.unwrap().unwrap();
}

async fn count_keys(scope: &Scope, prefix: &str) -> usize {
    let mut query = ListQuery::default();
    (query.prefix, query.limit) = (Some(prefix.to_owned()), Some(1000));
    scope.list("default", &query).await.unwrap().items.len()
}

fn parse(json: &str) -> Value {
    serde_json::from_str(json).unwrap_or_else(|error| panic!("{json}: {error}"))
}
