//! Jobs that fail.

use std::time::Duration;

use cubbyhole_rules::{JobOutcome::*, JobState, NewJob};
use cubbyhole_runtime::CallError;
use cubbyhole_testkit::{Backend, on_both};
use serde_json::json;

use super::{DAY, FUNCTIONS, HOUR, Worker, fields, outcomes, parse, put};
use crate::host::assert_contains;

on_both!(
    a_job_backs_off_until_it_has_failed_and_can_then_be_retried,
    only_the_attempt_that_succeeds_counts_for_an_atomic_function,
    a_job_that_can_never_run_fails_once,
    a_job_can_call_an_internal_function,
);

async fn a_job_backs_off_until_it_has_failed_and_can_then_be_retried(backend: Backend) {
    let it = Worker::on(backend).await;
    let id = it.call("atomic", "enqueue atomic {if mended - fail; add n}").await;
    for (attempt, seconds) in (1..).zip([1, 3, 9, 27, 81, 243, 729, 2187, 2880]) {
        let before = it.now();
        assert_eq!(outcomes(&it.run_due().await), [(attempt, Retrying)]);
        let (job, after) = (it.job(&id).await.unwrap(), it.now());
        assert_eq!((job.state, job.last_error.as_deref()), (JobState::Waiting, Some("as asked")));
        let back_off = before + seconds * 1000..=after + seconds * 1250;
        assert!(back_off.contains(&job.due_at.0), "{job:?} is not due in {back_off:?}");
        it.advance(HOUR);
    }
    assert_eq!(outcomes(&it.run_due().await), [(10, Failed)]);
    it.advance(6 * DAY);
    assert_eq!(outcomes(&it.run_due().await), []);
    assert_eq!(it.jobs().await, []);
    let failed = &parse(&it.call("plain", "jobs failed").await)[0];
    let seen = json!([failed["id"], failed["state"], failed["attempts"], failed["lastError"]]);
    assert_eq!(seen, json!([id, "failed", 10, "as asked"]));

    put(&it.scope, "mended", "1").await;
    it.scope.retry_job(&id).await.unwrap();
    assert_eq!(outcomes(&it.run_due().await), [(1, Done)]);
    assert_eq!((it.stored("n").await.as_deref(), it.job(&id).await), (Some("1"), None));
}

async fn only_the_attempt_that_succeeds_counts_for_an_atomic_function(backend: Backend) {
    let it = Worker::on(backend).await;
    for (function, count) in [("atomic", "1"), ("plain", "3")] {
        let steps =
            format!("add {function}; enqueue atomic {{add after.{function}}}; fail-until 3");
        let id = it.call("atomic", &format!("enqueue {function} {{{steps}}}")).await;
        let mut attempts = Vec::new();
        for _ in 0..4 {
            attempts.extend(it.run_due().await.into_iter().filter(|it| it.job.id == id));
            it.advance(HOUR);
        }
        assert_eq!(outcomes(&attempts), [(1, Retrying), (2, Retrying), (3, Done)]);
        assert_eq!(it.stored(function).await.unwrap(), count);
        assert_eq!(it.stored(&format!("after.{function}")).await.unwrap(), count);
    }
}

#[tokio::test]
async fn a_trap_or_a_limit_is_the_jobs_last_error() {
    let it = Worker::with(Backend::Sqlite, |it| it.call_time = Duration::from_secs(2)).await;
    let mut jobs = Vec::new();
    for function in FUNCTIONS {
        for (step, cause) in [("trap", "as asked"), ("sleep", "time limit")] {
            let mut job = NewJob::new(function, step);
            job.attempts = Some(1);
            jobs.push((it.scope.enqueue(&job).await.unwrap(), cause));
        }
    }
    assert_eq!(outcomes(&it.run_due().await), [(1, Failed); 4]);
    for (id, cause) in jobs {
        assert_contains(it.job(&id).await.unwrap().last_error.unwrap(), cause);
    }
}

async fn a_job_that_can_never_run_fails_once(backend: Backend) {
    let it = Worker::on(backend).await;
    let without_handler = it.host.install("acme", "kv-http", fields()).await;
    for (scope, cause) in [(&it.scope, "unknown function missing"), (&without_handler, "handler")] {
        let id = scope.enqueue(&NewJob::new("missing", "")).await.unwrap();
        assert_eq!(outcomes(&it.run_due().await), [(1, Failed)]);
        assert_contains(scope.job(&id).await.unwrap().unwrap().last_error.unwrap(), cause);
    }
    it.advance(DAY);
    assert_eq!(outcomes(&it.run_due().await), []);
}

async fn a_job_can_call_an_internal_function(backend: Backend) {
    let it = Worker::on(backend).await;
    let refused = it.host.call(&it.scope, "hidden", "add n").await;
    assert_eq!(refused, Err(CallError::NoFunction("hidden".to_owned())));
    it.call("atomic", "enqueue hidden {add n}").await;
    assert_eq!(outcomes(&it.run_due().await), [(1, Done)]);
    assert_eq!(it.stored("n").await.unwrap(), "1");
}
