//! A tenant's long work makes only that tenant wait.
//!
//! These tests have one thread, so work that stayed on it would end before anything else began.

use std::time::Duration;

use cubbyhole_rules::{Action, Error, Guard, Manifest, Put, Step};
use cubbyhole_store::{Scope, Store};
use cubbyhole_testkit::Backend;
use serde_json::{Map, Value, json};
use tokio::task::JoinHandle;

use crate::world::{KEY, World, assert_says, file, get, options, put};

async fn install_with(world: &World, tenant: &str, schema: Value) -> Scope {
    let manifest = json!({
        "name": tenant, "version": "1.0.0", "capabilities": ["storage"],
        "namespaces": {"notes": {}, "checked": {"schema": schema}, "scores": {"schema": {"type": "integer"}}},
    });
    let manifest = Manifest::from_json(manifest.to_string().as_bytes()).unwrap();
    world.store.add_extension(&manifest, None).await.unwrap();
    world.install_of(tenant, &format!("{tenant}/it")).await
}

async fn start_long_write(scope: &Scope, value: Value) -> JoinHandle<()> {
    let step = |n| Step::new("checked", format!("{n}"), Action::Put(Put::new(value.to_string())));
    let (scope, steps) = (scope.clone(), Vec::from_iter((0..200).map(step)));
    let task = tokio::spawn(async move { drop(scope.write_each(&steps).await) });
    tokio::time::sleep(Duration::from_millis(100)).await;
    task
}

async fn score(scope: &Scope, value: &str) -> Result<(), Error> {
    scope.put("scores", "k", Put::new(value), Guard::None).await?.unwrap();
    Ok(())
}

#[tokio::test]
async fn costly_schemas_hold_up_no_other_tenant() {
    let world = World::new(Backend::Sqlite).await;
    let ranges = Vec::from_iter((0..1900).map(|n| json!({"minimum": n, "maximum": n})));
    let constants = Vec::from_iter((0..250).map(|n| json!({"const": n})));
    let (ones, letters) = (json!(vec![1; 30_000]), json!("a".repeat(60_000) + "b"));
    for (tenant, schema, value) in [
        ("ranges", json!({"items": {"oneOf": ranges}}), ones.clone()),
        ("constants", json!({"items": {"oneOf": constants}}), ones),
        ("pattern", json!({"pattern": "a.{1,1000}b"}), letters),
    ] {
        let noisy = install_with(&world, tenant, schema).await;
        let quiet = install_with(&world, &format!("beside-{tenant}"), json!(true)).await;
        let first = start_long_write(&noisy, value.clone()).await;
        let second = start_long_write(&noisy, value).await;

        score(&quiet, "1").await.unwrap();
        assert_says(score(&quiet, "true").await, "does not match");
        // Nor does the tenant itself wait where no schema applies.
        put(&noisy, "k", "1").await;
        assert_eq!(get(&noisy, "k").await.as_deref(), Some("1"));
        assert!(!first.is_finished() && !second.is_finished(), "{tenant}");
        first.abort();
        second.abort();
    }
}

#[tokio::test]
async fn an_import_checks_its_rows_without_the_tenants_lock() {
    let world = World::new(Backend::Sqlite).await;
    let ranges = Vec::from_iter((0..1900).map(|n| json!({"minimum": n, "maximum": n})));
    let target = install_with(&world, "acme", json!({"items": {"oneOf": ranges}})).await;
    let (sibling, source) =
        (world.install("acme/desk").await, install_with(&world, "source", json!(true)).await);
    for key in 0..20 {
        let value = Put::new(json!(vec![1; 30_000]).to_string());
        source.put("checked", &key.to_string(), value, Guard::None).await.unwrap().unwrap();
    }
    let (store, export) = (world.store.clone(), file(&world.export(&source, None).await));
    let import =
        tokio::spawn(
            async move { store.import(target.install_id(), export, Default::default()).await },
        );
    for round in 0..20 {
        tokio::time::sleep(Duration::from_millis(10)).await;
        put(&sibling, "k", &round.to_string()).await;
    }
    assert!(!import.is_finished());
    assert_eq!(world.rows().await, 21, "a row was staged, so its check had ended");
    import.abort();
}

#[tokio::test]
async fn a_check_ends_when_its_caller_leaves() {
    let world = World::new(Backend::Sqlite).await;
    // Each level applies the next one twice, so this runs until the limit of steps.
    let level = |n: usize| {
        let next = json!({"$ref": format!("#/$defs/{}", n + 1)});
        (n.to_string(), if n < 60 { json!({"allOf": [next, next]}) } else { json!(true) })
    };
    let schema = json!({"$ref": "#/$defs/0", "$defs": Map::from_iter((0..=60).map(level))});
    let id = install_with(&world, "acme", schema).await.install_id();
    let mut impatient = options(&world.database, KEY);
    impatient.deadline = Duration::from_secs(5);
    let scope = Store::open(impatient).await.unwrap().scope(id).await.unwrap().unwrap();

    // A schema's first use compiles it, which needs the tenant's thread.
    let long = start_long_write(&scope, json!(1)).await;
    assert_eq!(score(&scope, "1").await, Err(Error::Unavailable));
    long.abort();
    assert_eq!(score(&scope, "1").await, Ok(()));
    assert_eq!(world.rows().await, 1);
}

#[tokio::test]
async fn writes_that_outlast_the_quick_check_keep_their_own_verdicts() {
    let world = World::new(Backend::Sqlite).await;
    let scope = install_with(&world, "acme", json!({"items": {"type": "integer"}})).await;
    let value = |n: usize| {
        let last = if n % 3 == 1 { "null" } else { "1" };
        format!("[{}{last}]", "1,".repeat(n * 500))
    };
    let step = |n| Step::new("checked", format!("{n}"), Action::Put(Put::new(value(n))));
    let outcomes = scope.write_each(&Vec::from_iter((0..30).map(step))).await;
    for (n, outcome) in outcomes.into_iter().enumerate() {
        match n % 3 {
            1 => assert_says(outcome, &format!("at /{}: ", n * 500)),
            _ => assert!(outcome.unwrap().is_ok()),
        }
    }
    assert_eq!(world.rows().await, 20);

    let refusal = scope.transact(&[step(27), step(28)]).await.unwrap_err();
    assert_eq!(refusal.step, Some(1));
    let line =
        |n| format!("{{\"namespace\":\"checked\",\"key\":\"s{n}\",\"value\":{}}}\n", value(n));
    let seeded = world.store.seed(scope.install_id(), file(&(line(27) + &line(28)))).await;
    assert_says(seeded, "line 2: the value does not match");
    assert_eq!(world.rows().await, 20);
}
