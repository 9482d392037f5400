//! A quiet tenant's get, beside work that another tenant gives the host.
//!
//! In one row, 64 callers each put values whose check runs until the limit of steps, which
//! no accepted schema can outlast. In the other, the 19 MB Python example is compiled with no
//! cache, and the quiet tenant is timed once, from the start of that to its end.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use cubbyhole_rules::{Capability, Error, Guard, Manifest, Put, Version};
use cubbyhole_store::Scope;
use cubbyhole_testkit::guest;
use serde_json::json;
use tokio::task::JoinSet;

use super::{MARGIN, quiet, quiet_while};
use crate::{
    fleet::{CALLERS, Fleet},
    measure::{Sample, Series, Side, take_turns},
    report::{Row, Target},
    rows::Bench,
};

const P99_MS: f64 = 25.0;

pub async fn run(bench: &mut Bench, fleet: &Arc<Fleet>, stem: &str) -> Result<()> {
    let backend = fleet.database.backend();
    let row = |noise: &str, series: Series| {
        let work = format!("A quiet tenant's get on {backend}, beside a {noise}");
        let p99 = series.median.p99_ms;
        let row = Row::new(format!("{stem}/{noise}"), work, [series]);
        row.figure("p99", p99, "ms", Target::AtMost(P99_MS))
    };
    if bench.plan.wants(&format!("{stem}/schema")) {
        let costly = Costly::install(fleet).await?;
        let side = Side::new("beside a schema", async |time| costly.beside(fleet, time).await);
        let [series] = take_turns(bench.plan.rounds, bench.plan.turn(), [side]).await?;
        bench.add(row("schema", series));
    }
    if bench.plan.wants(&format!("{stem}/compile")) {
        let (sample, took) = beside_a_compile(fleet).await?;
        let row = row("compile", Series::new("beside a compile", vec![sample]));
        bench.add(row.figure("compile", took.as_secs_f64(), "s", None));
    }
    Ok(())
}

#[derive(Clone)]
struct Costly {
    scope: Scope,
    put: Put,
}

impl Costly {
    async fn install(fleet: &Fleet) -> Result<Self> {
        let ranges = Vec::from_iter((0..1900).map(|n| json!({"minimum": n, "maximum": n})));
        let any_range = json!({"$ref": "#/$defs/range"});
        let schema =
            json!({"items": {"allOf": vec![any_range; 4]}, "$defs": {"range": {"oneOf": ranges}}});
        let manifest = json!({
            "name": "costly", "version": "1.0.0", "capabilities": ["storage"],
            "namespaces": {"lists": {"schema": schema}},
        });
        let manifest = Manifest::from_json(manifest.to_string().as_bytes())?;
        fleet.store.add_extension(&manifest, None).await?;
        let put = Put::new(json!(vec![1; 30_000]).to_string());
        let costly = Self { scope: fleet.install("costly", "costly").await?, put };
        ensure!(costly.write().await?, "the costly write was not checked");
        Ok(costly)
    }

    /// Says whether the write had its turn, and so met the limit.
    async fn write(&self) -> Result<bool> {
        match self.scope.put("lists", "k", self.put.clone(), Guard::None).await {
            Err(Error::Invalid(cause)) if cause.contains("steps") => Ok(true),
            Err(Error::Unavailable) => Ok(false),
            other => bail!("the costly write did not reach the limit of steps: {other:?}"),
        }
    }

    async fn beside(&self, fleet: &Arc<Fleet>, time: Duration) -> Result<Sample> {
        let mut callers = JoinSet::new();
        for costly in vec![self.clone(); CALLERS] {
            callers.spawn(async move {
                loop {
                    if let Err(error) = costly.write().await {
                        return error;
                    }
                }
            });
        }
        tokio::time::sleep(MARGIN).await;
        tokio::select! {
            sample = quiet(fleet, "gets", time) => sample,
            Some(error) = callers.join_next() => Err(error?),
        }
    }
}

async fn beside_a_compile(fleet: &Arc<Fleet>) -> Result<(Sample, Duration)> {
    // The store takes a component as it is, where the runtime would compile it first.
    let manifest = Manifest::new("large", Version::new(1, 0, 0), [Capability::Storage]);
    fleet.store.add_extension(&manifest, Some(&fs::read(guest("shortlinks-python"))?)).await?;
    let scope = fleet.install("large", "large").await?;

    let is_compiling = Arc::new(AtomicBool::new(true));
    let compile = tokio::spawn({
        let (runtime, is_compiling) = (fleet.runtime.clone(), is_compiling.clone());
        async move {
            let started = Instant::now();
            let prepared = runtime.prepare(&scope).await;
            is_compiling.store(false, Relaxed);
            prepared.map(|_| started.elapsed())
        }
    });
    let sample = quiet_while(fleet, "gets", move |_| is_compiling.load(Relaxed)).await;
    let took = compile.await??;
    Ok((sample?, took))
}
