//! One sweep of 10,000 expired records, which share their install with `--base-keys` live ones.
//!
//! Each round writes them with a TTL of a second and waits for it to pass. The sweep must remove
//! them all, and the install's usage must be what it was before.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cubbyhole_rules::Expiry;
use cubbyhole_testkit::Backend;

use super::Bench;
use crate::{
    fleet::{Fleet, fill},
    measure::median,
    report::{Row, Target},
};

const EXPIRED: u32 = 10_000;

pub async fn run(bench: &mut Bench, backend: Backend, stem: &str) -> Result<()> {
    let live = bench.plan.base_keys;
    let fleet = Fleet::new(bench.database(backend), 1, live).await?;
    let mut times = Vec::new();
    for _ in 0..bench.plan.rounds {
        fill(&fleet.scopes, live..live + EXPIRED, Expiry::Seconds(1)).await?;
        tokio::time::sleep(Duration::from_millis(1050)).await;
        let started = Instant::now();
        let swept = fleet.store.sweep().await?.expired;
        times.push(started.elapsed().as_secs_f64() * 1000.0);
        ensure!(swept == u64::from(EXPIRED), "the sweep removed {swept} records");
        let left = fleet.scopes[0].usage().await?.install.used.keys;
        ensure!(left == u64::from(live), "the sweep left a usage of {left} keys");
    }
    let row = Row::new(stem, format!("Sweeping 10,000 expired keys, on {backend}"), []);
    bench.add(row.figure("time", median(times), "ms", Target::AtMost(1000.0)));
    fleet.store.close().await;
    Ok(())
}
