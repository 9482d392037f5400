//! Atomic calls that get little or nothing from the cache, beside the same code in plain calls.

use std::time::Duration;

use anyhow::{Context, Result};

use super::{
    cache_use::{self, CacheUse},
    counters::{KEYS, SPARE_KEYS},
    stage::Stage,
    work::{Kind, Pick, READ_1, READ_64, UPDATE_1, UPDATE_64, Work},
};
use crate::{
    measure::{Sample, Side, take_turns},
    plan::Plan,
    report::{Row, Target},
    rows::Bench,
};

const WORKS: [Work; 4] = [READ_64, READ_1, UPDATE_64, UPDATE_1];
/// However long other turns are, since a longer one would need more keys.
const COLD_TURN: Duration = Duration::from_secs(1);

pub async fn small_cache(bench: &mut Bench, stage: &Stage) -> Result<()> {
    let rows = wanted(&bench.plan, stage, "small-cache");
    if rows.is_empty() {
        return Ok(());
    }
    let size = (cached_bytes(stage).await? / 10).to_string();
    let runner = stage.start_runner(&["--row-cache", &size])?;
    // Plain calls lose updates, so they have counters of their own.
    let (atomic, plain) = (&stage.counters, &stage.install("plain", KEYS, 0).await?);
    atomic.read_all(&runner.public).await?;
    for (name, work) in rows {
        let time = bench.plan.half_turn();
        let text = format!("{work}, small cache, on {}", stage.database.backend());
        let row = compare(&bench.plan, &name, text, time, async |kind, cache_use| {
            let counters = if kind == Kind::Atomic { atomic } else { plain };
            cache_use.during(&runner, || counters.turn(&[&runner.public], work, kind, time)).await
        });
        let row = row.await?;
        for counters in [atomic, plain] {
            counters.check_sum(&runner.public).await.context(name.clone())?;
        }
        bench.add(row);
    }
    runner.stop()
}

pub async fn cold_cache(bench: &mut Bench, stage: &Stage) -> Result<()> {
    let rows = wanted(&bench.plan, stage, "cold-cache");
    if rows.is_empty() {
        return Ok(());
    }
    let counters = stage.install("cold", 2 * bench.plan.base_keys, SPARE_KEYS).await?;
    for (name, work) in rows {
        let work = Work { pick: Pick::Sweep, ..work };
        let text = format!("{work}, cold cache, on {}", stage.database.backend());
        let row = compare(&bench.plan, &name, text, COLD_TURN, async |kind, cache_use| {
            let runner = stage.start_runner(&[])?;
            counters.warm_up(&runner.public, work, kind).await?;
            let turn = || counters.turn(&[&runner.public], work, kind, COLD_TURN);
            let sample = cache_use.during(&runner, turn).await?;
            runner.stop().map(|()| sample)
        });
        let mut row = row.await?;
        if work.adds {
            counters.check_sum(&stage.runner.public).await.context(name)?;
        }
        let fastest = row.sides[0].rounds.iter().map(|it| it.per_second).fold(0.0, f64::max);
        let read = fastest * COLD_TURN.as_secs_f64() * f64::from(work.keys_a_call);
        let repeated = 100.0 * (1.0 - f64::from(counters.keys) / read);
        if repeated > 0.0 {
            row = row.figure("read again for want of keys", repeated, "%", Target::AtMost(0.0));
        }
        bench.add(row);
    }
    Ok(())
}

fn wanted(plan: &Plan, stage: &Stage, part: &str) -> Vec<(String, Work)> {
    let rows = WORKS.map(|work| (format!("{}/{part}/{}", stage.stem, work.name), work));
    rows.into_iter().filter(|(name, _)| plan.wants(name)).collect()
}

/// What the install's counters take in a cache that holds them all and nothing else.
async fn cached_bytes(stage: &Stage) -> Result<u64> {
    let runner = stage.start_runner(&[])?;
    stage.counters.read_all(&runner.public).await?;
    let [bytes] = runner.metrics([cache_use::BYTES]).await?;
    runner.stop().map(|()| bytes as u64)
}

async fn compare(
    plan: &Plan,
    name: &str,
    text: String,
    time: Duration,
    turn: impl AsyncFn(Kind, &CacheUse) -> Result<Sample>,
) -> Result<Row> {
    let cache_use = CacheUse::default();
    let sides = [
        Side::new("atomic", async |_| turn(Kind::Atomic, &cache_use).await),
        Side::new("plain", async |_| turn(Kind::Plain, &CacheUse::default()).await),
    ];
    let sides = take_turns(plan.rounds, time, sides).await.context(name.to_owned())?;
    Ok(cache_use.note_in(Row::new(name, text, sides).rate_ratio(1.0)))
}
