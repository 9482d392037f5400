//! Calls whose rows are cached, beside the same functions on one Durable Object.

use anyhow::{Context, Result};

use super::{
    counters::{Counters, KEYS},
    stage::Stage,
    work::{HOT_KEY, Kind, READ_1, READ_64, UPDATE_1, UPDATE_64, Work},
};
use crate::{
    measure::{Series, Side, take_turns_among},
    peers::servers::Server,
    report::{Row, Target},
    rows::Bench,
};

/// Each work, with the least ratio to workerd and the longest p99 in milliseconds.
const TARGETS: [(Work, f64, Option<f64>); 5] = [
    (UPDATE_64, 2.0, None),
    (UPDATE_1, 0.6, None),
    (HOT_KEY, 3.0, Some(50.0)),
    (READ_64, 3.0, None),
    (READ_1, 1.0, None),
];

pub async fn run(bench: &mut Bench, stages: &[Stage]) -> Result<()> {
    let plan = bench.plan.clone();
    let name = |stage: &Stage, work: Work| format!("{}/{}", stage.stem, work.name);
    let wanted = |work| stages.iter().filter(|it| plan.wants(&name(it, work))).collect::<Vec<_>>();
    if TARGETS.iter().all(|(work, ..)| wanted(*work).is_empty()) {
        return Ok(());
    }
    let workerd = Server::workerd()?;
    bench.report.add_peer(&workerd.version);
    let theirs = Counters::create(&workerd.site, String::new(), KEYS, 0).await?;

    for (work, least, longest_p99) in TARGETS {
        let stages = wanted(work);
        if stages.is_empty() {
            continue;
        }
        let mut servers: Vec<_> =
            stages.iter().map(|it| (&*it.stem, &it.counters, &it.runner.public)).collect();
        // Between the two databases, its turns are next to those of both.
        servers.insert(1, ("workerd", &theirs, &workerd.site));
        let mut sides = Vec::new();
        for &(name, counters, site) in &servers {
            counters.read_all(site).await?;
            sides.push(Side::new(name, async move |time| {
                Ok(counters.turn(&[site], work, Kind::Atomic, time)?.sample)
            }));
        }
        let series = take_turns_among(plan.rounds, plan.turn(), &sides).await;
        let mut series = series.context(work.name)?;
        for (name, counters, site) in &servers {
            counters.check_sum(site).await.with_context(|| format!("{}: {name}", work.name))?;
        }

        let peer = series.remove(1);
        for (stage, ours) in stages.into_iter().zip(series) {
            let ours = Series::new("Cubbyhole", ours.rounds);
            let (text, p99) =
                (format!("{work}, on {}", stage.database.backend()), ours.median.p99_ms);
            let mut row = Row::new(name(stage, work), text, [ours, peer.clone()]).rate_ratio(least);
            if let Some(most) = longest_p99 {
                row = row.figure("p99", p99, "ms", Target::AtMost(most));
            }
            bench.add(row);
        }
    }
    Ok(())
}
