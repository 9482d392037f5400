//! How late a tenant's one job starts while the runner drains another tenant's backlog.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cubbyhole_rules::limits;
use cubbyhole_testkit::Backend;

use super::{
    probe::Probe,
    stage::{Due, Stage},
};
use crate::{
    report::{Row, Target, grouped},
    rows::Bench,
};

const KEY: &str = "drained";

pub async fn run(bench: &mut Bench, backend: Backend, name: &str) -> Result<()> {
    let backlog = u64::from(bench.plan.base_keys).min(limits::JOBS as u64);
    let stage = Stage::new(bench.database(backend), 2).await?;
    let (busy, quiet) = (&stage.installs[0], &stage.installs[1]);
    stage.enqueue_additions(&stage.installs[..1], backlog, KEY, Due::After(Duration::ZERO)).await?;
    let runner = stage.start_runner()?;
    let (here, elsewhere) = (&runner.public, &stage.maker.public);
    let mut probes = [Probe::new(here, elsewhere).await?, Probe::new(elsewhere, elsewhere).await?];

    let mut reader = elsewhere.connect().await?;
    let first = busy.wait_for(&mut reader, KEY, 1).await?;
    let (mut done, mut jobs, mut worst, started) = (first, 0, Duration::ZERO, Instant::now());
    while jobs < probes.len() || (started.elapsed() < bench.plan.watch() / 2 && done < backlog / 2)
    {
        let before = done;
        worst = worst.max(probes[jobs % 2].lateness(quiet, Duration::ZERO).await?);
        jobs += 1;
        ensure!(before < backlog, "the backlog was gone before job {jobs}; one took {worst:?}");
        done = busy.wait_for(&mut reader, KEY, before + 1).await?;
    }
    let rate = (done - first) as f64 / started.elapsed().as_secs_f64();

    // The last probe's row goes just after it has noted its start, and a stop waits for that.
    runner.stop()?;
    let (done, left) = (busy.number(&mut reader, KEY).await?, stage.jobs_left().await?);
    ensure!(done + left == backlog, "of {backlog} jobs, {done} have counted and {left} are left");

    let work = format!(
        "A tenant's one job beside another's backlog of {}, on {backend}",
        grouped(backlog)
    );
    let row = Row::new(name, work, [])
        .figure("latest start", worst.as_secs_f64() * 1000.0, "ms", Target::AtMost(1000.0))
        .figure("of", jobs as f64, "jobs", None)
        .figure("the backlog drains at", rate, "/s", None);
    bench.add(row);
    Ok(())
}
