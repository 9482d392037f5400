//! Atomic calls, idempotency keys and internal functions, through both listeners.

use cubbyhole_testkit::{Backend, on_both};
use futures::future::join_all;
use reqwest::{RequestBuilder, header::HeaderValue};
use serde_json::{Value, json};

use crate::host::{Exchange, Host, Reply, manifest, text};

on_both!(racing_repeats_on_two_runners_write_once, a_failed_call_has_its_code_and_writes_nothing);

const KEY: &str = "idempotency-key";
const STATUS: &str = "idempotency-status";

async fn install(host: &Host) -> String {
    let mut manifest = manifest("script", "1.0.0");
    manifest["atomic"] = json!(true);
    manifest["warm"] = json!(true);
    manifest["functions"] = json!({"plain": {"atomic": false}, "hidden": {"internal": true}});
    host.publish(manifest, Some("script")).await;
    host.install("acme", "script").await
}

fn text_and_status(reply: &Reply) -> (String, Option<&str>) {
    (reply.text(), reply.header(STATUS))
}

async fn racing_repeats_on_two_runners_write_once(backend: Backend) {
    let first = Host::start_with(backend, &["--call-timeout", "1m"]);
    let second = Host::over(first.cli.clone(), &["--call-timeout", "1m"]);
    let (id, runners) = (install(&first).await, [&first, &second]);
    for round in 1..=5 {
        let call = |n: usize| runners[n % 2].call(&id, "run").header(KEY, round).body("add n");
        let replies = join_all((0..8).map(|n| call(n).reply())).await;
        assert!(replies.iter().all(|reply| reply.ok() == round));
        let stored = replies.iter().filter(|reply| reply.header(STATUS) == Some("stored"));
        assert_eq!(stored.count(), 1);
    }
    assert_eq!(second.call(&id, "plain").body("get n").reply().await.ok(), 5);
    for (series, expected) in [
        (r#"cubbyhole_idempotency_keys_total{status="stored"}"#, 5.0),
        (r#"cubbyhole_idempotency_keys_total{status="replayed"}"#, 35.0),
        ("cubbyhole_atomic_calls_total", 40.0),
    ] {
        assert_eq!(first.metric(series).await + second.metric(series).await, expected, "{series}");
    }
}

async fn a_failed_call_has_its_code_and_writes_nothing(backend: Backend) {
    let mut host = Host::start_with(backend, &["--call-timeout", "1m"]);
    let id = install(&host).await;
    let call = |script: &'static str| host.call(&id, "run").body(script).reply();
    let request = |script| host.public("POST", &format!("/x/{id}/")).header("x-script", script);
    let limit = call("put-keys 1001 1").await.refusal(502, "EXTENSION_FAILED");
    assert_eq!(limit["cause"], "keys-written-limit");
    request("put a 1; respond 200; trap").reply().await.refusal(502, "EXTENSION_FAILED");
    assert_eq!(request("put a 1; respond 503").reply().await.status, 503);
    request("put a 1").body(vec![b'x'; (4 << 20) + 1]).reply().await.invalid("limit of 4 MiB");
    host.configure(&id, json!({"quota": {"maxKeys": 2}})).await;
    assert_eq!(call("put-keys 3 1").await.refusal(429, "QUOTA_EXCEEDED")["limit"], 2);
    assert_eq!(request("put b 1; list").reply().await.text(), "b");
    host.serve.wait_for_stderr("1000 keys written");
}

#[tokio::test]
async fn the_header_is_checked_only_for_an_atomic_function() {
    let host = Host::start(Backend::Sqlite);
    let id = install(&host).await;
    let call = |function| host.call(&id, function).body("add n");
    assert_eq!(text_and_status(&call("run").reply().await), ("1".into(), None));
    for (key, count, status) in
        [("abc", "2", "stored"), ("\"abc\"", "3", "stored"), ("abc", "2", "replayed")]
    {
        let reply = call("run").header(KEY, key).reply().await;
        assert_eq!(text_and_status(&reply), (count.into(), Some(status)));
    }
    let reused = call("other").header(KEY, "abc").reply().await;
    assert_eq!(reused.refusal(409, "CONFLICT")["cause"], "idempotency-key-reused");

    let keyed = |request: RequestBuilder, keys: &[&[u8]]| {
        let values = keys.iter().map(|key| HeaderValue::from_bytes(key).unwrap());
        values.fold(request, |request, key| request.header(KEY, key)).reply()
    };
    for (keys, words) in [
        (&[&b""[..]][..], "1 to 255 characters"),
        (&[&[b'k'; 256]], "the limit is 255"),
        (&[b"\xff"], "not UTF-8"),
        (&[b"a", b"b"], "more than once"),
    ] {
        keyed(call("run"), keys).await.invalid(words);
        let ignored = keyed(call("plain"), keys).await;
        assert_eq!((ignored.status, ignored.header(STATUS)), (200, Some("ignored")));
    }

    let path = format!("/v1/installs/{id}/call/run");
    let replayed = host.admin("POST", &path).header(KEY, "abc").body("add n").reply().await;
    let report = replayed.ok();
    assert_eq!((&report["output"], &report["idempotencyStatus"]), (&json!(2), &json!("replayed")));
    assert_eq!(replayed.header(STATUS), Some("replayed"));
    host.admin("POST", &path).header(KEY, "abc").reply().await.refusal(409, "CONFLICT");
}

#[tokio::test]
async fn an_internal_function_exists_only_for_the_operator() {
    let host = Host::start(Backend::Sqlite);
    let id = install(&host).await;
    let path = |function| format!("/v1/installs/{id}/call/{function}");
    let hidden = host.call(&id, "hidden").header(KEY, "a").body("add n");
    assert_eq!(hidden.reply().await.ok(), 1);
    assert_eq!(host.admin("POST", &path("hidden")).body("add n").reply().await.ok()["output"], 2);
    for scope in
        [json!({"scope": "tenant", "tenant": "acme"}), json!({"scope": "install", "install": id})]
    {
        let (_, token) = host.token(scope).await;
        let call = |function| host.anonymous("POST", &path(function)).bearer_auth(&token);
        for name in ["hidden", "%68idden"] {
            call(name).header(KEY, "a").body("add n").reply().await.refusal(404, "NOT_FOUND");
        }
        assert_eq!(call("run").body("get n").reply().await.ok(), 2);
    }
}

#[tokio::test]
async fn the_log_has_the_last_run_and_one_failure() {
    let mut host = Host::start_with(Backend::Sqlite, &["--log-format", "json"]);
    let id = install(&host).await;
    host.call(&id, "run").body("put k old").reply().await;
    host.cli.ok(&["kv", "put", &id, "default", "k", "2"]);
    let call = host.call(&id, "run").header("x-request-id", "traced").body("get k; log; fail");
    call.reply().await.refusal(422, "EXTENSION_ERROR");
    assert_eq!(host.metric("cubbyhole_atomic_conflicts_total").await, 1.0);

    host.serve.wait_for_stderr("a call failed");
    let log = host.serve.stderr();
    let lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let lines = lines.filter(|line| line["target"] == "guest" && line["request_id"] == "traced");
    let messages: Vec<_> = lines.map(|line| text(&line["message"])).collect();
    assert_eq!(messages, ["2", "a call failed: the extension failed: as asked"], "{log}");
}

#[tokio::test]
async fn metrics_count_runs_conflicts_and_the_cache() {
    let host = Host::start_with(Backend::Sqlite, &["--call-timeout", "1m"]);
    let uncached = Host::over(host.cli.clone(), &["--row-cache", "0", "--call-timeout", "1m"]);
    let id = install(&host).await;
    for (runner, count) in [(&host, 1), (&uncached, 2), (&host, 3)] {
        assert_eq!(runner.call(&id, "run").body("add n").reply().await.ok(), count);
    }
    let metric = async |name: &str| host.metric(&format!("cubbyhole_{name}")).await;
    for (name, expected) in
        [("atomic_calls_total", 2.0), ("atomic_runs_total", 3.0), ("atomic_conflicts_total", 1.0)]
    {
        assert_eq!(metric(name).await, expected, "{name}");
    }
    for name in ["row_cache_hits_total", "row_cache_misses_total", "row_cache_bytes"] {
        assert!(metric(name).await > 0.0, "{name}");
    }
    assert_eq!(uncached.metric("cubbyhole_row_cache_bytes").await, 0.0);
}

#[tokio::test]
async fn calls_that_get_no_turn_in_time_are_unavailable_and_the_log_names_the_key() {
    let mut host = Host::start_with(Backend::Sqlite, &["--call-timeout", "3s"]);
    let id = install(&host).await;
    host.call(&id, "plain").body("put hot 0").reply().await.ok();
    // One after another they would take 8 s.
    let call = |_| host.call(&id, "run").body("add hot; sleep 200").reply();
    let replies = join_all((0..40).map(call)).await;
    let count = |status| replies.iter().filter(|reply| reply.status == status).count();
    assert!(count(200) > 0 && count(503) > 0, "{} and {}", count(200), count(503));
    assert_eq!(host.call(&id, "plain").body("get hot").reply().await.ok(), count(200));
    for name in ["atomic_waits_total", "atomic_wait_seconds_sum"] {
        assert!(host.metric(&format!("cubbyhole_{name}")).await > 0.0, "{name}");
    }
    host.serve.wait_for_stderr("contending for the key `hot` in `default`");
}
