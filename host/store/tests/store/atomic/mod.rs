//! What the store does for atomic calls beyond their rules, which the conformance suite covers.

mod cache;
mod contention;

use std::{
    sync::atomic::{AtomicU32, Ordering::SeqCst},
    time::{Duration, Instant},
};

use cubbyhole_rules::{Error, Guard, ListQuery, Put};
use cubbyhole_store::{AtomicError, Ending, Scope};
use cubbyhole_testkit::Backend;
use tokio::time::timeout_at;

use crate::world::*;

impl World {
    /// Installs a `desk` whose calls are atomic.
    pub async fn install_atomic(&self, path: &str) -> Scope {
        self.add(&DESK.replace("name = \"desk\"", "name = \"atomic\"\natomic = true")).await;
        self.install_of("atomic", path).await
    }

    /// The same install on another runner.
    async fn elsewhere(&self, scope: &Scope) -> Scope {
        self.runner(KEY).await.scope(scope.install_id()).await.unwrap().unwrap()
    }
}

async fn world(backend: Backend) -> (World, Scope) {
    let world = World::new(backend).await;
    let scope = world.install_atomic("acme/desk").await;
    (world, scope)
}

/// Makes an atomic call that has so much time, and also says how often it ran.
async fn call_within<T, F: Future<Output = Result<T, Error>>>(
    time: Duration,
    scope: &Scope,
    body: impl Fn(Scope) -> F,
) -> (Result<T, Error>, u32) {
    let (deadline, runs) = (Instant::now() + time, AtomicU32::new(0));
    let run = |scope, _| {
        runs.fetch_add(1, SeqCst);
        let body = timeout_at(deadline.into(), body(scope));
        async {
            match body.await.unwrap_or_else(|_| Err(Error::invalid("out of time"))) {
                Ok(value) => Ending::Commit(Ok(value)),
                failure => Ending::Discard(failure),
            }
        }
    };
    let answer = match scope.atomically(deadline, run).await {
        Ok(settled) => settled.value,
        Err(AtomicError::Store(error)) => Err(error),
        Err(AtomicError::Limit(limit)) => panic!("{limit:?}"),
    };
    (answer, runs.into_inner())
}

/// Makes an atomic call that must succeed, and also says how often it ran.
pub async fn call<T, F: Future<Output = Result<T, Error>>>(
    scope: &Scope,
    body: impl Fn(Scope) -> F,
) -> (T, u32) {
    let (answer, runs) = call_within(Duration::from_secs(120), scope, body).await;
    (answer.unwrap(), runs)
}

pub async fn number(scope: &Scope, key: &str) -> Result<i64, Error> {
    let record = scope.get("notes", key).await?;
    Ok(record.map_or(0, |record| String::from_utf8(record.value).unwrap().parse().unwrap()))
}

pub async fn set(scope: &Scope, key: &str, value: i64) -> Result<i64, Error> {
    scope.put("notes", key, Put::new(value.to_string()), Guard::None).await.map(|_| value)
}

/// Adds one to `n`, by a get and a put.
pub async fn add_one(scope: Scope) -> Result<i64, Error> {
    set(&scope, "n", number(&scope, "n").await? + 1).await
}

/// Writes to `count` how many keys start with `seat`.
pub async fn count_seats(scope: Scope) -> Result<i64, Error> {
    let mut query = ListQuery::default();
    (query.prefix, query.limit) = (Some("seat".into()), Some(1000));
    set(&scope, "count", scope.list("notes", &query).await?.items.len() as i64).await
}
