//! Atomic calls over HTTP, from `wrk` to a warm guest, on SQLite and on Postgres.
//!
//! `bench/README.md` has the method, under "Atomic calls". [`counters`] makes the calls of every
//! row, and [`crate::ledger`] checks that none of their updates is lost.

mod beside_plain;
mod beside_workerd;
mod cache_use;
mod counters;
mod distant;
mod stage;
mod two_runners;
mod work;

use anyhow::Result;

use self::stage::Stage;
use super::{BACKENDS, Bench};

pub async fn run(bench: &mut Bench) -> Result<()> {
    let mut stages = Vec::new();
    for (backend, name) in BACKENDS {
        let stem = format!("atomic/{name}");
        if bench.plan.wants(&stem) {
            stages.push(Stage::new(stem, bench.database(backend)).await?);
        }
    }
    beside_workerd::run(bench, &stages).await?;
    for stage in &stages {
        two_runners::run(bench, stage).await?;
        distant::run(bench, stage).await?;
        // These come last, since they add installs to the database.
        beside_plain::small_cache(bench, stage).await?;
        beside_plain::cold_cache(bench, stage).await?;
    }
    stages.into_iter().try_for_each(|stage| stage.runner.stop())
}
