use std::time::Duration;

use cubbyhole_rules::{Caller, JobState, NewJob, engine::Setback};
use cubbyhole_store::{AdminError, ImportOptions, Imported};
use cubbyhole_testkit::{Backend, on_both};

use super::*;

on_both!(
    an_export_carries_the_waiting_jobs_and_an_import_drops_them_unless_told,
    a_job_that_no_install_could_hold_is_refused_by_its_line,
);

async fn with_jobs(world: &World, scope: &Scope, export: &str) -> Result<Imported, AdminError> {
    let mut options = ImportOptions::default();
    (options.replace, options.jobs) = (true, true);
    world.store.import(scope.install_id(), file(export), options).await
}

async fn an_export_carries_the_waiting_jobs_and_an_import_drops_them_unless_told(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install_worker("acme/worker").await;
    assert!(world.export(&scope, None).await.contains(r#""version":1,"#));
    for (input, key) in [("failed", None), ("running", None), ("replaced", Some("key"))] {
        enqueue(&scope, input, Duration::ZERO, key).await;
    }
    let claims = claim(&scope).await;
    let failed = claims.iter().find(|it| it.job.input.as_deref() == Some(b"failed")).unwrap();
    scope.fail_claim(failed, Setback::Fatal("no")).await.unwrap();
    enqueue(&scope, "keyed", 30 * MINUTE, Some("key")).await;
    let mut binary = NewJob::new("größe", [0, 255, b'\n']);
    binary.caller = Some(Caller::new("{\n \"user\": \"Zoë\" }").unwrap());
    scope.enqueue(&binary).await.unwrap();
    let export = world.export(&scope, None).await;
    assert!(export.contains(r#""version":2,"#));

    let copy = world.install_worker("acme/copy").await;
    world.add(&manifest("2.0.0", "[functions.sync]\nschedule = '0 0 29 2 *'")).await;
    world.store.upgrade(copy.install_id(), Default::default()).await.unwrap();
    let dropped = world.replace(&copy, &export, None).await.unwrap();
    assert_eq!((dropped.jobs, dropped.dropped_jobs, list(&copy, false).await), (0, 3, vec![]));
    assert_eq!(copy.schedules().await.unwrap().len(), 1);

    assert_eq!(with_jobs(&world, &copy, &export).await.unwrap().jobs, 3);
    for job in list(&copy, false).await {
        let mut original = scope.job(&job.id).await.unwrap().unwrap();
        (original.state, original.attempts) = (JobState::Waiting, 0);
        assert_eq!(copy.job(&job.id).await, Ok(Some(original)));
    }
    assert!(is_due(&world.store, &copy).await);
    assert_eq!(claim(&copy).await.len(), 2);
    assert_eq!(copy.cancel_job_key("key").await, Ok(true));
    world.assert_usage_is_exact().await;
}

async fn a_job_that_no_install_could_hold_is_refused_by_its_line(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install_worker("acme/worker").await;
    enqueue(&scope, "1", MINUTE, Some("key")).await;
    let export = world.export(&scope, None).await;
    for (from, to, words) in [
        (r#""id":""#, r#""id":"x"#, "line 2: `job` is not valid: a job's ID is 32 hex digits"),
        (r#""key":"key""#, r#""key":"other""#, "line 2: the job's `id` is not one for its `key`"),
        (r#""function":"work""#, r#""function":"""#, "not a valid function name"),
        (r#""attempts":0"#, r#""attempts":4294967295"#, "fewer `attempts` than `maxAttempts`"),
        (r#""attempts":0"#, r#""attempts":0,"caller":"[]""#, "the caller must be a JSON object"),
        (r#""dueAt":"20"#, r#""dueAt":"99"#, "366 days ahead at most"),
        (r#""dueAt""#, r#""due""#, "a job needs `dueAt`"),
    ] {
        assert_says(with_jobs(&world, &scope, &export.replace(from, to)).await, words);
    }
    assert_eq!(world.contents(&scope).await, export.split_once('\n').unwrap().1);
    let without_jobs = world.install("acme/desk").await;
    assert_says(with_jobs(&world, &without_jobs, &export).await, "does not ask for `jobs`");
    let line = export.lines().nth(1).unwrap();
    assert_says(world.store.seed(scope.install_id(), file(line)).await, "a seed holds no jobs");
}
