//! The cost of a call that does nothing, beside a [bare loop](crate::peers::bare).
//!
//! One caller calls the same component on every side. Cubbyhole's calls go through
//! `Runtime::call`, with its limits and its check of the install. The bare loop always makes a
//! fresh instance.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use cubbyhole_runtime::CallOptions;
use cubbyhole_store::Scope;
use cubbyhole_testkit::{Backend, guest};

use super::Bench;
use crate::{
    fleet::Fleet,
    measure::{Sample, Side, Timed, drive, take_turns},
    peers::bare::BareLoop,
    report::Row,
};

pub async fn run(bench: &mut Bench) -> Result<()> {
    let fleet = Fleet::new(bench.database(Backend::Sqlite), 1, 0).await?;
    fleet.add_extension("warm", "bench", true).await?;
    let warm = fleet.install("warm", "warm").await?;
    let bare = BareLoop::new(&guest("bench"))?;
    let sides = [
        Side::new("Cubbyhole", async |time| turn(&fleet, &fleet.scopes[0], time).await),
        Side::new("Cubbyhole", async |time| turn(&fleet, &warm, time).await),
        Side::new("bare wasmtime", async |time| bare.turn(time)),
    ];
    let [fresh, warm, bare] = take_turns(bench.plan.rounds, bench.plan.turn(), sides).await?;
    let work = |kind| format!("An empty call on a {kind} instance");
    bench.add(Row::new("calls/fresh", work("fresh"), [fresh, bare.clone()]).rate_ratio(0.8));
    bench.add(Row::new("calls/warm", work("warm"), [warm, bare]).rate_ratio(5.0));
    fleet.store.close().await;
    Ok(())
}

async fn turn(fleet: &Fleet, scope: &Scope, time: Duration) -> Result<Sample> {
    let shared = Arc::new((fleet.runtime.clone(), scope.clone()));
    drive(1, time, move |_| {
        let shared = shared.clone();
        async move {
            let (runtime, scope) = &*shared;
            let answer = runtime.call(scope, "empty", &[], CallOptions::default()).await?;
            ensure!(answer.is_empty(), "`empty` gave {answer:?}");
            Ok(Timed::Whole)
        }
    })
    .await
}
