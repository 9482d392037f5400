//! What a guest does with jobs, and when they run.

use cubbyhole_rules::{JobOutcome::*, JobState};
use cubbyhole_testkit::{Backend, eventually, on_both};
use serde_json::{Value, json};

use super::{DAY, FUNCTIONS, HOUR, MINUTE, Worker, outcomes, parse, put, stored_at, until_go};
use crate::host::assert_contains;

on_both!(
    a_guest_reads_lists_and_cancels_its_jobs,
    a_failed_call_leaves_a_job_only_if_it_is_plain,
    an_atomic_call_that_runs_again_leaves_one_job,
    a_job_is_not_run_before_its_time,
    a_running_dispatcher_starts_no_job_early,
    a_job_can_enqueue_its_own_key_and_cannot_cancel_itself,
    jobs_with_one_key_take_turns,
    a_cancelled_job_that_is_running_writes_only_if_it_is_plain,
);

async fn a_guest_reads_lists_and_cancels_its_jobs(backend: Backend) {
    let it = Worker::on(backend).await;
    for function in FUNCTIONS {
        let (call, due) = (async |script: &str| it.call(function, script).await, it.now() + DAY);
        let replaced = call("enqueue old key=k {add old}").await;
        let id = call(&format!("enqueue new at={due} key=k attempts=3 {{add new}}")).await;
        assert_eq!(call(&format!("job {replaced}; cancel {replaced}")).await, "null false");
        let mut job = json!({
            "id": id, "function": "new", "state": "waiting", "key": "k", "dueAt": due,
            "attempts": 0, "maxAttempts": 3, "lastError": null, "input": "add new",
        });
        assert_eq!(parse(&call(&format!("job {id}")).await), job);

        // The guest turns pages of two, and an atomic call sees the jobs that it has yet to commit.
        let answer = call("repeat 4 {enqueue other}; jobs").await;
        let (ids, listed) = answer.rsplit_once(' ').unwrap();
        let listed: Vec<Value> = serde_json::from_str(listed).unwrap();
        let mut expected: Vec<_> = ids.split(' ').chain([&*id]).collect();
        expected.sort_unstable();
        assert_eq!(Vec::from_iter(listed.iter().map(|job| job["id"].clone())), expected);
        job["input"] = Value::Null;
        assert!(listed.contains(&job), "{listed:?}");

        assert_eq!(call("cancel-key k; cancel-key k").await, "true false");
        for id in ids.split(' ') {
            assert_eq!(call(&format!("cancel {id}; cancel {id}")).await, "true false");
        }
        assert_eq!(call("jobs; jobs failed").await, "[] []");
    }
}

#[tokio::test]
async fn a_guest_is_told_what_is_wrong_with_a_job() {
    let it = Worker::on(Backend::Sqlite).await;
    for function in FUNCTIONS {
        for (options, cause) in [
            ("attempts=0".to_owned(), "1 to 100 attempts"),
            ("attempts=101".to_owned(), "1 to 100 attempts"),
            (format!("after={}", u64::MAX), "366 days ahead at most"),
            (format!("at={}", u64::MAX), "366 days ahead at most"),
            (format!("at={}", it.now() + 367 * DAY), "366 days ahead at most"),
            ("key=".to_owned(), "key"),
            (format!("key={}", "k".repeat(256)), "255"),
            (format!("{{{}}}", "x".repeat(65_537)), "65536"),
        ] {
            let script = format!("enqueue any {options}");
            assert_contains(it.host.call(&it.scope, function, &script).await.unwrap_err(), cause);
        }
    }
    assert_eq!(it.jobs().await, []);

    it.host.add("script", json!({"name": "jobless"})).await;
    let jobless = it.host.install_as("acme", "jobless", "jobless").await;
    for script in ["enqueue any", "cancel 1", "cancel-key k", "job 1", "jobs"] {
        let denied = it.host.call(&jobless, "any", script).await.unwrap_err();
        assert_contains(denied, r#"Capability("jobs")"#);
    }
}

async fn a_failed_call_leaves_a_job_only_if_it_is_plain(backend: Backend) {
    let it = Worker::on(backend).await;
    for (function, left) in [("atomic", 0), ("plain", 1)] {
        for ending in ["fail", "trap"] {
            let script = format!("enqueue atomic {{add n}}; {ending}");
            it.host.call(&it.scope, function, &script).await.unwrap_err();
            assert_eq!(it.run_due().await.len(), left, "{function}: {ending}");
        }
    }
    assert_eq!(it.stored("n").await.unwrap(), "2");
}

async fn an_atomic_call_that_runs_again_leaves_one_job(backend: Backend) {
    let it = Worker::on(backend).await;
    let other = it.host.another_runtime().await;
    let elsewhere = other.store().scope(it.scope.install_id()).await.unwrap().unwrap();
    // This runner caches the key as it was, so the first run takes the wrong branch.
    put(&elsewhere, "k", "old").await;
    it.call("atomic", "get k").await;
    put(&elsewhere, "k", "new").await;
    let id = it.call("atomic", "enqueue kept; if k old enqueue stale").await;

    let jobs = it.jobs().await;
    assert_eq!(Vec::from_iter(jobs.iter().map(|job| (&*job.id, &*job.function))), [(&*id, "kept")]);
}

async fn a_job_is_not_run_before_its_time(backend: Backend) {
    let it = Worker::on(backend).await;
    for function in FUNCTIONS {
        let due = it.now() + DAY;
        let script = format!("enqueue a after={DAY}; enqueue b at={due}; enqueue past at=1");
        it.call(function, &script).await;
        it.advance(DAY - 10 * MINUTE);
        let ran = it.run_due().await;
        assert_eq!(Vec::from_iter(ran.iter().map(|it| &it.job.function)), ["past"]);
        it.advance(10 * MINUTE);
        assert_eq!(outcomes(&it.run_due().await), [(1, Done); 2]);
    }
}

async fn a_running_dispatcher_starts_no_job_early(backend: Backend) {
    let it = Worker::on(backend).await;
    let _dispatcher = it.start();
    let delays = (0..12).map(|n| n * 70);
    let enqueue = |delay| format!("enqueue plain after={delay} {{clock; keep began.{delay}}};");
    // A delay counts from the commit, which comes well after the guest has asked for it.
    let script = delays.clone().map(enqueue).collect::<String>() + "put made 1; sleep 300";
    it.call("atomic", &script).await;
    it.attempts(delays.clone().count()).await;
    let made = stored_at(&it.scope, "made").await.0;
    for delay in delays {
        let began: i64 = it.stored(&format!("began.{delay}")).await.unwrap().parse().unwrap();
        assert!(began >= made + delay, "{} ms early", made + delay - began);
    }
}

async fn a_job_can_enqueue_its_own_key_and_cannot_cancel_itself(backend: Backend) {
    let it = Worker::on(backend).await;
    for function in FUNCTIONS {
        let steps = format!("cancel $id; cancel-key k; keep cancelled; again key=k after={HOUR}");
        it.call("atomic", &format!("enqueue {function} key=k {{{steps}}}")).await;
        for _ in 0..3 {
            assert_eq!(outcomes(&it.run_due().await), [(1, Done)]);
            assert_eq!(it.stored("cancelled").await.unwrap(), "false false");
            assert_eq!(it.jobs().await.len(), 1);
            it.advance(HOUR);
        }
        assert!(it.scope.cancel_job_key("k").await.unwrap());
    }
}

async fn jobs_with_one_key_take_turns(backend: Backend) {
    let it = Worker::on(backend).await;
    let _dispatcher = it.start();
    let first = it.call("atomic", "enqueue plain key=k {wait go; fail}").await;
    it.runs(1).await;
    let second = it.call("atomic", "enqueue plain key=k").await;
    // A later job passes it.
    let later = it.call("atomic", "enqueue plain after=300").await;
    assert_eq!(it.attempts(1).await[0].job.id, later);
    assert_eq!(it.job(&second).await.unwrap().state, JobState::Waiting);

    put(&it.scope, "go", "1").await;
    let mut ended: Vec<_> = it.attempts(2).await;
    ended.sort_by_key(|it| it.job.id != first);
    assert_eq!(
        outcomes(&ended),
        [(1, Lost), (1, Done)],
        "the one that was replaced is not retried"
    );
    assert_eq!(it.jobs().await, []);
}

async fn a_cancelled_job_that_is_running_writes_only_if_it_is_plain(backend: Backend) {
    for (function, ending, outcome, written) in [
        ("atomic", "", Lost, None),
        ("plain", "", Done, Some("1")),
        ("plain", "fail", Lost, Some("1")),
    ] {
        let it = Worker::on(backend).await;
        let _dispatcher = it.start();
        let steps = format!("{}; add n; {ending}", until_go(function));
        let id = it.call("atomic", &format!("enqueue {function} {{{steps}}}")).await;
        let is_running = async || it.job(&id).await.unwrap().state == JobState::Running;
        eventually("the job to run", is_running).await;
        assert_eq!(it.call("plain", &format!("cancel {id}; put go 1")).await, "true");

        assert_eq!(outcomes(&it.attempts(1).await), [(1, outcome)]);
        assert_eq!((it.stored("n").await.as_deref(), it.job(&id).await), (written, None));
    }
}
