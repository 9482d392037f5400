use std::time::Duration;

use cubbyhole_rules::{Capability, JobOutcome, Quota, engine::Setback};
use cubbyhole_store::{DueInstall, MigrateOptions, UpgradeOptions};
use cubbyhole_testkit::{Backend, on_both};
use futures::future::join_all;

use super::*;

on_both!(
    a_poll_finds_an_install_only_while_it_has_something_due,
    raising_a_due_time_never_passes_over_a_job_that_races_with_it,
    an_upgrade_starts_and_ends_schedules_and_keeps_a_missed_run,
    a_failing_schedule_keeps_no_run_past_the_quota,
    jobs_keep_their_times_through_a_migration_down_and_up,
);

const HOURLY: &str = "[functions.sync]\nschedule = '0 * * * *'\n";

async fn a_poll_finds_an_install_only_while_it_has_something_due(backend: Backend) {
    polls_follow_the_jobs(&World::new(backend).await).await;
}

pub async fn polls_follow_the_jobs(world: &World) {
    let (store, scope) = (&world.store, world.install_worker("polled/worker").await);
    let (id, mut notices) = (scope.install_id(), store.new_jobs());
    assert!(!is_due(store, &scope).await);
    // The second replaces the first with one of the same size, and so changes no usage.
    enqueue(&scope, "", 90 * MINUTE, Some("key")).await;
    enqueue(&scope, "", 30 * MINUTE, Some("key")).await;
    store.advance_clock(20 * MINUTE);
    assert!(!is_due(store, &scope).await && claim(&scope).await.is_empty() && notices.is_empty());
    store.advance_clock(20 * MINUTE);
    assert!(is_due(store, &scope).await);
    let backlog = store.job_backlog().await.unwrap();
    assert!((10 * MINUTE..20 * MINUTE).contains(&backlog.overdue) && backlog.waiting == 1);

    store.configure(id, |it| _ = it.grants.remove(&Capability::Jobs)).await.unwrap();
    enqueue(&scope.as_operator(), "", Duration::ZERO, None).await;
    assert_eq!(notices.try_recv().unwrap().install, id);
    assert!(!is_due(store, &scope).await && scope.due_jobs(None, 9).await.unwrap().due.is_empty());
    store.configure(id, |it| _ = it.grants.insert(Capability::Jobs)).await.unwrap();
    assert!(is_due(store, &scope).await);

    assert_eq!(claim(&scope).await.len(), 2);
    assert!(!is_due(store, &scope).await);
    store.uninstall(id).await.unwrap();
    store.advance_clock(LEASE);
    assert!(!is_due(store, &scope).await);
    assert_eq!(store.job_backlog().await.unwrap().running, 0);
}

async fn raising_a_due_time_never_passes_over_a_job_that_races_with_it(backend: Backend) {
    raises_miss_nothing(&World::new(backend).await).await;
}

pub async fn raises_miss_nothing(world: &World) {
    let scopes =
        [world.install_worker("one/worker").await, world.install_worker("two/worker").await];
    let other = world.runner(KEY).await;
    let all =
        scopes.each_ref().map(|it| DueInstall { tenant: it.tenant_id(), install: it.install_id() });
    for _ in 0..40 {
        let raises = async {
            for _ in 0..3 {
                other.raise_due_times(all.to_vec()).await.unwrap();
            }
        };
        let enqueues =
            join_all(scopes.iter().map(|scope| enqueue(scope, "", Duration::ZERO, None)));
        let (_, ids) = tokio::join!(raises, enqueues);
        for (scope, id) in scopes.iter().zip(ids) {
            assert!(is_due(&other, scope).await);
            assert_eq!(scope.cancel_job(&id).await, Ok(true));
        }
    }
}

async fn move_to(world: &World, scope: &Scope, version: &str, functions: &str) {
    world.add(&manifest(version, functions)).await;
    world.store.upgrade(scope.install_id(), UpgradeOptions::default()).await.unwrap();
}

async fn an_upgrade_starts_and_ends_schedules_and_keeps_a_missed_run(backend: Backend) {
    schedules_follow_upgrades(&World::new(backend).await).await;
}

pub async fn schedules_follow_upgrades(world: &World) {
    let scope = world.install_worker("scheduled/worker").await;
    let three = ["changed", "dropped", "sync"].map(|name| HOURLY.replace("sync", name));
    move_to(world, &scope, "2.0.0", &three.concat()).await;
    assert_eq!(scope.schedules().await.unwrap().len(), 3);
    assert_eq!(scope.usage().await.unwrap().install.used.keys, 0);

    world.store.advance_clock(300 * MINUTE);
    move_to(
        world,
        &scope,
        "3.0.0",
        &format!("{HOURLY}[functions.changed]\nschedule = '0 0 29 2 *'"),
    )
    .await;
    assert!(is_due(&world.store, &scope).await);
    let runs = claim(&scope).await;
    assert_eq!(runs.iter().map(|run| &run.job.function).collect::<Vec<_>>(), ["sync"]);
    assert_eq!(scope.complete_claim(&runs[0]).await, Ok(true));
    let next = scope.schedules().await.unwrap();
    assert_eq!(next[1].due_at.0 - runs[0].job.due_at.0, 3_600_000);
    let own_rows = "SELECT count(*) FROM records WHERE space = '$schedules'";
    assert_eq!(world.database.number(own_rows).await, 2);
    world.store.uninstall(scope.install_id()).await.unwrap();
    assert_eq!(world.database.number(own_rows).await, 0);
}

async fn a_failing_schedule_keeps_no_run_past_the_quota(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install_worker("acme/worker").await;
    move_to(&world, &scope, "2.0.0", HOURLY).await;
    world
        .store
        .configure(scope.install_id(), |it| it.quota = Quota::new(Some(3), None))
        .await
        .unwrap();
    for _ in 0..5 {
        world.store.advance_clock(60 * MINUTE);
        let run = claim(&scope).await.remove(0);
        assert_eq!(scope.fail_claim(&run, Setback::Fatal("no")).await, Ok(JobOutcome::Failed));
    }
    assert_eq!((list(&scope, true).await.len(), list(&scope, false).await.len()), (2, 0));
    world.assert_usage_is_exact().await;
}

async fn jobs_keep_their_times_through_a_migration_down_and_up(backend: Backend) {
    jobs_outlive_migrations(&World::new(backend).await).await;
}

pub async fn jobs_outlive_migrations(world: &World) {
    let scope = world.install_worker("migrated/worker").await;
    enqueue(&scope, "running", Duration::ZERO, None).await;
    let running = claim(&scope).await.remove(0);
    enqueue(&scope, "now", Duration::ZERO, None).await;
    enqueue(&scope, "later", 5 * MINUTE, None).await;
    for to in [Some(2), None] {
        let mut target = MigrateOptions::default();
        target.to = to;
        Store::migrate(&options(&world.database, KEY), target).await.unwrap();
    }
    let inputs =
        async || claim(&scope).await.into_iter().flat_map(|it| it.job.input).collect::<Vec<_>>();
    assert_eq!(inputs().await, [b"now"]);
    assert!(!is_due(&world.store, &scope).await);
    world.store.advance_clock(5 * MINUTE);
    assert_eq!(inputs().await, [b"later"]);
    assert_eq!(scope.complete_claim(&running).await, Ok(true));
}
