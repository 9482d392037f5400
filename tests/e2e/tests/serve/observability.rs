//! Logs, metrics, the console's counts and the sweeper.

use std::{collections::BTreeSet, time::Duration};

use cubbyhole_testkit::{Backend, eventually, on_both};
use serde_json::{Value, json};

use crate::{
    doors::Door,
    host::{Exchange, Host},
    nats_bus::WriteLock,
};

on_both!(
    a_log_line_names_the_tenant_the_install_and_the_request,
    metrics_count_and_do_not_grow_with_installs,
    the_sweeper_runs_and_reports,
    a_slow_write_and_a_slow_sweep_are_warned_of,
);

async fn a_log_line_names_the_tenant_the_install_and_the_request(backend: Backend) {
    let mut host = Host::start_with(backend, &["--log", "debug", "--log-format", "json"]);
    let install = host.notes("acme").await;
    let door = Door::new(&host, install.clone(), true);
    let put = |id| {
        let request =
            door.request("put", json!({"key": "traced\n\u{1b}[2J", "value": "confidential"}));
        request.header("x-request-id", id).reply()
    };
    assert_eq!(put("order-17").await.header("x-request-id"), Some("order-17"));
    let (first, second) = (put("not plain\"").await, put("not plain\"").await);
    assert!(!first.header("x-request-id").unwrap().contains("plain"));
    assert_ne!(first.header("x-request-id"), second.header("x-request-id"));

    assert!(host.serve.terminate().success());
    let log = host.serve.stderr();
    assert!(log.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{log}");
    let line = log.lines().find(|line| line.contains("traced")).expect("the key is logged");
    for part in ["order-17", "acme", &install] {
        assert!(line.contains(part), "{part} is not in {line}");
    }
    assert!(!log.contains("confidential") && !log.contains('\u{1b}'));
}

async fn metrics_count_and_do_not_grow_with_installs(backend: Backend) {
    let host = Host::start_with(backend, &["--sweep-interval", "0"]);
    let work = async |tenant: &str| {
        let door = Door::new(&host, host.guest(tenant, "counter").await, false);
        host.call(&door.install, "increment").reply().await.ok();
        host.call(&door.install, tenant).reply().await.refusal(422, "EXTENSION_ERROR");
        door.send("get", json!({"namespace": tenant, "key": "k"})).await.invalid("namespace");
        host.public("GET", &format!("/{tenant}")).reply().await.refusal(404, "NOT_FOUND");
        let page = host.admin("GET", "/metrics").reply().await.text();
        let series = page.lines().filter_map(|line| Some(line.rsplit_once(' ')?.0.to_owned()));
        series.collect::<BTreeSet<_>>()
    };
    work("first").await;
    assert_eq!(work("second").await, work("third").await);

    for (series, value) in [
        (r#"cubbyhole_http_requests_total{door="call",status="200"}"#, 3.0),
        (r#"cubbyhole_http_request_seconds_count{door="call"}"#, 6.0),
        (r#"cubbyhole_operation_seconds_count{operation="put"}"#, 3.0),
        (r#"cubbyhole_operation_errors_total{operation="get",code="invalid"}"#, 3.0),
        (r#"cubbyhole_guest_call_seconds_count{export="handler"}"#, 6.0),
        (r#"cubbyhole_guest_call_errors_total{export="handler",code="failed"}"#, 3.0),
        ("cubbyhole_commit_group_writes_sum", 3.0),
        ("cubbyhole_compile_seconds_count", 1.0),
        ("cubbyhole_installs", 3.0),
        ("cubbyhole_stored_keys", 3.0),
        ("cubbyhole_stored_bytes", 18.0),
    ] {
        assert_eq!(host.metric(series).await, value, "{series}");
    }

    let stats = host.admin_get("/v1/stats").await;
    assert_eq!((&stats["calls"]["count"], &stats["calls"]["errors"]), (&json!(6), &json!(3)));
    assert_eq!((&stats["requests"]["count"], &stats["totals"]["tenants"]), (&json!(9), &json!(3)));
    let length = |list: &Value| list.as_array().unwrap().len();
    assert_eq!(length(&stats["calls"]["buckets"]), length(&stats["bucketBoundsSeconds"]) + 1);
}

async fn the_sweeper_runs_and_reports(backend: Backend) {
    let mut host = Host::start_with(backend, &["--sweep-interval", "200ms", "--open-metrics"]);
    let record =
        format!("/v1/installs/{}/record?namespace=default&key=k", host.notes("acme").await);
    host.admin_send("PUT", &record, json!({"value": 1, "ttlSeconds": 1})).await.ok();
    assert!(host.serve.wait_for_stderr("expired=1").contains("milliseconds="));
    assert_eq!(host.cli.database().number("SELECT count(*) FROM records").await, 0);

    let open_metrics = host.request("GET", &host.serve.admin_url("/metrics")).reply().await;
    assert!(open_metrics.text().contains(r#"cubbyhole_swept_rows_total{cause="expired"} 1"#));
    assert!(host.serve.terminate().success());

    let host = Host::over(host.cli.clone(), &["--sweep-interval", "0"]);
    host.admin_send("PUT", &record, json!({"value": 1, "ttlSeconds": 1})).await.ok();
    let sweep = async || host.admin("POST", "/v1/sweep").reply().await.ok();
    eventually("a sweep on demand finds it", async || sweep().await["expired"] == 1).await;
}

#[tokio::test]
async fn a_removal_that_leaves_rows_is_only_accepted_and_the_metrics_show_what_is_owed() {
    let host = Host::start_with(Backend::Sqlite, &["--sweep-interval", "0"]);
    let (doomed, kept) = (host.notes("acme").await, host.notes("globex").await);
    for (install, key) in [(&doomed, "a"), (&doomed, "b"), (&kept, "expired")] {
        let record = format!("/v1/installs/{install}/record?namespace=default&key={key}");
        host.admin_send("PUT", &record, json!({"value": 1})).await.ok();
    }
    let jam = "UPDATE records SET expires_at = 1 WHERE length(key) > 1;
               CREATE TRIGGER jam BEFORE DELETE ON records BEGIN SELECT RAISE(ABORT, 'no'); END";
    host.cli.database().execute(jam).await;
    let removal = host.admin("DELETE", &format!("/v1/installs/{doomed}")).reply().await;
    assert_eq!((removal.status, &removal.json()["finished"]), (202, &json!(false)));

    let owed = async || {
        let rows = |cause| format!("cubbyhole_sweep_backlog_rows{{cause=\"{cause}\"}}");
        let installs = host.metric("cubbyhole_sweep_backlog_installs").await;
        [installs, host.metric(&rows("removed")).await, host.metric(&rows("expired")).await]
    };
    eventually("the backlog", async || owed().await == [1.0, 2.0, 1.0]).await;
    host.cli.database().execute("DROP TRIGGER jam").await;
    host.admin("POST", "/v1/sweep").reply().await.ok();
    eventually("an empty backlog", async || owed().await == [0.0; 3]).await;
}

async fn a_slow_write_and_a_slow_sweep_are_warned_of(backend: Backend) {
    let mut host = Host::start_with(backend, &["--sweep-interval", "0"]);
    let install = host.notes("acme").await;
    let record = |key| format!("/v1/installs/{install}/record?namespace=default&key={key}");
    host.admin_send("PUT", &record("old"), json!({"value": 1, "ttlSeconds": 999})).await.ok();
    host.cli.database().execute("UPDATE records SET expires_at = created_at").await;

    let lock = WriteLock::take(host.cli.database()).await;
    let hold = async {
        tokio::time::sleep(Duration::from_secs(3)).await;
        drop(lock);
    };
    let write =
        host.admin("PUT", &record("held-up")).json(&json!({"value": "confidential"})).reply();
    let (write, sweep, ()) = tokio::join!(write, host.admin("POST", "/v1/sweep").reply(), hold);
    write.ok();
    assert_eq!(sweep.ok()["expired"], 1);
    assert!(host.serve.wait_for_stderr("held-up").contains("slow operation"));
    assert!(host.serve.wait_for_stderr("the sweep took over a second").contains("expired=1"));
    assert!(!host.serve.stderr().contains("confidential"));
}
