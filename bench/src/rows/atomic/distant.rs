//! One caller whose rows are cached, with Postgres 1.2 ms away.

use std::{cell::RefCell, time::Duration};

use anyhow::{Context, Result};
use cubbyhole_testkit::Backend;

use super::{
    stage::Stage,
    work::{Kind, READ_1, UPDATE_1, Work},
};
use crate::{
    measure::{Side, median, take_turns},
    network::Network,
    report::{Row, Target},
    rows::Bench,
    serve::Serve,
};

const ROUND_TRIP_MS: f64 = 1.2;
/// Each work, with the most round trips that a call should take.
const TARGETS: [(Work, f64); 2] = [(READ_1, 2.0), (UPDATE_1, 3.0)];

pub async fn run(bench: &mut Bench, stage: &Stage) -> Result<()> {
    let stem = format!("{}/{ROUND_TRIP_MS}ms", stage.stem);
    if stage.database.backend() != Backend::Postgres || !bench.plan.wants(&stem) {
        return Ok(());
    }
    let network = Network::with_round_trip(Duration::from_secs_f64(ROUND_TRIP_MS / 1000.0))?;
    let (relay, url) = network.counted_path_to(&stage.database);
    let runner = Serve::start_on(&url, &stage.runner.public.token, &[])?;
    for (work, most) in TARGETS {
        let name = format!("{stem}/{}", work.name);
        if !bench.plan.wants(&name) {
            continue;
        }
        stage.counters.read_all(&runner.public).await?;
        let counts = RefCell::new(Vec::new());
        let side = Side::new("Cubbyhole", async |time| {
            let before = relay.round_trips();
            let outcome = stage.counters.turn(&[&runner.public], work, Kind::Atomic, time)?;
            counts
                .borrow_mut()
                .push((relay.round_trips() - before) as f64 / outcome.answers as f64);
            Ok(outcome.sample)
        });
        let sides = take_turns(bench.plan.rounds, bench.plan.half_turn(), [side]).await;
        let sides = sides.context(name.clone())?;
        stage.counters.check_sum(&stage.runner.public).await.context(name.clone())?;

        // The first turn was the warm-up.
        let (time, counted) = (sides[0].median.p50_ms, median(counts.take().split_off(1)));
        let row = Row::new(name, format!("{work}, {network}"), sides)
            .figure("p50", time, "ms", None)
            .figure("as long as", time / ROUND_TRIP_MS, "round trips", Target::AtMost(most))
            .figure("counted", counted, "round trips", Target::AtMost(most));
        bench.add(network.note_in(row));
    }
    runner.stop()
}
