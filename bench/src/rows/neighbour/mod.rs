//! A quiet tenant's p99 beside a noisy one, against its p99 alone.
//!
//! The quiet tenant makes a call of one get, or of one put, and then rests for a millisecond. A
//! thread outside the async runtime hands each call in and times it whole, on a fresh instance,
//! so that a wait for a busy thread counts, as it would for a request from the network.
//!
//! The noisy tenant shares the runtime and the store. It has 64 callers, which each do 50 puts a
//! call, or each spin for 100 ms a call.

mod host_work;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use cubbyhole_runtime::CallOptions;
use cubbyhole_testkit::Backend;
use tokio::{runtime::Handle, task::spawn_blocking};

use super::Bench;
use crate::{
    fleet::{CALLERS, Fleet, OPERATIONS_A_CALL},
    measure::{Latencies, Sample, Side, Timed, drive, take_turns},
    report::Row,
};

const REST: Duration = Duration::from_millis(1);
/// The noise starts this much before the quiet tenant, and ends this much after it.
const MARGIN: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
enum Noise {
    Flood,
    Spin,
}

pub async fn run(bench: &mut Bench, backend: Backend, stem: &str) -> Result<()> {
    let fleet = Fleet::new(bench.database(backend), 2, bench.plan.base_keys).await?;
    for (operation, function) in [("get", "gets"), ("put", "puts")] {
        let stem = format!("{stem}/{operation}");
        if !bench.plan.wants(&stem) {
            continue;
        }
        let sides = [
            Side::new("alone", async |time| quiet(&fleet, function, time).await),
            Side::new("beside a flood", async |time| {
                beside(Noise::Flood, &fleet, function, time).await
            }),
            Side::new("beside a spin", async |time| {
                beside(Noise::Spin, &fleet, function, time).await
            }),
        ];
        let [alone, flood, spin] =
            take_turns(bench.plan.rounds, bench.plan.half_turn(), sides).await?;
        for (noise, series) in [("flood", flood), ("spin", spin)] {
            let work = format!("A quiet tenant's {operation} on {backend}, beside a {noise}");
            let row = Row::new(format!("{stem}/{noise}"), work, [series, alone.clone()]);
            bench.add(row.p99_ratio(3.0));
        }
    }
    host_work::run(bench, &fleet, &format!("{stem}/get")).await?;
    fleet.store.close().await;
    Ok(())
}

async fn quiet(fleet: &Arc<Fleet>, function: &'static str, time: Duration) -> Result<Sample> {
    quiet_while(fleet, function, move |elapsed| elapsed < time).await
}

async fn quiet_while(
    fleet: &Arc<Fleet>,
    function: &'static str,
    goes_on: impl Fn(Duration) -> bool + Send + 'static,
) -> Result<Sample> {
    let (fleet, tasks) = (fleet.clone(), Handle::current());
    spawn_blocking(move || {
        let (mut latencies, mut calls, started) = (Latencies::new(), 0.0, Instant::now());
        while goes_on(started.elapsed()) {
            std::thread::sleep(REST);
            let (fleet, handed_in) = (fleet.clone(), Instant::now());
            let call = tasks.spawn(async move {
                fleet.call(&fleet.scopes[0], function, 1).await.map(|_| handed_in.elapsed())
            });
            latencies.record(tasks.block_on(call)??);
            calls += 1.0;
        }
        latencies.sample(calls / started.elapsed().as_secs_f64())
    })
    .await?
}

async fn beside(
    noise: Noise,
    fleet: &Arc<Fleet>,
    function: &'static str,
    time: Duration,
) -> Result<Sample> {
    let shared = fleet.clone();
    let noisy = drive(CALLERS, time + 2 * MARGIN, move |_| {
        let fleet = shared.clone();
        async move {
            let scope = &fleet.scopes[1];
            match noise {
                Noise::Flood => fleet.call(scope, "puts", OPERATIONS_A_CALL).await,
                Noise::Spin => {
                    fleet.runtime.call(scope, "spin", &[], CallOptions::default()).await?;
                    Ok(Timed::Whole)
                }
            }
        }
    });
    let quiet = async {
        tokio::time::sleep(MARGIN).await;
        quiet(fleet, function, time).await
    };
    Ok(tokio::try_join!(noisy, quiet)?.1)
}
