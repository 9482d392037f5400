use std::{collections::BTreeSet, num::NonZeroU32, time::Duration};

use cubbyhole_rules::{Caller, Error, JobOutcome, JobState, NewJob, Quota, engine::Setback};
use cubbyhole_store::AdminError;
use cubbyhole_testkit::{Backend, on_both};
use futures::future::join_all;

use super::*;
use crate::atomic::{add_one, call};

on_both!(
    racing_runners_claim_each_job_once_and_no_more_than_may_run,
    a_runner_that_lost_its_lease_can_neither_complete_nor_fail_the_job,
    a_full_quota_stops_no_job_from_running_or_failing,
    jobs_with_one_key_never_run_together_and_the_newer_one_stays,
    an_attempt_that_an_archive_cut_short_does_not_count,
    a_cancelled_plain_job_keeps_its_key_until_it_ends,
    a_page_of_large_jobs_ends_at_its_limit_in_bytes,
);

async fn racing_runners_claim_each_job_once_and_no_more_than_may_run(backend: Backend) {
    claims_are_exclusive(&World::new(backend).await).await;
}

pub async fn claims_are_exclusive(world: &World) {
    let scope = world.install_worker("racing/worker").await;
    let three = NonZeroU32::new(3);
    world.store.configure(scope.install_id(), |it| it.job_concurrency = three).await.unwrap();
    join_all((0..30).map(|_| enqueue(&scope, "", Duration::ZERO, None))).await;
    let mut scopes = vec![scope.clone()];
    for _ in 0..2 {
        scopes.push(world.runner(KEY).await.scope(scope.install_id()).await.unwrap().unwrap());
    }
    let mut done = BTreeSet::new();
    while done.len() < 30 {
        // Each starts at another job, so that their guards do not keep them apart.
        let claims = join_all(scopes.iter().enumerate().map(async |(position, scope)| {
            let mut due = scope.due_jobs(None, 100).await.unwrap().due;
            let start = 2 * position % due.len().max(1);
            due.rotate_left(start);
            scope.claim_jobs(due, LEASE).await.unwrap().claims
        }));
        let claims: Vec<_> = claims.await.into_iter().flatten().collect();
        assert_eq!(claims.len(), 3);
        for claim in &claims {
            let job = async |run: Scope| {
                assert!(run.complete_claim(claim).await?);
                add_one(run).await
            };
            call(&scope, job).await;
            assert!(done.insert(claim.job.id.clone()));
        }
    }
    assert_eq!((get(&scope, "n").await.unwrap(), list(&scope, false).await), ("30".into(), vec![]));
    assert!(!is_due(&world.store, &scope).await);
    world.assert_usage_is_exact().await;
}

async fn a_runner_that_lost_its_lease_can_neither_complete_nor_fail_the_job(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install_worker("acme/worker").await;
    let mut job = NewJob::new("work", "");
    job.attempts = Some(2);
    let id = scope.enqueue(&job).await.unwrap();
    let first = claim(&scope).await.remove(0);
    for _ in 0..3 {
        world.store.advance_clock(LEASE / 2);
        assert_eq!(scope.renew_claim(&first).await, Ok(true));
        assert_eq!(scope.due_jobs(None, 1).await.unwrap().running, 1);
    }
    let recover = async || {
        world.store.advance_clock(LEASE);
        assert!(is_due(&world.store, &scope).await);
        scope.due_jobs(None, 1).await.unwrap().recovered.remove(0).1
    };
    assert_eq!(recover().await, JobOutcome::Retrying);
    world.store.advance_clock(MINUTE);
    assert_eq!(claim(&scope).await[0].job.attempts, 2);

    assert_eq!(scope.renew_claim(&first).await, Ok(false));
    assert_eq!(scope.complete_claim(&first).await, Ok(false));
    assert!(!call(&scope, async |run: Scope| run.complete_claim(&first).await).await.0);
    assert_eq!(scope.fail_claim(&first, Setback::Fatal("late")).await, Ok(JobOutcome::Lost));
    assert_eq!(scope.job(&id).await.unwrap().unwrap().state, JobState::Running);

    assert_eq!(recover().await, JobOutcome::Failed);
    let failed = list(&scope, true).await.remove(0);
    assert!(failed.last_error.unwrap().contains("lease ran out"));
    world.store.advance_clock(7 * 24 * 60 * MINUTE);
    assert_eq!(scope.job(&id).await, Ok(None));
    world.store.sweep().await.unwrap();
    assert_eq!(world.rows().await, 0);
    world.assert_usage_is_exact().await;
}

async fn a_full_quota_stops_no_job_from_running_or_failing(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install_worker("acme/worker").await;
    let id = enqueue(&scope, "1", Duration::ZERO, None).await;
    let nothing = Quota::new(Some(0), Some(0));
    world.store.configure(scope.install_id(), |it| it.quota = nothing).await.unwrap();
    world.store.set_tenant_quota(scope.tenant_id(), nothing).await.unwrap();
    assert!(matches!(scope.enqueue(&NewJob::new("work", "")).await, Err(Error::QuotaExceeded(_))));

    let error = format!("\u{1b}[2J\0{}", "é".repeat(5000));
    let first = claim(&scope).await.remove(0);
    assert_eq!(scope.fail_claim(&first, Setback::Error(&error)).await, Ok(JobOutcome::Retrying));
    world.store.advance_clock(MINUTE);
    let second = claim(&scope).await.remove(0);
    assert_eq!(scope.fail_claim(&second, Setback::Fatal(&error)).await, Ok(JobOutcome::Failed));
    let kept = scope.job(&id).await.unwrap().unwrap().last_error.unwrap();
    assert!(kept.len() <= 1024 && kept.ends_with("é…") && !kept.contains(char::is_control));
    world.assert_usage_is_exact().await;
}

async fn jobs_with_one_key_never_run_together_and_the_newer_one_stays(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install_worker("acme/worker").await;
    let now = async |input| enqueue(&scope, input, Duration::ZERO, Some("sync")).await;
    now("old").await;
    let old = claim(&scope).await.remove(0);
    let newer = now("newer").await;
    assert!(claim(&scope).await.is_empty());
    assert_eq!(scope.fail_claim(&old, Setback::Error("no")).await, Ok(JobOutcome::Lost));

    let running = claim(&scope).await.remove(0);
    assert_eq!(running.job.input.as_deref(), Some(&b"newer"[..]));
    assert_says(scope.retry_job(&newer).await, "is running");
    assert_eq!(scope.fail_claim(&running, Setback::Fatal("no")).await, Ok(JobOutcome::Failed));
    let newest = now("newest").await;
    assert_says(scope.retry_job(&newer).await, "replaced by another with its key");
    assert_eq!(scope.cancel_job(&newest).await, Ok(true));
    assert_eq!(scope.retry_job(&newer).await, Ok(()));
    assert_eq!(claim(&scope).await[0].job.attempts, 1);
    assert!(matches!(scope.retry_job(&newest).await, Err(AdminError::NotFound(_))));
}

async fn a_cancelled_plain_job_keeps_its_key_until_it_ends(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install_worker("acme/worker").await;
    world.add(&manifest("2.0.0", "[functions.work]\natomic = false")).await;
    world.store.upgrade(scope.install_id(), Default::default()).await.unwrap();
    enqueue(&scope, "old", Duration::ZERO, Some("sync")).await;
    let old = claim(&scope).await.remove(0);
    assert_eq!(scope.cancel_job_key("sync").await, Ok(true));
    assert_eq!(scope.cancel_job(&old.job.id).await, Ok(false));
    assert!(!world.export(&scope, None).await.contains(&old.job.id));

    let newer = enqueue(&scope, "newer", Duration::ZERO, Some("sync")).await;
    assert_eq!(scope.renew_claim(&old).await, Ok(true));
    assert!(claim(&scope).await.is_empty());
    assert_eq!(scope.fail_claim(&old, Setback::Fatal("no")).await, Ok(JobOutcome::Lost));
    assert_eq!((&claim(&scope).await[0].job.id, list(&scope, true).await), (&newer, vec![]));
}

async fn a_page_of_large_jobs_ends_at_its_limit_in_bytes(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install_worker("acme/worker").await;
    let mut job = NewJob::new("f".repeat(256), "");
    job.caller = Caller::new(format!(r#"{{"a":"{}"}}"#, "a".repeat(4088))).ok();
    join_all((0..1000).map(|_| scope.enqueue(&job))).await;
    let mut query = JobQuery::default();
    query.limit = Some(1000);
    let first = scope.jobs(&query).await.unwrap();
    query.cursor = first.cursor;
    assert_eq!((first.jobs.len(), scope.jobs(&query).await.unwrap().jobs.len()), (936, 64));
}

async fn an_attempt_that_an_archive_cut_short_does_not_count(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install_worker("acme/worker").await;
    enqueue(&scope, "", Duration::ZERO, None).await;
    let cut_short = claim(&scope).await.remove(0);
    world.store.archive(scope.install_id()).await.unwrap();
    let outcome = scope.fail_claim(&cut_short, Setback::Error("archived")).await;
    assert_eq!(outcome, Ok(JobOutcome::HandedBack));
    assert!(!is_due(&world.store, &scope).await);
    world.store.restore(scope.install_id()).await.unwrap();
    let again = claim(&scope).await.remove(0).job;
    assert_eq!((again.attempts, again.last_error), (1, None));
}
