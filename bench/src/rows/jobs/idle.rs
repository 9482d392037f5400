//! What a runner costs while no job is due, with few installs and jobs and with very many.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cubbyhole_testkit::{Backend, Database, PATIENCE, Postgres};
use tokio::time::sleep;

use super::{
    probe::Probe,
    stage::{Due, Stage, now},
};
use crate::{
    fleet::settle,
    processes,
    report::{Row, Target, grouped},
    rows::Bench,
    serve::Serve,
};

const FEW: Size = Size { installs: 10, jobs_each: 10 };
const WEEK: Duration = Duration::from_secs(7 * 24 * 60 * 60);
/// Time for a runner to close its spare connections. On SQLite each takes a thread with it, and so
/// that thread's count.
const REST: Duration = Duration::from_secs(7);
/// A poll more or less in the time watched is no growth.
const MOST_GROWTH: f64 = 1.1;
/// The start of the name of each thread that has a connection to SQLite.
const SQLITE_THREADS: &str = "sqlx-sqlite";

#[derive(Clone, Copy)]
struct Size {
    installs: u32,
    jobs_each: u32,
}

impl Size {
    fn jobs(self) -> u64 {
        u64::from(self.installs) * u64::from(self.jobs_each)
    }
}

/// Shares of a core are in percent.
struct Cost {
    runner_share: f64,
    postgres_share: Option<f64>,
    statements_a_second: f64,
}

pub async fn run(bench: &mut Bench, backend: Backend, name: &str) -> Result<()> {
    let installs = 10 * bench.plan.installs;
    let many = Size { installs, jobs_each: bench.plan.keys / installs };
    let time = bench.plan.watch() * 2 / 3;
    let small = measure(backend, FEW, time).await?;
    let large = measure(backend, many, time).await?;

    let (installs, jobs) = (grouped(installs.into()), grouped(many.jobs()));
    let work = format!(
        "An idle runner with {installs} installs and {jobs} jobs due next week, on {backend}"
    );
    let mut row = Row::new(name, work, []).figure(
        "runner",
        large.runner_share,
        "% of a core",
        Target::AtMost(1.0),
    );
    if let Some(share) = large.postgres_share {
        row = row.figure("Postgres", share, "% of a core", None);
    }
    let counted = match backend {
        Backend::Sqlite => "wake-ups of SQLite's threads",
        Backend::Postgres => "statements",
    };
    let growth = large.statements_a_second / small.statements_a_second;
    let beside = format!("beside {} installs and {} jobs", FEW.installs, FEW.jobs());
    let row = row.figure(counted, large.statements_a_second, "/s", None);
    bench.add(row.figure(&beside, growth, "×", Target::AtMost(MOST_GROWTH)));
    Ok(())
}

async fn measure(backend: Backend, size: Size, time: Duration) -> Result<Cost> {
    let mut postgres = None;
    let database = match backend {
        Backend::Sqlite => Database::new(backend),
        Backend::Postgres => postgres.insert(CountingPostgres::start().await).server.database(),
    };
    let stage = Stage::new(database, size.installs).await?;
    stage
        .enqueue_additions(&stage.installs, size.jobs_each.into(), "never", Due::After(WEEK))
        .await?;
    settle(&stage.database).await;
    let left = stage.jobs_left().await?;
    ensure!(left == size.jobs(), "{left} jobs were stored, and not {}", size.jobs());

    let runner = stage.start_runner()?;
    let Stage { maker, installs, database } = stage;
    maker.stop()?;
    wait_until_nothing_is_due(&database).await?;
    // A runner that has stopped looking for jobs would cost nothing.
    let runs_a_job = async || {
        let mut probe = Probe::new(&runner.public, &runner.public).await?;
        probe.lateness(&installs[0], Duration::from_millis(100)).await
    };
    runs_a_job().await?;
    sleep(REST).await;
    let cost = watch(&runner, postgres.as_ref(), time).await?;
    runs_a_job().await?;
    runner.stop()?;
    Ok(cost)
}

/// A runner looks once at each new install, to find when its first job is due.
async fn wait_until_nothing_is_due(database: &Database) -> Result<()> {
    let started = Instant::now();
    loop {
        let sql = format!("SELECT count(*) FROM installs WHERE due_at <= {}", now().as_millis());
        let due = database.number(&sql).await;
        if due == 0 {
            return Ok(());
        }
        ensure!(started.elapsed() < PATIENCE, "{due} installs are still due");
        sleep(Duration::from_millis(250)).await;
    }
}

async fn watch(
    runner: &Serve,
    postgres: Option<&CountingPostgres>,
    time: Duration,
) -> Result<Cost> {
    let statements = async || match postgres {
        Some(postgres) => Ok(postgres.statements().await),
        None => processes::wake_ups(runner.pid(), SQLITE_THREADS),
    };
    let postgres_seconds = || postgres.map(|it| processes::cpu_seconds(it.pid)).transpose();
    let (statements_before, started) = (statements().await?, Instant::now());
    let (runner_before, postgres_before) =
        (processes::cpu_seconds(runner.pid())?, postgres_seconds()?);
    sleep(time).await;
    let (runner_after, postgres_after) =
        (processes::cpu_seconds(runner.pid())?, postgres_seconds()?);
    let statements = statements().await? - statements_before;
    ensure!(statements > 0.0, "no statement was counted, though a runner polls");

    let share = |(before, after): (f64, f64)| 100.0 * (after - before) / time.as_secs_f64();
    Ok(Cost {
        runner_share: share((runner_before, runner_after)),
        postgres_share: postgres_before.zip(postgres_after).map(share),
        statements_a_second: statements / started.elapsed().as_secs_f64(),
    })
}

/// A server for one runner alone, which counts its statements.
struct CountingPostgres {
    server: Postgres,
    pid: u32,
    /// The count is read in a database of its own, whose statements it leaves out.
    observer: Database,
}

impl CountingPostgres {
    async fn start() -> Self {
        let mut server = Postgres::start_with(&["shared_preload_libraries=pg_stat_statements"]);
        let observer = server.database();
        observer.execute("CREATE EXTENSION pg_stat_statements").await;
        Self { pid: server.process().pid(), server, observer }
    }

    async fn statements(&self) -> f64 {
        let sql = "SELECT sum(calls)::bigint FROM pg_stat_statements
                   JOIN pg_database d ON d.oid = dbid WHERE datname <> current_database()";
        self.observer.number(sql).await as f64
    }
}
