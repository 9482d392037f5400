//! Calls to a handler, over HTTP.

use std::time::Duration;

use async_nats::ConnectOptions;
use cubbyhole_testkit::{Backend, Nats, Signal, eventually, on_both};
use futures::future::join_all;
use serde_json::json;

use crate::{
    doors::Door,
    host::{Exchange, Host, column, manifest, text},
    nats_bus::{Plugin, WriteLock},
};

on_both!(
    what_a_guest_wrote_is_read_over_http_and_nats,
    a_call_passes_bytes_and_says_whose_fault_a_failure_is,
    a_second_runner_serves_a_new_and_an_upgraded_install,
);

const RUNNING: &str = r#"cubbyhole_guest_instances{state="running"}"#;

/// The counter gets and then puts, so it counts concurrent calls only if it is atomic.
async fn publish_counter(host: &Host) {
    let mut counter = manifest("counter", "1.0.0");
    counter["atomic"] = json!(true);
    host.publish(counter, Some("counter")).await;
}

async fn what_a_guest_wrote_is_read_over_http_and_nats(backend: Backend) {
    let nats = Nats::start();
    let bridge = ["--nats", &nats.url(), "--nats-tenant", "acme", "--nats-lease", "600"];
    let host = Host::start_with(backend, &bridge);
    publish_counter(&host).await;
    let (acme, globex) =
        (host.install("acme", "counter").await, host.install("globex", "counter").await);
    for reply in join_all((0..20).map(|_| host.call(&acme, "increment").reply())).await {
        reply.ok();
    }
    let door = Door::new(&host, acme.clone(), true);
    assert_eq!(door.send("get", json!({"key": "count"})).await.ok()["value"], 20);
    door.send("put", json!({"key": "count", "value": 99})).await.ok();
    let next = host.call(&acme.to_uppercase(), "increment").reply().await;
    assert_eq!(next.ok(), json!({"count": 100}));
    assert_eq!(host.call(&globex, "get").reply().await.ok(), json!({"count": 0}));

    let plugin = Plugin::connect(&nats.url(), ConnectOptions::new()).await;
    plugin.wait_for_bridge().await;
    assert_eq!(plugin.get("counter", "count").await, Some(json!(100)));
    plugin.set("counter", "count", json!(7)).await;
    assert_eq!(host.call(&acme, "get").reply().await.ok(), json!({"count": 7}));
}

async fn a_call_passes_bytes_and_says_whose_fault_a_failure_is(backend: Backend) {
    let mut host = Host::start_with(backend, &["--call-timeout", "1m"]);
    let probe = host.guest("acme", "probe").await;
    let call = |function, input: &[u8]| host.call(&probe, function).body(input.to_vec()).reply();
    for (input, media_type) in [
        (&b"{\"n\": 1e400}\n"[..], "application/json"),
        (b"\xff\0<script>", "application/octet-stream"),
        (&vec![b'x'; 4 << 20], "application/octet-stream"),
    ] {
        let echo = call("echo", input).await;
        assert!(echo.status == 200 && echo.bytes == input);
        assert_eq!(echo.header("content-type"), Some(media_type));
    }
    call("echo", &vec![b'x'; (4 << 20) + 1]).await.invalid("the limit is 4194304");

    let failed = call("fail", b"no such game").await;
    failed.refusal(422, "EXTENSION_ERROR");
    assert_eq!(failed.json()["message"], "no such game");
    assert_eq!(call("panic", b"").await.refusal(502, "EXTENSION_FAILED"), json!({"cause": "trap"}));
    let hasty = Host::over(host.cli.clone(), &["--call-timeout", "200ms"]);
    let late = hasty.call(&probe, "sleep").reply().await;
    assert_eq!(late.refusal(502, "EXTENSION_FAILED")["cause"], "time-limit");
    assert_eq!(host.metric("cubbyhole_guest_traps_total").await, 1.0);
    host.call(&host.notes("acme").await, "any").reply().await.refusal(404, "NOT_FOUND");

    host.admin("POST", &format!("/v1/installs/{probe}/archive")).reply().await.ok();
    call("echo", b"").await.refusal(403, "UNAUTHORIZED");
    assert!(host.serve.wait_for_stderr("a call failed").contains(&probe));
}

#[tokio::test]
async fn the_operators_call_shows_log_lines_and_a_backtrace() {
    let host = Host::start(Backend::Sqlite);
    let probe = host.guest("acme", "probe").await;
    let call = async |function: &str, input: &'static str| {
        let path = format!("/v1/installs/{probe}/call/{function}");
        host.admin("POST", &path).body(input).reply().await.ok()
    };
    assert_eq!(call("echo", "[1.10]").await["output"], json!([1.1]));
    assert_eq!(call("echo?text=true", "[1.10]").await["outputText"], "[1.10]");
    assert_eq!(call("log", "hello").await["logs"], json!([{"level": "info", "message": "hello"}]));
    let printed = json!({"items": call("print", "x").await["logs"]});
    assert_eq!(column(&printed, "level"), json!(["stdout", "stderr"]));

    let crashed = call("panic", "").await;
    assert_eq!(
        (&crashed["ok"], &crashed["error"]["code"]),
        (&json!(false), &json!("EXTENSION_FAILED"))
    );
    assert!(text(&crashed["error"]["message"]).contains("the probe gave up"));
    assert!(crashed["error"]["details"]["backtrace"].to_string().contains("give_up"));
}

async fn a_second_runner_serves_a_new_and_an_upgraded_install(backend: Backend) {
    let first = Host::start(backend);
    let second = Host::over(first.cli.clone(), &[]);
    publish_counter(&first).await;
    let install = first.install("acme", "counter").await;
    for reply in join_all((0..8).map(|_| second.call(&install, "increment").reply())).await {
        reply.ok();
    }
    assert_eq!(second.metric("cubbyhole_compile_seconds_count").await, 1.0);

    first.publish(manifest("counter", "2.0.0"), Some("probe")).await;
    first.admin("POST", &format!("/v1/installs/{install}/upgrade")).reply().await.ok();
    tokio::time::sleep(Duration::from_millis(1100)).await;
    assert_eq!(second.call(&install, "echo").body("2").reply().await.ok(), 2);
    let door = Door::new(&second, install, false);
    assert_eq!(door.send("get", json!({"key": "count"})).await.ok()["value"], 8);
}

#[tokio::test]
async fn a_busy_tenant_leaves_instances_to_the_others() {
    let args = ["--instances", "3", "--tenant-instances", "2", "--call-timeout", "5m"];
    let host = Host::start_with(Backend::Sqlite, &args);
    let (busy, quiet) = (host.guest("busy", "probe").await, host.guest("quiet", "probe").await);
    let mut sleepers = tokio::task::JoinSet::new();
    let mut sleep = async |install: &str| {
        sleepers.spawn(host.call(install, "sleep").send());
        let expected = sleepers.len() as f64;
        eventually("it is running", async || host.metric(RUNNING).await == expected).await;
    };
    sleep(&busy).await;
    sleep(&busy).await;
    host.call(&busy, "empty").reply().await.refusal(429, "RATE_LIMITED");
    host.call(&quiet, "empty").reply().await.ok();
    sleep(&quiet).await;
    host.call(&quiet, "empty").reply().await.refusal(503, "UNAVAILABLE");

    // Callers that hang up take their calls with them.
    sleepers.shutdown().await;
    eventually("the slots are free", async || host.metric(RUNNING).await == 0.0).await;
}

#[tokio::test]
async fn sigterm_lets_a_running_call_finish_its_write() {
    let mut host = Host::start_with(Backend::Sqlite, &["--call-timeout", "1m"]);
    let probe = host.guest("acme", "probe").await;
    let lock = WriteLock::take(host.cli.database()).await;
    let call = tokio::spawn(host.call(&probe, "compute").send());
    eventually("it is running", async || host.metric(RUNNING).await == 1.0).await;
    host.serve.signal(Signal::TERM);
    eventually("it drains", async || host.admin("GET", "/readyz").reply().await.status == 503)
        .await;
    drop(lock);
    assert_eq!(call.await.unwrap().unwrap().text().await.unwrap(), "1");
    assert!(host.serve.wait().success());
    assert_eq!(host.cli.ok(&["kv", "get", &probe, "default", "computed"]).trim(), "1");
}
