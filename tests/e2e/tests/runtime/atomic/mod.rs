//! Atomic calls: what the runtime adds to the store's transactions.

mod calls;
mod http;
mod idempotency;
mod memory;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
    time::Duration,
};

use cubbyhole_rules::{Error, Guard, Put};
use cubbyhole_runtime::{CallError, Export, RuntimeOptions};
use cubbyhole_store::{AtomicStats, Scope, Store, StoreOptions};
use cubbyhole_testkit::{Backend, Database, PATIENCE};
use serde_json::json;

use crate::host::{Answer, Host};

/// An install of the `script` guest, which is warm, and atomic but for the function `plain`.
struct Scripted {
    host: Host,
    scope: Scope,
    /// The same install on another runner, whose writes this runner's cache does not see.
    elsewhere: Scope,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    calls: AtomicU32,
    runs: AtomicU32,
    puts: AtomicU32,
}

impl cubbyhole_store::Observer for Counts {
    fn operation(&self, name: &'static str, _: Duration, _: Option<&Error>) {
        self.puts.fetch_add((name == "put").into(), SeqCst);
    }

    fn atomic_call(&self, stats: &AtomicStats) {
        self.runs.fetch_add(stats.runs, SeqCst);
    }
}

impl cubbyhole_runtime::Observer for Counts {
    fn call(&self, _: Export, _: Duration, _: Option<&CallError>) {
        self.calls.fetch_add(1, SeqCst);
    }
}

impl Scripted {
    async fn on(backend: Backend) -> Self {
        Self::with(backend, |_| {}).await
    }

    async fn with(backend: Backend, configure: impl FnOnce(&mut RuntimeOptions)) -> Self {
        let counts = Arc::<Counts>::default();
        let host = Host::open_with(
            Database::new(backend),
            |options| options.observer = Some(counts.clone()),
            |options| {
                options.observer = Some(counts.clone());
                configure(options);
            },
        )
        .await;
        let functions = json!({"plain": {"atomic": false}, "hidden": {"internal": true}});
        let fields = json!({"atomic": true, "warm": true, "functions": functions});
        let scope = host.install("acme", "script", fields).await;

        let mut options = StoreOptions::new(host.database.url());
        options.deadline = PATIENCE;
        let other = Store::open(options).await.unwrap();
        let elsewhere = other.scope(scope.install_id()).await.unwrap().unwrap();
        Self { host, scope, elsewhere, counts }
    }

    async fn run(&self, script: &str) -> Answer {
        self.host.call(&self.scope, "run", script).await
    }

    /// What the database holds under a key.
    async fn stored(&self, key: &str) -> Option<String> {
        let record = self.elsewhere.get("default", key).await.unwrap()?;
        Some(String::from_utf8(record.value).unwrap())
    }

    /// Leaves the key cached as `old` and stored as `new`, so that the next call that reads it
    /// must run twice.
    async fn make_stale(&self, key: &str) {
        let put = async |value: &str| {
            let put = self.elsewhere.put("default", key, Put::new(value), Guard::None);
            put.await.unwrap().unwrap();
        };
        put("old").await;
        assert_eq!(self.run(&format!("get {key}")).await.unwrap(), "old");
        put("new").await;
        self.calls_and_runs();
    }

    /// How many there were since this was last asked.
    fn calls_and_runs(&self) -> (u32, u32) {
        (self.counts.calls.swap(0, SeqCst), self.counts.runs.swap(0, SeqCst))
    }
}
