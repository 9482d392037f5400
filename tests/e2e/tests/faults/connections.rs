//! Connections that break, and databases that do not answer.

use std::time::Instant;

use cubbyhole_testkit::{Backend, Database, block_on, eventually, on_both};

use crate::{
    bank::{Bank, HASTY, PATIENT},
    history::{Event, Told},
    lock::while_locked,
    plan::rounds,
    protocol::NOTES,
    proxy::{Commit, Cut, Proxy},
};

on_both!(writes_behind_a_strangers_lock_are_refused_and_reads_go_on);

async fn behind_a_proxy(args: &[&str]) -> (Bank, Proxy) {
    let database = Database::new(Backend::Postgres);
    let proxy = Proxy::to(&database).await;
    (Bank::open_with(database, proxy.clis(), args).await, proxy)
}

#[test]
fn commits_that_are_cut_off_are_never_misreported() {
    block_on(async {
        let (mut bank, proxy) = behind_a_proxy(PATIENT).await;
        let mut cuts = 0;
        for _ in 0..rounds(3, 50) {
            cuts += proxy.cut_each_way().await;
            bank.works().await;
        }

        // One write alone shows that the same answer covers both outcomes.
        let pause = bank.load.pause().await;
        let count = format!("SELECT count(*) FROM records WHERE space = '{NOTES}'");
        for (cut, added) in [(Cut::Before, 0), (Cut::After, 1)] {
            let expired = "SELECT count(*) FROM records WHERE space = 'fleeting'";
            // A sweep's commit must not be the one that is cut.
            eventually("the sweeper", async || bank.database.number(expired).await == 0).await;
            let before = bank.database.number(&count).await;
            let write = bank.load.write_note(&bank.tellers[0], 0);
            let ((), told) = futures::join!(proxy.cut(Commit::Statement, cut), write);
            assert_eq!(told, Told::OutcomeUnknown);
            assert_eq!(bank.database.number(&count).await, before + added);
            cuts += 1;
        }
        drop(pause);
        let tally = bank.close(cuts).await.tally;
        assert!(tally.in_doubt >= cuts && tally.doubts_applied > 0 && tally.doubts_dropped > 0);
    });
}

#[test]
fn a_connection_that_goes_silent_in_a_transaction_frees_its_tenant() {
    block_on(async {
        let (mut bank, proxy) = behind_a_proxy(HASTY).await;
        let cuts = rounds(1, 8);
        for _ in 0..cuts {
            proxy.cut(Commit::Transaction, Cut::Silently).await;
            bank.works().await;
        }
        assert!(bank.close(cuts).await.tally.in_doubt >= cuts);
    });
}

#[test]
fn a_database_that_hangs_gets_answers_and_a_recovery() {
    block_on(async {
        let (mut bank, proxy) = behind_a_proxy(HASTY).await;
        let hangs = rounds(1, 5);
        for _ in 0..hangs {
            proxy.freeze(true);
            let since = Instant::now();
            tokio::join!(
                bank.readiness_becomes(503, "database", "unavailable"),
                bank.sees_on_each_runner("a refusal", Event::is_refused_write),
                async { drop(bank.load.pause().await) },
            );
            bank.assert_no_success_since(since);
            proxy.freeze(false);
            bank.works().await;
        }
        bank.close(hangs).await;
    });
}

#[test]
fn a_runner_stops_when_asked_though_its_database_hangs() {
    block_on(async {
        let (mut bank, proxy) = behind_a_proxy(HASTY).await;
        proxy.freeze(true);
        assert!(bank.runners[0].terminate().success());
        proxy.freeze(false);
        bank.runners[0].restart();
        bank.close(1).await;
    });
}

async fn writes_behind_a_strangers_lock_are_refused_and_reads_go_on(backend: Backend) {
    let mut bank = Bank::open(Database::new(backend), HASTY).await;
    let locks = rounds(1, 3);
    for _ in 0..locks {
        while_locked(&bank.database, async || {
            let since = Instant::now();
            tokio::join!(
                bank.sees_on_each_runner("a refusal", Event::is_refused_write),
                bank.sees("a read", 1, Event::is_answered_read),
            );
            bank.assert_no_success_since(since);
        })
        .await;
        bank.works().await;
    }
    bank.close(locks).await;
}
