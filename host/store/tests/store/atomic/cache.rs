//! The row cache: what it saves, that it never changes an answer, and its bounds.

use std::{
    num::NonZeroU32,
    sync::{Arc, Mutex},
};

use cubbyhole_rules::{Denial, Expiry, engine::KeyedCall};
use cubbyhole_store::{AtomicStats, MasterKey, Observer, Store};
use cubbyhole_testkit::on_both;

use super::*;
use crate::interposer::Interposed;

on_both!(
    a_cached_row_never_outlives_a_write_through_any_door,
    a_cached_row_expires_by_the_databases_clock,
    a_change_to_the_install_reaches_a_call_that_has_begun,
    an_install_that_is_not_atomic_by_its_manifest_is_validated_all_the_same,
    the_cache_keeps_its_limit_and_evicts_from_the_tenant_that_holds_most,
    a_run_that_is_thrown_away_counts_against_no_rate_limit,
    a_cached_secret_opens_after_its_old_key_is_gone,
    a_reader_of_usage_gets_past_an_expired_row,
    a_stored_answer_counts_toward_the_quota_for_a_day_and_is_not_exported,
);

async fn read_n(scope: Scope) -> Result<i64, Error> {
    number(&scope, "n").await
}

/// Calls until the runner has come to trust its cache.
async fn settle(scope: &Scope) -> i64 {
    for _ in 0..4 {
        call(scope, read_n).await;
    }
    call(scope, read_n).await.0
}

async fn a_cached_row_never_outlives_a_write_through_any_door(backend: Backend) {
    let (world, scope) = world(backend).await;
    let other = world.elsewhere(&scope).await;
    assert_eq!(settle(&scope).await, 0);
    // This runner's own writes pass through its cache, so they cost no second run.
    put(&scope, "n", "1").await;
    assert_eq!(call(&scope, read_n).await, (1, 1));
    let export = world.export(&scope, None).await;

    put(&other, "n", "2").await;
    assert_eq!(call(&scope, read_n).await, (2, 2));
    settle(&scope).await;
    call(&other, add_one).await;
    assert_eq!(call(&scope, add_one).await, (4, 2));
    settle(&scope).await;
    other.delete("notes", "n", Guard::None).await.unwrap().unwrap();
    assert_eq!(call(&scope, add_one).await.0, 1);
    put(&scope, "n", "7").await;
    settle(&scope).await;
    world.replace(&scope, &export, None).await.unwrap();
    assert_eq!(call(&scope, add_one).await.0, 2);
    world.assert_usage_is_exact().await;
}

async fn a_cached_row_expires_by_the_databases_clock(backend: Backend) {
    let (world, scope) = world(backend).await;
    for body in [true, false] {
        let expiring = Put::new("5").expiry(Expiry::Seconds(600));
        scope.put("notes", "n", expiring, Guard::None).await.unwrap().unwrap();
        assert_eq!(settle(&scope).await, 5);
        world.store.advance_clock(Duration::from_secs(600));
        match body {
            true => assert_eq!(call(&scope, add_one).await, (1, 2)),
            false => assert_eq!(call(&scope, read_n).await, (0, 2)),
        }
    }
    world.store.sweep().await.unwrap();
    assert_eq!(call(&scope, add_one).await.0, 1);
    world.assert_usage_is_exact().await;
}

async fn a_change_to_the_install_reaches_a_call_that_has_begun(backend: Backend) {
    let (world, scope) = world(backend).await;
    let (other, id) = (world.runner(KEY).await, scope.install_id());
    settle(&scope).await;
    let archived_midway = async |scope: Scope| {
        let sum = add_one(scope).await;
        other.archive(id).await.unwrap();
        sum
    };
    let answer = call_within(Duration::from_secs(60), &scope, &archived_midway).await;
    assert_eq!(answer, (Err(Error::Unauthorized(Denial::Archived)), 1));
    assert_eq!(world.rows().await, 0);
}

async fn an_install_that_is_not_atomic_by_its_manifest_is_validated_all_the_same(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install("acme/desk").await;
    put(&scope, "n", "1").await;
    settle(&scope).await;
    put(&world.elsewhere(&scope).await, "n", "2").await;
    assert_eq!(call(&scope, add_one).await, (3, 2));
}

#[derive(Default)]
struct LastCall(Mutex<AtomicStats>);

impl Observer for LastCall {
    fn atomic_call(&self, stats: &AtomicStats) {
        self.0.lock().unwrap().clone_from(stats);
    }
}

async fn the_cache_keeps_its_limit_and_evicts_from_the_tenant_that_holds_most(backend: Backend) {
    const LIMIT: usize = 40_000;
    let (mut world, last) = (World::new(backend).await, Arc::new(LastCall::default()));
    let mut options = options(&world.database, KEY);
    options.observer = Some(last.clone());
    world.store = Store::open(options).await.unwrap();
    let (small, large) =
        (world.install_atomic("small/a").await, world.install_atomic("large/a").await);
    let cache = world.store.row_cache();
    cache.set_limit(LIMIT);
    let read = async |scope: &Scope, keys: std::ops::Range<usize>| {
        let keys: Vec<_> = keys.map(|n| format!("k{n}")).collect();
        call(scope, async |scope| scope.get_many("notes", &keys).await).await;
        let stats = last.0.lock().unwrap().clone();
        (stats.cache_hits, stats.cache_misses)
    };
    put_many(&small, "k", 20, Expiry::Never).await;
    put_many(&large, "k", 2000, Expiry::Never).await;
    assert_eq!(read(&small, 0..20).await, (0, 20));
    for first in (0..2000).step_by(100) {
        assert_eq!(read(&large, first..first + 100).await, (0, 100));
        assert!(cache.bytes() <= LIMIT, "{cache:?}");
    }
    assert!(cache.bytes() > LIMIT / 2, "{cache:?}");
    assert_eq!(read(&small, 0..20).await, (20, 0));
    assert_eq!(read(&large, 1990..2000).await, (10, 0));

    cache.set_limit(0);
    assert_eq!((call(&small, add_one).await, call(&small, add_one).await), ((1, 1), (2, 1)));
    assert_eq!(cache.bytes(), 0);
}

async fn a_run_that_is_thrown_away_counts_against_no_rate_limit(backend: Backend) {
    let (world, scope) = world(backend).await;
    let rival = world.elsewhere(&scope).await.as_operator();
    let limit = NonZeroU32::new(2);
    world.store.configure(scope.install_id(), |config| config.rate_limit = limit).await.unwrap();
    let rivals = AtomicU32::new(2);
    let loses_twice = async |scope: Scope| {
        let sum = add_one(scope).await?;
        if rivals.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok() {
            set(&rival, "n", 10 * sum).await?;
        }
        Ok(sum)
    };
    assert_eq!(call(&scope, &loses_twice).await, (111, 3));
}

async fn a_stored_answer_counts_toward_the_quota_for_a_day_and_is_not_exported(backend: Backend) {
    let (world, scope) = world(backend).await;
    let keyed = KeyedCall::new("key", "add", b"1", None).unwrap();
    let answer_once = async |scope: Scope| match scope.earlier_call(&keyed).await? {
        None => scope.store_answer(&keyed, b"42").await.map(|()| true),
        Some(_) => Ok(false),
    };
    assert!(call(&scope, &answer_once).await.0);
    assert_eq!(scope.usage().await.unwrap().install.used.keys, 1);
    assert!(!world.contents(&scope).await.contains("42"));
    world.store.advance_clock(Duration::from_secs(23 * 3600));
    assert!(!call(&scope, &answer_once).await.0);
    world.store.advance_clock(Duration::from_secs(3600));
    assert_eq!(scope.usage().await.unwrap().install.used.keys, 0);
    assert!(call(&scope, &answer_once).await.0);
    assert!(world.store.uninstall(scope.install_id()).await.unwrap().finished);
    assert_eq!(world.rows().await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_on_cached_rows_takes_one_round_trip() {
    let (world, direct) = world(Backend::Postgres).await;
    let distant = Interposed::new(&world, "").await;
    let scope = distant.scope(&direct).await;
    put_many(&direct, "k", 20, Expiry::Never).await;
    for writes in [0, 5] {
        let body = async |scope: Scope| {
            for n in 0..20 {
                let value = number(&scope, &format!("k{n}")).await?;
                if n < writes {
                    set(&scope, &format!("k{n}"), value + 1).await?;
                }
            }
            Ok(())
        };
        // Now and then a call also renews what the runner knows of the install or the time.
        let mut fewest = usize::MAX;
        for _ in 0..20 {
            let mut trips = 0;
            distant.step(call(&scope, &body), async |_| trips += 1).await;
            fewest = fewest.min(trips);
        }
        assert_eq!(fewest, 1, "with {writes} writes");
    }
    assert_eq!(get(&direct, "k4").await.unwrap(), "20");
}

async fn a_cached_secret_opens_after_its_old_key_is_gone(backend: Backend) {
    let (mut world, folder) = (World::new(backend).await, tempfile::tempdir().unwrap());
    let file = folder.path().join("master.key");
    std::fs::write(&file, KEY).unwrap();
    let mut options = options(&world.database, KEY);
    options.master_key = MasterKey::File(file.clone());
    world.store = Store::open(options).await.unwrap();
    let scope = world.install_atomic("acme/desk").await;
    scope.as_operator().set_secret("api", b"hunter2").await.unwrap();
    let secret = async || call(&scope, async |scope| scope.secret("api").await).await;
    assert_eq!(secret().await, (Some(b"hunter2".to_vec()), 1));

    let both = format!("{OTHER_KEY}\n{KEY}");
    std::fs::write(&file, &both).unwrap();
    world.runner(&both).await.rotate_master_key().await.unwrap();
    std::fs::write(&file, OTHER_KEY).unwrap();
    assert_eq!(secret().await, (Some(b"hunter2".to_vec()), 2));
}

async fn a_reader_of_usage_gets_past_an_expired_row(backend: Backend) {
    let (world, scope) = world(backend).await;
    let expiring = Put::new("5").expiry(Expiry::Seconds(600));
    scope.put("notes", "n", expiring, Guard::None).await.unwrap().unwrap();
    world.store.advance_clock(Duration::from_secs(600));
    let both = async |scope: Scope| {
        Ok((number(&scope, "n").await?, scope.usage().await?.install.used.keys))
    };
    assert_eq!(call_within(Duration::from_secs(20), &scope, &both).await.0, Ok((0, 0)));
}

#[tokio::test(flavor = "multi_thread")]
async fn draining_a_queue_takes_one_scan_an_item() {
    const ITEMS: usize = 60;
    let (world, direct) = world(Backend::Postgres).await;
    let distant = Interposed::new(&world, "").await;
    let scope = distant.scope(&direct).await;
    for reverse in [false, true] {
        put_many(&direct, "k", ITEMS, Expiry::Never).await;
        let drain = async |scope: Scope| {
            let (mut query, mut drained) = (ListQuery::default(), 0);
            (query.limit, query.reverse) = (Some(1), reverse);
            while let Some(item) = scope.list("notes", &query).await?.items.pop() {
                scope.delete("notes", &item.key, Guard::None).await?.unwrap();
                drained += 1;
            }
            Ok(drained)
        };
        let mut trips = 0;
        let (drained, _) = distant.step(call(&scope, &drain), async |_| trips += 1).await;
        // A delete reads its row too, and a slow run is validated as it goes.
        assert!(drained == ITEMS && trips < 4 * ITEMS, "{drained} in {trips} round trips");
    }
}
