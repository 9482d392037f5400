//! Jobs and schedules on runners that die, freeze, lose their database or have the wrong time.

mod backlog;

mod clocks;
mod counts;
mod leases;
mod time_zones;

use std::time::Duration;

use cubbyhole_rules::{Guard, Put};
use cubbyhole_store::{Scope, Store, StoreOptions};
use cubbyhole_testkit::{Database, PATIENCE};

/// Short enough to wait out, and long enough for a runner on a busy machine to renew.
const LEASE: &[&str] = &["--job-lease", "2500ms"];

/// The test's own way to the database. It runs no jobs.
async fn open_store(database: &Database) -> Store {
    let mut options = StoreOptions::new(database.url());
    options.deadline = PATIENCE;
    Store::open(options).await.unwrap()
}

async fn scope(store: &Store, install_id: &str) -> Scope {
    store.scope(install_id.parse().unwrap()).await.unwrap().unwrap()
}

async fn stored(scope: &Scope, key: &str) -> Option<String> {
    Some(String::from_utf8(scope.get("default", key).await.unwrap()?.value).unwrap())
}

async fn put(scope: &Scope, key: &str, value: &str) {
    scope.put("default", key, Put::new(value), Guard::None).await.unwrap().unwrap();
}

/// Waits for two polls, in which a runner would do what it must not.
async fn give_runners_a_chance() {
    tokio::time::sleep(Duration::from_millis(600)).await;
}
