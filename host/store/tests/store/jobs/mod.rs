//! What the store does for a runner of jobs. The conformance suite covers what a guest can do.

pub mod claims;
pub mod due_times;
pub mod transfer;

use std::time::Duration;

use cubbyhole_rules::{Due, Job, JobQuery, NewJob};
use cubbyhole_store::{Claim, Scope, Store};

use crate::world::*;

pub const MINUTE: Duration = Duration::from_secs(60);
/// No test runs for so long, so a lease ends only when one moves the clock.
pub const LEASE: Duration = Duration::from_secs(600);

fn manifest(version: &str, functions: &str) -> String {
    let head = DESK.replace("name = \"desk\"", "name = \"worker\"\natomic = true");
    head.replace("1.0.0", version).replace("\"secrets\"]", "\"secrets\", \"jobs\"]") + functions
}

impl World {
    /// Installs a `desk` that has jobs.
    pub async fn install_worker(&self, path: &str) -> Scope {
        self.add(&manifest("1.0.0", "")).await;
        let (tenant, name) = path.split_once('/').unwrap();
        let tenant = self.store.ensure_tenant(tenant).await.unwrap();
        let mut options = cubbyhole_store::InstallOptions::default();
        (options.name, options.version) = (Some(name.into()), "1.0.0".parse().ok());
        let install = self.store.install(tenant.id, "worker", options).await.unwrap();
        self.store.scope(install.id).await.unwrap().unwrap()
    }
}

pub async fn enqueue(scope: &Scope, input: &str, delay: Duration, key: Option<&str>) -> String {
    let mut job = NewJob::new("work", input);
    (job.due, job.key) = (Due::After(delay), key.map(Into::into));
    scope.enqueue(&job).await.unwrap()
}

/// Claims all that is due and may run.
pub async fn claim(scope: &Scope) -> Vec<Claim> {
    let found = scope.due_jobs(None, 100).await.unwrap();
    scope.claim_jobs(found.due, LEASE).await.unwrap().claims
}

async fn list(scope: &Scope, failed: bool) -> Vec<Job> {
    let mut query = JobQuery::default();
    (query.failed, query.limit) = (failed, Some(1000));
    scope.as_operator().jobs(&query).await.unwrap().jobs
}

/// Whether a poll finds the install, once a runner has raised its due time.
pub async fn is_due(store: &Store, scope: &Scope) -> bool {
    let poll = async || {
        let all = store.due_installs(Duration::ZERO).await.unwrap().installs.into_iter();
        all.map(|(due, _)| due).filter(|due| due.install == scope.install_id()).collect::<Vec<_>>()
    };
    store.raise_due_times(poll().await).await.unwrap();
    !poll().await.is_empty()
}
