//! A hot key whose callers are split between two runners, beside all of them on one.

use anyhow::{Context, Result};

use super::{
    stage::Stage,
    work::{HOT_KEY, Kind},
};
use crate::{
    measure::{Side, take_turns},
    report::Row,
    rows::Bench,
};

pub async fn run(bench: &mut Bench, stage: &Stage) -> Result<()> {
    let name = format!("{}/two-runners", stage.stem);
    if !bench.plan.wants(&name) {
        return Ok(());
    }
    let other = stage.start_runner(&[])?;
    let (first, second) = (&stage.runner.public, &other.public);
    stage.counters.read_all(second).await?;
    let sides =
        [("two runners", [first, second]), ("one runner", [first, first])].map(|(name, sites)| {
            Side::new(name, async move |time| {
                Ok(stage.counters.turn(&sites, HOT_KEY, Kind::Atomic, time)?.sample)
            })
        });
    let sides = take_turns(bench.plan.rounds, bench.plan.turn(), sides).await;
    let sides = sides.context(name.clone())?;
    stage.counters.check_sum(first).await.context(name.clone())?;
    let text = format!("{HOT_KEY} on two runners, on {}", stage.database.backend());
    bench.add(Row::new(name, text, sides).rate_ratio(0.5));
    other.stop()
}
