//! What a `cubbyhole serve` process takes: time to start, memory and disk.
//!
//! Start-up runs from the start of the process until it listens, on a database that exists.
//! Memory is that process's resident set, so the Postgres server's is not in it. It is read when
//! the process is idle; after a guest has written `--base-keys` records through it and read as
//! many, which includes compiling the guest; and after one call to each of `--installs` installs
//! of that guest, when its metrics must count one compilation.
//!
//! Disk is the growth of the SQLite database, or of Postgres's table of records with its indexes,
//! for a key of 12 bytes and a value of 256. Write-ahead logs are not in it.

use std::time::Duration;

use anyhow::{Context, Result};
use cubbyhole_store::Scope;
use cubbyhole_testkit::{Backend, Database};
use futures::{StreamExt, TryStreamExt, stream};

use super::Bench;
use crate::{
    fleet::Fleet,
    measure::median,
    records::Order,
    report::{Row, Target, grouped},
    serve::Serve,
};

const COMPILATIONS: &str = "cubbyhole_compile_seconds_count ";
const CALLS_AT_ONCE: usize = 16;
const RECORDS_A_CALL: u32 = 100;

pub async fn run(bench: &mut Bench, backend: Backend, stem: &str) -> Result<()> {
    let plan = bench.plan.clone();
    let fleet = Fleet::new(bench.database(backend), plan.installs, 0).await?;
    let row =
        |name, work: &str| Row::new(format!("{stem}/{name}"), format!("{work}, on {backend}"), []);

    let mut starts = Vec::new();
    for _ in 0..plan.rounds {
        let serve = Serve::start(&fleet, &[]).await?;
        starts.push(serve.start_up.as_secs_f64() * 1000.0);
        serve.stop()?;
    }
    bench.add(row("start-up", "Starting `serve`").figure("time", median(starts), "ms", None));

    let serve = Serve::start(&fleet, &[]).await?;
    tokio::time::sleep(Duration::from_millis(500)).await;
    let idle = serve.resident_megabytes()?;
    bench.add(row("memory-idle", "Memory when idle").figure("resident", idle, "MB", None));

    let (scope, keys, empty) =
        (&fleet.scopes[0], plan.base_keys, disk_bytes(&fleet.database).await);
    let firsts = (0..keys).step_by(RECORDS_A_CALL as usize);
    let order = |first: u32| Order { seed: first, keys, count: RECORDS_A_CALL.min(keys - first) };
    call_all(&serve, "fill", firsts.clone().map(|first| (scope, order(first).encode()))).await?;
    call_all(&serve, "gets", firsts.map(|first| (scope, order(first).encode()))).await?;
    let filled = serve.resident_megabytes()?;
    bench.add(
        row("memory-keys", &format!("Memory with {} keys", grouped(keys.into())))
            .figure("resident", filled, "MB", None)
            .figure("over idle", filled - idle, "MB", Target::AtMost(50.0)),
    );
    let per_record = (disk_bytes(&fleet.database).await - empty) as f64 / f64::from(keys);
    bench.add(row("disk", "Disk").figure("a record", per_record, "bytes", None));

    call_all(&serve, "empty", fleet.scopes.iter().map(|scope| (scope, Vec::new()))).await?;
    let installed = serve.resident_megabytes()?;
    bench.add(
        row("memory-installs", &format!("Memory with {} installs", grouped(plan.installs.into())))
            .figure("resident", installed, "MB", None)
            .figure("over one install", installed - filled, "MB", None)
            .figure("compilations", compilations(&serve).await?, "", Target::AtMost(1.0)),
    );
    fleet.store.close().await;
    serve.stop()
}

async fn call_all(
    serve: &Serve,
    function: &str,
    calls: impl Iterator<Item = (&Scope, Vec<u8>)>,
) -> Result<()> {
    let call = async |(scope, input): (&Scope, Vec<u8>)| {
        let path = format!("/v1/installs/{}/call/{function}", scope.install_id());
        serve.public.post(&path, input).await.map(drop)
    };
    stream::iter(calls).map(call).buffer_unordered(CALLS_AT_ONCE).try_collect().await
}

async fn disk_bytes(database: &Database) -> i64 {
    let query = match database.backend() {
        Backend::Sqlite => "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size",
        Backend::Postgres => "SELECT pg_total_relation_size('records')",
    };
    database.number(query).await
}

async fn compilations(serve: &Serve) -> Result<f64> {
    let metrics = serve.admin.get("/metrics").await?;
    let mut lines = str::from_utf8(&metrics)?.lines();
    let count = lines.find_map(|line| line.strip_prefix(COMPILATIONS));
    Ok(count.with_context(|| format!("the metrics have no {COMPILATIONS}"))?.parse()?)
}
