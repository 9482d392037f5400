//! Removing an install of three times `--base-keys` keys, and one of ten times that, among 300
//! small tenants. Meanwhile another install of the same tenant makes one put after another.
//!
//! Each size is removed once, from a database of its own. The records are copied by SQL from one
//! that the store wrote, since a quota and the time to write them would stand in the way.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use cubbyhole_rules::{Expiry, Guard, Put};
use cubbyhole_store::Scope;
use cubbyhole_testkit::{Backend, Database};

use super::Bench;
use crate::{
    fleet::{Fleet, fill, settle},
    measure::{Latencies, Sample, Series},
    records::{self, NAMESPACE},
    report::{Row, Target, grouped},
};

const TENANTS: u32 = 300;
const KEYS_EACH: u32 = 10;
const REST: Duration = Duration::from_millis(1);

pub async fn run(bench: &mut Bench, backend: Backend, stem: &str) -> Result<()> {
    let keys = 3 * bench.plan.base_keys;
    let (small, beside_small) = remove(bench.database(backend), keys).await?;
    let (large, beside_large) = remove(bench.database(backend), 10 * keys).await?;
    let side = |keys: u32, puts| {
        Series::new(format!("puts, while {} keys go", grouped(keys.into())), vec![puts])
    };
    let work = format!(
        "Removing an install of {} keys among {TENANTS} small tenants, on {backend}",
        grouped(keys.into())
    );
    let p99 = beside_small.p99_ms.max(beside_large.p99_ms);
    let row = Row::new(stem, work, [side(keys, beside_small), side(10 * keys, beside_large)])
        .figure("time", small, "s", Target::AtMost(30.0))
        .figure("ten times the keys", large / small, "×", Target::AtMost(12.0))
        .figure("p99 of puts", p99, "ms", Target::AtMost(100.0));
    bench.add(row);
    Ok(())
}

/// The seconds that the removal took, and how the tenant's other puts fared.
async fn remove(database: Database, keys: u32) -> Result<(f64, Sample)> {
    let fleet = Fleet::new(database, TENANTS, TENANTS * KEYS_EACH).await?;
    fleet.add_extension("doomed", "bench", false).await?;
    let doomed = fleet.install("tenant-0", "doomed").await?;
    fill(std::slice::from_ref(&doomed), 0..1, Expiry::Never).await?;
    copy_record(&fleet.database, &doomed, keys - 1).await;
    settle(&fleet.database).await;
    let rows = async || fleet.database.number("SELECT count(*) FROM records").await;
    let before = rows().await;

    let is_done = AtomicBool::new(false);
    let removal = async {
        let started = Instant::now();
        let removal = fleet.store.uninstall(doomed.install_id()).await;
        is_done.store(true, Relaxed);
        ensure!(removal?.finished, "the removal left rows");
        Ok(started.elapsed().as_secs_f64())
    };
    let outcome = tokio::try_join!(removal, put_until(&fleet.scopes[0], &is_done))?;
    let deleted = before - rows().await;
    ensure!(deleted == i64::from(keys), "the removal deleted {deleted} rows");
    fleet.store.close().await;
    Ok(outcome)
}

/// Copies an install's one record under longer keys, in their order, as an import would.
async fn copy_record(database: &Database, scope: &Scope, copies: u32) {
    let id = scope.install_id().simple();
    let suffix = "(n + 100000000)";
    let (install, key) = match database.backend() {
        Backend::Sqlite => (format!("x'{id}'"), format!("CAST(key || {suffix} AS BLOB)")),
        Backend::Postgres => {
            (format!("'{id}'"), format!("key || convert_to({suffix}::text, 'UTF8')"))
        }
    };
    let copy = format!(
        "WITH RECURSIVE copies(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies WHERE n < {copies})
         INSERT INTO records SELECT tenant_id, install_id, epoch, revision, created_at, updated_at,
             expires_at, space, {key}, etag, metadata, value, due_at
         FROM records CROSS JOIN copies WHERE install_id = {install}"
    );
    database.execute(&copy).await;
}

async fn put_until(scope: &Scope, is_done: &AtomicBool) -> Result<Sample> {
    let (mut latencies, mut puts, started) = (Latencies::new(), 0, Instant::now());
    while puts == 0 || !is_done.load(Relaxed) {
        let (key, sent) = (records::key(puts % KEYS_EACH), Instant::now());
        scope.put(NAMESPACE, &key, Put::new(records::value(&key)), Guard::None).await??;
        latencies.record(sent.elapsed());
        puts += 1;
        tokio::time::sleep(REST).await;
    }
    latencies.sample(f64::from(puts) / started.elapsed().as_secs_f64())
}
