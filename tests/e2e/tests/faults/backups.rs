//! The backup commands of `docs/backups.md`, run under load.

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, Database, on_both};
use serde_json::Value;

use crate::{
    bank::Bank,
    history::{INSTALLS, Told},
    page::{examples, run},
    protocol::{ACCOUNTS, NOTES, Reply, Request},
};

on_both!(a_backup_taken_under_load_restores_one_moment);

async fn a_backup_taken_under_load_restores_one_moment(backend: Backend) {
    let mut bank = Bank::open(Database::new(backend), &[]).await;
    let is_transfer = |told: &Told| *told == Told::Reply(Reply::Transferred);
    bank.sees("transfers", 20, |event| is_transfer(&event.told)).await;
    let earlier = bank.load.events().clone();
    let restored = Cli::on(backend);
    copy(&bank.database, &restored);
    bank.close(0).await;

    for (install, id) in bank.install_ids.iter().enumerate() {
        let ask = |request: Request| {
            let input = serde_json::to_string(&request).unwrap();
            serde_json::from_str(&restored.ok(&["call", id, "run", "--input", &input])).unwrap()
        };
        let list = Request::List { namespace: ACCOUNTS.into(), cursor: None };
        let Reply::Records { records, .. } = ask(list) else { panic!("no accounts") };
        assert_eq!(records.iter().map(|record| record.number).sum::<i64>(), 0);

        let notes = restored.json(&["kv", "list", id, NOTES, "--all"]);
        let keys: Vec<&Value> =
            notes["items"].as_array().unwrap().iter().map(|item| &item["key"]).collect();
        for event in earlier.iter().filter(|event| event.install == install) {
            if let (Request::Transfer { receipt, .. }, true) =
                (&event.request, is_transfer(&event.told))
            {
                assert!(
                    keys.iter().any(|key| *key == receipt),
                    "{:?} lacks {receipt}",
                    INSTALLS[install]
                );
            }
        }
        let count = ask(Request::Increment { key: "new".into(), delta: 1 });
        assert!(matches!(count, Reply::Written(_)), "{count:?}");
    }
    let drift =
        "SELECT CAST((SELECT sum(used_keys) FROM tenant_usage) - count(*) AS bigint) FROM records";
    assert_eq!(restored.database().number(drift).await, 0);
}

fn copy(from: &Database, to: &Cli) {
    let [_, dump, copy, _, load, put_back, _] = examples("backups.md", "sh");
    let (back_up, restore) = if from.path().is_some() { (copy, put_back) } else { (dump, load) };
    let source = to.clone().env("CUBBYHOLE_DATABASE_URL", from.url());
    for outcome in [run(&source, &back_up), run(to, &restore)] {
        assert_eq!(outcome.code, Some(0), "{outcome:?}");
    }
}
