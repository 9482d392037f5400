use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use cubbyhole_rules::{Action, Conflict, Error, Expiry, Guard, Put, Quota, Step};
use cubbyhole_store::{Observer, Store, StoreOptions};
use cubbyhole_testkit::{Backend, Relay, on_both};
use futures::{FutureExt, future::join_all};
use sqlx::{Connection, PgConnection};

use crate::world::*;

on_both!(
    one_write_that_fails_or_leaves_does_not_touch_the_rest_of_its_group,
    a_write_that_the_database_refuses_fails_alone_and_tells_nothing,
    a_group_of_many_installs_keeps_their_rows_and_totals_apart,
    runners_that_race_lose_no_increment,
    closing_waits_for_queued_writes,
    independent_writes_apply_in_order,
);

#[derive(Default)]
struct Groups(Mutex<Vec<usize>>);

impl Observer for Groups {
    fn commit_group(&self, writes: usize, _: Duration) {
        self.0.lock().unwrap().push(writes);
    }
}

async fn one_write_that_fails_or_leaves_does_not_touch_the_rest_of_its_group(backend: Backend) {
    let world = World::new(backend).await;
    let id = world.install("acme/desk").await.install_id();
    let full = Quota::new(Some(0), None);
    world
        .store
        .configure(id, |config| config.namespace_quotas = [("scores".into(), full)].into())
        .await
        .unwrap();
    let groups = Arc::new(Groups::default());
    let mut options = options(&world.database, KEY);
    options.observer = Some(groups.clone());
    let scope = Store::open(options).await.unwrap().scope(id).await.unwrap().unwrap();

    let write = async |n: usize| {
        let key = format!("k{n}");
        match n % 4 {
            0 => {
                let guarded = scope.put("notes", &key, Put::new("1"), Guard::Revision(7)).await;
                assert_eq!(guarded, Ok(Err(Conflict::Missing)));
            }
            1 => {
                let over = scope.put("scores", &key, Put::new("1"), Guard::None).await;
                assert!(matches!(over, Err(Error::QuotaExceeded(_))), "{over:?}");
            }
            // This caller queues its write and goes away.
            2 => drop(scope.put("notes", &key, Put::new("1"), Guard::None).now_or_never()),
            _ => put(&scope, &key, "1").await,
        }
    };
    join_all((0..100).map(write)).await;
    put(&scope, "next", "1").await;

    for n in (0..100).filter(|n| n % 4 != 2) {
        assert_eq!(get(&scope, &format!("k{n}")).await.is_some(), n % 4 == 3, "k{n}");
    }
    assert!(groups.0.lock().unwrap().iter().any(|writes| *writes > 4), "no commit was shared");
    world.assert_usage_is_exact().await;
}

async fn a_write_that_the_database_refuses_fails_alone_and_tells_nothing(backend: Backend) {
    let world = World::new(backend).await;
    let (acme, globex) = (world.install("acme/desk").await, world.install("globex/desk").await);
    let poison = match backend {
        Backend::Sqlite => {
            "CREATE TRIGGER poison BEFORE INSERT ON records WHEN new.key = CAST('k21' AS BLOB)
             BEGIN SELECT RAISE(ABORT, 'poison'); END"
        }
        Backend::Postgres => "ALTER TABLE records ADD CONSTRAINT poison CHECK (key <> 'k21')",
    };
    world.database.execute(poison).await;
    let write = async |n: usize| {
        let scope = if n.is_multiple_of(2) { &acme } else { &globex };
        scope.put("notes", &format!("k{n}"), Put::new("1"), Guard::Absent).await
    };
    for (n, outcome) in join_all((0..40).map(write)).await.into_iter().enumerate() {
        match outcome {
            Err(error @ Error::Internal { .. }) if n == 21 => {
                assert!(!error.to_string().contains("poison"))
            }
            outcome => assert!(n != 21 && matches!(outcome, Ok(Ok(_))), "k{n}: {outcome:?}"),
        }
    }
    assert_eq!(world.rows().await, 39);
    world.assert_usage_is_exact().await;
}

async fn a_group_of_many_installs_keeps_their_rows_and_totals_apart(backend: Backend) {
    let world = World::new(backend).await;
    let mut scopes = Vec::new();
    for tenant in 0..5 {
        for path in [format!("t{tenant}/desk"), format!("t{tenant}/second")] {
            scopes.push(world.install(&path).await);
        }
    }
    let numbered = || scopes.iter().enumerate();
    join_all(numbered().map(async |(n, scope)| put(scope, "k", &"1".repeat(n + 1)).await)).await;
    world.assert_usage_is_exact().await;

    let deletes = scopes.iter().step_by(3).map(|scope| scope.delete("notes", "k", Guard::None));
    assert!(join_all(deletes).await.iter().all(|outcome| *outcome == Ok(Ok(true))));
    for (n, scope) in numbered() {
        assert_eq!(get(scope, "k").await, (n % 3 != 0).then(|| "1".repeat(n + 1)));
    }
    world.assert_usage_is_exact().await;
}

async fn runners_that_race_lose_no_increment(backend: Backend) {
    increments_add_up(&World::new(backend).await).await;
}

pub async fn increments_add_up(world: &World) {
    let here = world.install("racers/desk").await;
    let there = world.runner(KEY).await.scope(here.install_id()).await.unwrap().unwrap();
    let count = async |caller: usize| {
        let scope = if caller.is_multiple_of(2) { &here } else { &there };
        let mut seen = Vec::new();
        for _ in 0..25 {
            seen.push(scope.increment("scores", "n", 1, Expiry::Never).await.unwrap().value);
        }
        seen
    };
    let mut seen = join_all((0..16).map(count)).await.concat();
    seen.sort_unstable();
    assert_eq!(seen, (1..=400).collect::<Vec<_>>());
    world.assert_usage_is_exact().await;
}

async fn closing_waits_for_queued_writes(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install("acme/desk").await;
    let keys: Vec<String> = (0..50).map(|n| format!("k{n}")).collect();
    // Polled once, each is queued and no more.
    join_all(keys.iter().map(|key| put(&scope, key, "1"))).now_or_never();
    let queued = scope.put("notes", "last", Put::new("1"), Guard::None);
    let (written, ()) = tokio::join!(queued, world.store.close());
    written.unwrap().unwrap();
    assert_eq!(world.rows().await, 51);
    assert_eq!(
        scope.put("notes", "late", Put::new("1"), Guard::None).await,
        Err(Error::Unavailable)
    );
}

async fn independent_writes_apply_in_order(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install("acme/desk").await;
    let key = |n| if n == 200 { "" } else { "k" };
    let steps: Vec<Step> = (1..=300)
        .map(|n| Step::new("notes", key(n), Action::Put(Put::new(n.to_string()))))
        .collect();
    let mut outcomes = scope.write_each(&steps).await;
    assert_says(outcomes.remove(199), "the key is empty");
    let revisions =
        outcomes.into_iter().map(|outcome| outcome.unwrap().unwrap().stamp().unwrap().revision);
    assert!(revisions.eq(1..=299));
    assert_eq!(get(&scope, "k").await.as_deref(), Some("300"));
}

#[tokio::test]
async fn a_lone_put_takes_two_round_trips_also_behind_a_pooler() {
    let world = World::new(Backend::Postgres).await;
    let id = world.install("acme/desk").await.install_id();
    for query in ["", "?pgbouncer=true"] {
        let (relay, url) = Relay::to_database(&world.database, Duration::ZERO);
        let scope = Store::open(StoreOptions::new(url + query))
            .await
            .unwrap()
            .scope(id)
            .await
            .unwrap()
            .unwrap();
        let mut round_trips = Vec::new();
        for n in 0..9 {
            let before = relay.round_trips();
            put(&scope, &format!("k{n}{query}"), "1").await;
            round_trips.push(relay.round_trips() - before);
        }
        // Once a second, a put also renews what the runner knows of the install.
        round_trips.sort_unstable();
        assert_eq!(round_trips[..5], [2; 5]);
    }
}

#[tokio::test]
async fn a_locked_tenant_holds_up_no_other_and_its_refused_write_never_lands() {
    let world = World::new(Backend::Postgres).await;
    let (acme, globex) = (world.install("acme/desk").await, world.install("globex/desk").await);
    let mut options = options(&world.database, KEY);
    options.deadline = Duration::from_secs(3);
    let runner = Store::open(options).await.unwrap();
    let locked = runner.scope(acme.install_id()).await.unwrap().unwrap();
    let free = runner.scope(globex.install_id()).await.unwrap().unwrap();

    let mut holder = PgConnection::connect(world.database.url()).await.unwrap();
    let mut lock = holder.begin().await.unwrap();
    let sql = "SELECT 1 FROM cubbyhole.tenant_usage WHERE tenant_id = $1 FOR UPDATE";
    sqlx::query(sql).bind(acme.tenant_id()).execute(&mut *lock).await.unwrap();
    let (stuck, (), read) = tokio::join!(
        locked.put("notes", "k", Put::new("1"), Guard::None),
        put(&free, "k", "1"),
        get(&locked, "k"),
    );
    assert_eq!((stuck, read), (Err(Error::Unavailable), None));

    lock.rollback().await.unwrap();
    put(&locked, "later", "1").await;
    assert_eq!(get(&locked, "k").await, None);
}
