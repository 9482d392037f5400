//! Calls of a handler.

use std::{num::NonZeroU32, sync::atomic::Ordering::SeqCst, time::Duration};

use cubbyhole_rules::{Error, Quota};
use cubbyhole_runtime::{CallError, CallOptions, Limit};
use cubbyhole_store::UpgradeOptions;
use cubbyhole_testkit::{Backend, eventually, on_both};
use futures::future::join_all;
use serde_json::json;

use super::Scripted;
use crate::host::{Lines, MIB, assert_contains};

on_both!(
    a_call_sees_its_own_writes_and_commits_all_or_none,
    a_counter_of_plain_reads_and_writes_loses_nothing,
    nothing_that_rests_on_a_stale_read_reaches_the_caller,
    only_the_last_runs_lines_are_delivered,
    an_instance_that_lost_writes_or_a_run_is_dropped,
    a_caller_who_leaves_writes_nothing,
    a_call_past_a_limit_names_it_and_writes_nothing,
    a_quota_is_judged_at_the_commit,
    a_run_that_is_thrown_away_is_not_rate_limited,
    a_call_that_an_upgrade_overtakes_follows_the_new_manifest,
);

async fn a_call_sees_its_own_writes_and_commits_all_or_none(backend: Backend) {
    let it = Scripted::on(backend).await;
    assert_eq!(it.run("put b 2; put a 1; get a; list").await.unwrap(), "1 a b");
    assert_eq!(it.run("put a 3; put c 4; fail").await.unwrap_err().code(), "failed");
    assert_eq!(it.run("put a 3; put c 4; trap").await.unwrap_err().code(), "trap");
    assert_eq!((it.stored("a").await.unwrap(), it.stored("c").await), ("1".into(), None));
    assert_eq!(it.run("get a; list").await.unwrap(), "1 a b");

    it.host.call(&it.scope, "plain", "put c 4; trap").await.unwrap_err();
    assert_eq!(it.stored("c").await.unwrap(), "4");
}

async fn a_counter_of_plain_reads_and_writes_loses_nothing(backend: Backend) {
    let it = Scripted::on(backend).await;
    let answers = join_all((0..40).map(|_| it.run("add n"))).await;
    let mut counts: Vec<u32> = answers.into_iter().map(|n| n.unwrap().parse().unwrap()).collect();
    counts.sort_unstable();
    assert_eq!(counts, Vec::from_iter(1..=40));
    assert_eq!(it.stored("n").await.unwrap(), "40");
}

async fn nothing_that_rests_on_a_stale_read_reaches_the_caller(backend: Backend) {
    let it = Scripted::on(backend).await;
    for step in ["output 1", "put seen old", "fail", "trap", "spin", "sleep", "put-keys 1001 1"] {
        it.make_stale("k").await;
        assert_eq!(it.run(&format!("if k old {step}; get k")).await.unwrap(), "new", "{step}");
        assert_eq!(it.calls_and_runs(), (1, 2), "{step}");
    }
    assert_eq!(it.run("list").await.unwrap(), "k");
}

async fn only_the_last_runs_lines_are_delivered(backend: Backend) {
    let (it, lines) = (Scripted::on(backend).await, Lines::default());
    for (end, code) in [
        ("", None),
        ("fail", Some("failed")),
        ("trap", Some("trap")),
        ("put-keys 1001 1", Some("keys-written-limit")),
    ] {
        it.make_stale("k").await;
        let script = format!("get k; log; print; {end}");
        let answer = it.host.call_with(&it.scope, "run", &script, lines.options()).await;
        assert_eq!(answer.err().map(|error| error.code()), code);
        assert_eq!(it.calls_and_runs(), (1, 2), "{end}");
        let lines = lines.take();
        assert_eq!(lines[..2], ["info new", "stderr new"], "{end}");
        assert!(!lines.iter().any(|line| line.ends_with(" old")), "{lines:?}");
    }
}

async fn an_instance_that_lost_writes_or_a_run_is_dropped(backend: Backend) {
    let it = Scripted::on(backend).await;
    assert_eq!(it.run("put a 1; calls").await.unwrap(), "1");
    it.run("get a; fail").await.unwrap_err();
    assert_eq!(it.host.call(&it.scope, "plain", "put a 2; calls").await.unwrap(), "3");
    assert_eq!(it.stored("a").await.unwrap(), "2");

    it.run("put a 3; fail").await.unwrap_err();
    assert_eq!(it.run("calls").await.unwrap(), "1");
    it.make_stale("k").await;
    assert_eq!(it.run("get k; calls").await.unwrap(), "new 1");

    assert_eq!(it.host.runtime.stats().warm, 1);
    it.host.store.archive(it.scope.install_id()).await.unwrap();
    eventually("the archive drops it", async || it.host.runtime.stats().warm == 0).await;
}

async fn a_caller_who_leaves_writes_nothing(backend: Backend) {
    let it = Scripted::on(backend).await;
    tokio::select! {
        answer = it.run("put a 1; sleep") => panic!("{answer:?}"),
        () = eventually("it has written", async || it.counts.puts.load(SeqCst) == 1) => {}
    }
    it.host.runtime.drain().await;
    assert_eq!(it.run("get a; calls").await.unwrap(), "- 1");
    assert_eq!(it.stored("a").await, None);
}

async fn a_call_past_a_limit_names_it_and_writes_nothing(backend: Backend) {
    let it = Scripted::on(backend).await;
    let stops = async |script: &str, limit, words| {
        let error = it.run(&format!("put mark 1; {script}")).await.unwrap_err();
        assert_eq!(error, CallError::Limit(limit));
        assert_contains(error, words);
        assert_eq!(it.stored("mark").await, None);
    };
    stops("put-keys 1000 1", Limit::KeysWritten(1000), "1000 keys written").await;
    stops("put-keys 65 65536", Limit::BytesWritten(4 * MIB), "4 MiB written").await;
    stops("output 4194305", Limit::Output(4 * MIB), "output limit").await;
    stops("get-keys 10000", Limit::RowsRead(10_000), "10000 rows read").await;
    it.host.call(&it.scope, "plain", "put-keys 257 65536").await.unwrap();
    stops("get-keys 257", Limit::BytesRead(16 * MIB), "16 MiB read").await;
}

#[tokio::test]
async fn a_loop_that_rests_on_no_stale_read_ends_at_the_time_limit() {
    let time = Duration::from_secs(1);
    let it = Scripted::with(Backend::Sqlite, |options| options.call_time = time).await;
    assert_eq!(it.run("put a 1; spin").await, Err(CallError::Limit(Limit::Time(time))));
    assert_eq!((it.calls_and_runs(), it.stored("a").await), ((1, 1), None));
}

async fn a_quota_is_judged_at_the_commit(backend: Backend) {
    let (it, lines) = (Scripted::on(backend).await, Lines::default());
    let quota = Quota::new(Some(2), None);
    it.host.store.configure(it.scope.install_id(), move |all| all.quota = quota).await.unwrap();
    let script = "put-keys 3 1; list; log";
    let over = it.host.call_with(&it.scope, "run", script, lines.options()).await;
    assert!(matches!(over, Err(CallError::Store(Error::QuotaExceeded(_)))), "{over:?}");
    assert_eq!(lines.take(), ["info k0 k1 k2"]);
    assert_eq!(it.run("list; calls; put-keys 2 1").await.unwrap(), "1");
}

async fn a_run_that_is_thrown_away_is_not_rate_limited(backend: Backend) {
    let it = Scripted::on(backend).await;
    let rate = NonZeroU32::new(20);
    it.host.store.configure(it.scope.install_id(), move |all| all.rate_limit = rate).await.unwrap();
    it.make_stale("k").await;
    // Both runs together make more operations than the limit allows.
    assert_eq!(it.run(&"get k;".repeat(15)).await.unwrap(), ["new"; 15].join(" "));
    assert_eq!(it.calls_and_runs(), (1, 2));
    assert_contains(it.run(&"get k;".repeat(2000)).await.unwrap_err(), "RateLimited");
}

async fn a_call_that_an_upgrade_overtakes_follows_the_new_manifest(backend: Backend) {
    let it = Scripted::on(backend).await;
    it.host.add("script", json!({"version": "2.0.0"})).await;
    let upgrade = async {
        eventually("it has written", async || it.counts.puts.load(SeqCst) == 1).await;
        it.host.store.upgrade(it.scope.install_id(), UpgradeOptions::default()).await.unwrap();
        it.host.call(&it.scope, "run", "put go 1").await.unwrap();
    };
    let (answer, ()) = tokio::join!(it.run("add a; if go - sleep; fail"), upgrade);
    assert_eq!(answer.unwrap_err().code(), "failed");
    assert_eq!(it.stored("a").await.unwrap(), "1", "version 2 is not atomic");
}

#[tokio::test]
async fn an_internal_function_runs_only_where_that_is_allowed() {
    let it = Scripted::on(Backend::Sqlite).await;
    let refused = it.host.call(&it.scope, "hidden", "add n").await;
    assert_eq!(refused, Err(CallError::NoFunction("hidden".to_owned())));
    let mut options = CallOptions::default();
    options.allow_internal = true;
    let allowed = it.host.call_with(&it.scope, "hidden", "add n; calls", options).await;
    assert_eq!(allowed.unwrap(), "1 1");
}
