//! Whatever breaks, a job of an atomic function takes effect exactly once, and any other at least once.

use std::time::Duration;

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, Database, PgBouncer, Postgres, block_on, on_both};

use super::backlog::{Backlog, Function};
use crate::{plan::rounds, proxy::Proxy};

on_both!(exactly_once_as_runners_are_killed, at_least_once_as_runners_are_killed);

/// How many jobs a test has, unless it says otherwise.
fn jobs() -> usize {
    rounds(400, 2000)
}

async fn kill_throughout(function: Function, database: Database) {
    let cli = Cli::at(database.url());
    let jobs = if function == Function::Atomic { rounds(jobs(), 10_000) } else { jobs() };
    let mut backlog = Backlog::start(function, jobs, database, [cli.clone(), cli]).await;
    while backlog.goes_on().await {
        backlog.kill().await;
    }
    assert!(backlog.close(0).await.stranded > 0, "no kill met a running job");
}

async fn exactly_once_as_runners_are_killed(backend: Backend) {
    kill_throughout(Function::Atomic, Database::new(backend)).await;
}

async fn at_least_once_as_runners_are_killed(backend: Backend) {
    kill_throughout(Function::Plain, Database::new(backend)).await;
}

#[test]
#[ignore = "needs a Citus cluster"]
fn exactly_once_on_citus_as_runners_are_killed() {
    let database = Database::citus();
    assert_eq!(Cli::at(database.url()).json(&["migrate", "--citus"])["distributed"], true);
    block_on(kill_throughout(Function::Atomic, database));
}

#[test]
fn exactly_once_as_connections_are_cut() {
    block_on(async {
        let database = Database::new(Backend::Postgres);
        let proxy = Proxy::to(&database).await;
        let mut backlog = Backlog::start(Function::Atomic, jobs(), database, proxy.clis()).await;
        let mut cuts = 0;
        while backlog.goes_on().await {
            proxy.sever();
            cuts += 1 + tokio::select! {
                cuts = proxy.cut_each_way() => cuts,
                _ = backlog.falls_to(0) => 0,
            };
        }
        backlog.close(cuts).await;
    });
}

#[test]
fn exactly_once_as_postgres_crashes_and_comes_back() {
    let mut postgres = Postgres::start();
    block_on(async {
        let database = postgres.database();
        let cli = Cli::at(database.url());
        let mut backlog =
            Backlog::start(Function::Atomic, jobs(), database, [cli.clone(), cli]).await;
        let mut crashes = 0;
        while backlog.goes_on().await {
            postgres.crash();
            // Every other outage is longer than a lease.
            tokio::time::sleep(Duration::from_millis(if crashes % 2 == 0 { 3000 } else { 0 }))
                .await;
            postgres.restart();
            crashes += 1;
        }
        backlog.close(crashes).await;
    });
}

#[test]
fn exactly_once_behind_pgbouncer_as_it_and_runners_are_killed() {
    let postgres = Postgres::start_with(&["fsync=off"]);
    let mut pooler = PgBouncer::start(&postgres, "postgres", "x", &[]);
    block_on(async {
        let database = postgres.database();
        let name = database.name().unwrap();
        let cli = Cli::at(&format!("postgres://postgres:x@127.0.0.1:{}/{name}", pooler.port()));
        let clis = [cli.clone(), cli];
        let mut backlog = Backlog::start(Function::Atomic, jobs(), database, clis).await;
        let mut restarts = 0;
        while backlog.goes_on().await {
            backlog.kill().await;
            if backlog.goes_on().await {
                pooler.restart();
                restarts += 1;
            }
        }
        backlog.close(restarts).await;
    });
}
