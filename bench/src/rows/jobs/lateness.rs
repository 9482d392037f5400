//! How late a job starts on a runner that has nothing else to do.

use std::{
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use anyhow::Result;
use cubbyhole_testkit::Backend;

use super::{probe::Probe, stage::Stage};
use crate::{
    measure::{Latencies, Series},
    report::{Row, Target},
    rows::Bench,
};

const INSTALLS: u32 = 16;
/// Some are shorter than the pause between two polls, and some longer.
const DELAYS_MS: RangeInclusive<u64> = 1..=400;

pub async fn run(bench: &mut Bench, backend: Backend, name: &str) -> Result<()> {
    let stage = Stage::new(bench.database(backend), INSTALLS).await?;
    let runner = stage.start_runner()?;
    let (here, elsewhere) = (&runner.public, &stage.maker.public);
    // Both compile the guest for this one.
    Probe::new(here, elsewhere).await?.lateness(&stage.installs[0], Duration::ZERO).await?;

    let mut row = Row::new(name, format!("Lateness of a job on an idle runner, on {backend}"), []);
    for (kind, maker, delays, most) in [
        ("with no delay", here, 0..=0, 50.0),
        ("with a delay", here, DELAYS_MS, 1000.0),
        ("made elsewhere", elsewhere, 0..=0, 1000.0),
    ] {
        let mut probe = Probe::new(maker, elsewhere).await?;
        let (mut latencies, mut jobs, started) = (Latencies::new(), 0, Instant::now());
        while started.elapsed() < bench.plan.watch() {
            let delay = Duration::from_millis(rand::random_range(delays.clone()));
            let install = &stage.installs[(jobs % INSTALLS) as usize];
            latencies.record(probe.lateness(install, delay).await?);
            jobs += 1;
        }
        let sample = latencies.sample(f64::from(jobs) / started.elapsed().as_secs_f64())?;
        row.sides.push(Series::new(format!("{jobs} jobs {kind}"), vec![sample]));
        row = row.figure(&format!("p99 {kind}"), sample.p99_ms, "ms", Target::AtMost(most));
    }
    bench.add(row);
    runner.stop()
}
