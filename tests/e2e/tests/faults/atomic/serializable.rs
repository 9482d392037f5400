//! Atomic calls stay strictly serializable on every database, whatever breaks.

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, Database, PgBouncer, Postgres, block_on, on_both};

use super::{
    history::{Event, Outcome},
    office::Office,
    workload::MIXED,
};
use crate::{bank::PATIENT, plan::rounds, proxy::Proxy};

on_both!(with_no_fault_every_call_is_answered, as_runners_are_killed);

fn is_lost_write(event: &Event) -> bool {
    event.is_atomic() && event.is_write() && event.outcome == Outcome::Unknown
}

async fn with_no_fault_every_call_is_answered(backend: Backend) {
    let office = Office::open(&MIXED, Database::new(backend), PATIENT).await;
    for _ in 0..rounds(1, 10) {
        office.sees("writes", 300, Event::is_acknowledged).await;
    }
    let tally = office.close(0).await;
    assert_eq!((tally.refused, tally.in_doubt), (0, 0));
}

async fn as_runners_are_killed(backend: Backend) {
    let mut office = Office::open(&MIXED, Database::new(backend), &[]).await;
    let kills = office.kill_runners(rounds(5, 100), is_lost_write).await;
    office.close(kills).await;
}

#[test]
fn as_connections_are_cut() {
    block_on(async {
        let database = Database::new(Backend::Postgres);
        let proxy = Proxy::to(&database).await;
        let office = Office::open_with(&MIXED, database, proxy.clis(), &[]).await;
        let mut cuts = 0;
        for _ in 0..rounds(2, 40) {
            cuts += proxy.cut_each_way().await + 1;
            office.works().await;
            proxy.sever();
            office.works().await;
        }
        assert!(office.has_seen(is_lost_write), "no cut met an atomic call");
        office.close(cuts).await;
    });
}

#[test]
fn behind_pgbouncer_as_it_and_postgres_and_runners_are_killed() {
    let mut postgres = Postgres::start();
    let mut pooler = PgBouncer::start(&postgres, "postgres", "x", &[]);
    block_on(async {
        let database = postgres.database();
        let name = database.name().unwrap();
        let cli = Cli::at(&format!("postgres://postgres:x@127.0.0.1:{}/{name}", pooler.port()));
        let mut office = Office::open_with(&MIXED, database, [cli.clone(), cli], &[]).await;
        let restarts = rounds(1, 10);
        for _ in 0..restarts {
            pooler.restart();
            office.works().await;
            postgres.crash();
            postgres.restart();
            office.works().await;
        }
        let kills = office.kill_runners(rounds(2, 30), is_lost_write).await;
        office.close(2 * restarts + kills).await;
    });
}

#[test]
#[ignore = "needs a Citus cluster"]
fn on_citus_as_connections_are_cut_and_runners_are_killed() {
    let database = Database::citus();
    assert_eq!(Cli::at(database.url()).json(&["migrate", "--citus"])["distributed"], true);
    block_on(async {
        let proxy = Proxy::to(&database).await;
        let mut office = Office::open_with(&MIXED, database, proxy.clis(), &[]).await;
        let cuts = rounds(3, 25);
        for _ in 0..cuts {
            proxy.sever();
            office.works().await;
        }
        let kills = office.kill_runners(rounds(3, 25), is_lost_write).await;
        office.close(cuts + kills).await;
    });
}
