//! The checker passes a healthy system, and fails one that was tampered with.

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, Database, block_on, eventually, on_both};

use crate::{
    bank::{Bank, HASTY, PATIENT},
    check::{Broken, judge},
    crashes,
    history::{Event, INSTALLS, Told},
    load::Pause,
    lock::while_locked,
    plan::rounds,
    protocol::{ACCOUNTS, NOTES, Reply, Request},
};

on_both!(with_no_fault_every_operation_is_answered, planted_faults_are_caught);

async fn with_no_fault_every_operation_is_answered(backend: Backend) {
    runs_clean(&mut Bank::open(Database::new(backend), PATIENT).await).await;
}

pub async fn runs_clean(bank: &mut Bank) {
    for _ in 0..rounds(2, 20) {
        bank.sees("writes", 100, Event::is_acknowledged).await;
    }
    bank.sees("a lost race", 1, |event| matches!(event.told, Told::Reply(Reply::Conflict(_))))
        .await;
    let tally = bank.close(0).await.tally;
    assert_eq!((tally.refused, tally.in_doubt), (0, 0));
}

#[test]
#[ignore = "needs a Citus cluster"]
fn a_citus_cluster_keeps_every_promise_as_runners_are_killed() {
    let database = Database::citus();
    assert_eq!(Cli::at(database.url()).json(&["migrate", "--citus"])["distributed"], true);
    block_on(async {
        let mut bank = Bank::open(database, &[]).await;
        bank.sees("writes", rounds(200, 2000), Event::is_acknowledged).await;
        crashes::kill_runners(&mut bank, rounds(3, 50)).await;
    });
}

async fn planted_faults_are_caught(backend: Backend) {
    use Broken::{Answer, Atomicity, Durability, Linearizability, Refusal, Sum, Usage};

    let bank = Bank::open(Database::new(backend), HASTY).await;
    bank.sees("writes", 100, Event::is_acknowledged).await;
    let pause = bank.load.pause().await;
    let doomed = acknowledged_note(&bank, 0).await;
    acknowledged_note(&bank, 2000).await;
    while_locked(&bank.database, async || {
        assert_eq!(bank.load.write_note(&bank.tellers[0], 0).await, Told::Unavailable);
    })
    .await;
    let refused = bank.load.events().last().unwrap().clone();
    let sql = async |sql: &str| bank.database.execute(sql).await;

    // Behind the store's back, and undone again.
    sql("UPDATE records SET revision = revision + 1 WHERE space = 'contended'").await;
    sql("UPDATE tenant_usage SET used_bytes = used_bytes + 1").await;
    finds(&bank, &pause, &[Linearizability, Usage]).await;
    sql("UPDATE records SET revision = revision - 1 WHERE space = 'contended'").await;
    sql("UPDATE tenant_usage SET used_bytes = used_bytes - 1").await;

    // Through the store, so that the usage stays right.
    let install = format!("{}/{}", INSTALLS[0].0, INSTALLS[0].1);
    let Request::Note { key, number, .. } = refused.request else { unreachable!() };
    bank.cli.ok(&["kv", "put", &install, NOTES, &key, &number.to_string()]);
    bank.cli.ok(&["kv", "delete", &install, NOTES, &doomed]);
    finds(&bank, &pause, &[Durability, Refusal]).await;

    // Half of a transfer, which clients go on to read.
    bank.cli.ok(&["kv", "put", &install, ACCOUNTS, "a", "1000000000"]);
    drop(pause);
    let is_audit = |event: &Event| matches!(event.request, Request::Balances) && event.install == 0;
    bank.sees("an audit", 1, |event| is_audit(event) && event.is_answered_read()).await;
    let pause = bank.load.pause().await;
    finds(&bank, &pause, &[Sum, Atomicity, Durability, Refusal]).await;

    sql("UPDATE records SET value = substr(value, 1, 1500) WHERE length(value) > 1500").await;
    assert!(judge(&bank, &pause).await.broken().contains(&Answer));
}

/// Writes a note to the first install, and gives its key.
async fn acknowledged_note(bank: &Bank, filler: usize) -> String {
    let mut key = String::new();
    eventually("a note", async || {
        if let Told::Reply(Reply::Written(record)) =
            bank.load.write_note(&bank.tellers[0], filler).await
        {
            key = record.key;
        }
        !key.is_empty()
    })
    .await;
    key
}

async fn finds(bank: &Bank, pause: &Pause, expected: &[Broken]) {
    let verdict = judge(bank, pause).await;
    assert_eq!(Vec::from_iter(verdict.broken()), expected, "{:?}", verdict.violations.first());
}
