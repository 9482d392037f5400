//! Processes that die, freeze, or start all at once.

use std::{thread, time::Duration};

use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::{Backend, Database, Nats, Postgres, Signal, block_on, eventually, on_both};

use crate::{
    bank::{Bank, HASTY},
    history::{Door, Event, INSTALLS, TENANTS},
    plan::{self, rounds},
    teller::http_client,
};

on_both!(killed_runners_lose_nothing, a_nats_restart_loses_nothing, eight_runners_migrate_at_once);

async fn killed_runners_lose_nothing(backend: Backend) {
    kill_runners(&mut Bank::open(Database::new(backend), &[]).await, rounds(6, 200)).await;
}

pub async fn kill_runners(bank: &mut Bank, kills: usize) {
    let mut random = plan::random(0);
    for round in 0..kills {
        bank.kill(round, &mut random).await;
        bank.works().await;
    }
    assert!(bank.close(kills).await.tally.in_doubt > 0, "no kill met a write");
}

#[test]
fn an_immediate_postgres_restart_loses_nothing() {
    let mut postgres = Postgres::start();
    block_on(async {
        let mut bank = Bank::open(postgres.database(), HASTY).await;
        let crashes = rounds(2, 20);
        for _ in 0..crashes {
            postgres.crash();
            bank.readiness_becomes(503, "database", "unavailable").await;
            bank.sees_on_each_runner("a refusal", Event::is_refused_write).await;
            postgres.restart();
            assert!(postgres.process().stderr().contains("automatic recovery in progress"));
            bank.works().await;
        }
        bank.close(crashes).await;
    });
}

/// On Postgres alone: a process that is frozen in a SQLite write keeps the file's lock.
#[test]
fn a_frozen_runner_does_not_stop_the_other() {
    block_on(async {
        let mut bank = Bank::open(Database::new(Backend::Postgres), HASTY).await;
        let freezes = rounds(2, 12);
        for round in 0..freezes {
            let (frozen, other) = (round % 2, Door::Runner(1 - round % 2));
            bank.runners[frozen].signal(Signal::STOP);
            for tenant in TENANTS {
                let is_theirs = |event: &Event| event.door == other && event.tenant() == tenant;
                bank.sees("writes", 10, |event| is_theirs(event) && event.is_acknowledged()).await;
            }
            bank.runners[frozen].signal(Signal::CONT);
            bank.works().await;
        }
        bank.close(freezes).await;
    });
}

async fn a_nats_restart_loses_nothing(backend: Backend) {
    let mut nats = Nats::start();
    let url = nats.url();
    let bridge = ["--nats", &url, "--nats-tenant", INSTALLS[0].0, "--nats-lease", "3"];
    let mut bank = Bank::open(Database::new(backend), &bridge).await;
    let plugin = async_nats::ConnectOptions::new()
        .request_timeout(Some(Duration::from_secs(1)))
        .reconnect_delay_callback(|_| Duration::from_millis(50));
    let plugin = plugin.connect(&url).await.unwrap();
    for install in [0, 1] {
        bank.load.add_plugin(plugin.clone(), install);
    }
    let is_set = |event: &Event| event.door == Door::Nats && event.is_acknowledged();
    let restarts = rounds(1, 8);
    bank.sees("sets", 10, is_set).await;
    for _ in 0..restarts {
        nats.stop();
        bank.readiness_becomes(503, "nats", "disconnected").await;
        bank.sees_on_each_runner("a guest's write", Event::is_acknowledged).await;
        nats.restart();
        bank.sees("sets", 10, is_set).await;
        bank.works().await;
    }
    bank.close(restarts).await;
}

async fn eight_runners_migrate_at_once(backend: Backend) {
    let starts = rounds(1, 10);
    for _ in 0..starts {
        let cli = Cli::on(backend);
        let runners = thread::scope(|scope| {
            [(); 8].map(|()| scope.spawn(|| Serve::start(&cli, &[]))).map(|one| one.join().unwrap())
        });
        for runner in &runners {
            let probe = async || http_client().get(runner.url("/readyz")).send().await.unwrap();
            eventually("readiness", async || probe().await.status() == 200).await;
        }
        let migrated = cli.json(&["migrate"]);
        assert_eq!(migrated["from"], migrated["to"]);
        assert_eq!(cli.database().number("SELECT count(*) FROM migrations").await, migrated["to"]);
        cli.ok(&["--no-migrate", "tenant", "create", "north"]);
    }
    println!("figures: {}: {starts} starts", thread::current().name().unwrap_or_default());
}
