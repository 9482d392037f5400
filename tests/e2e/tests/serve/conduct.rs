//! Limits, overload, a database that stalls or goes away, and shutdown.

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, Postgres, Signal, eventually, on_both};
use serde_json::json;
use tokio::net::TcpStream;

use crate::{
    doors::{Door, doors},
    host::{Exchange, Host},
    nats_bus::WriteLock,
    wire::Wire,
};

on_both!(
    a_write_that_cannot_get_its_lock_is_unavailable_and_not_applied,
    sigterm_finishes_requests_and_queued_writes,
);

const PUT: &str = r#"{"namespace":"default","key":"k","value":1}"#;

async fn begin_put(host: &Host, install: &str) -> Wire {
    let target = format!("PUT /v1/installs/{install}/storage");
    Wire::begin(host.serve.address(), &target, &host.operator, PUT.len()).await
}

#[tokio::test]
async fn one_tenant_cannot_take_every_request_and_overload_is_refused() {
    let host = Host::start_with(Backend::Sqlite, &["--max-requests", "4", "--body-timeout", "5m"]);
    let [busy, quiet] = doors(&host).await;
    let mut held = Vec::new();
    for _ in 0..3 {
        held.push(begin_put(&host, &busy.install).await);
    }
    let refused = busy.send("list", json!({})).await;
    refused.refusal(429, "RATE_LIMITED");
    assert_eq!(refused.header("retry-after"), Some("1"));
    quiet.send("list", json!({})).await.ok();

    held.push(begin_put(&host, &quiet.install).await);
    let refused = quiet.send("list", json!({})).await;
    refused.refusal(503, "UNAVAILABLE");
    assert_eq!(refused.header("retry-after"), Some("1"));
    host.anonymous("GET", "/healthz").reply().await.ok();
    assert_eq!(host.metric("cubbyhole_http_requests_in_flight").await, 4.0);

    // A client that goes away gives its place back.
    drop(held);
    eventually("places are free", async || busy.send("list", json!({})).await.status == 200).await;
}

#[tokio::test]
async fn a_connection_past_the_limit_is_told_so() {
    let host = Host::start_with(Backend::Sqlite, &["--max-connections", "2"]);
    let ask = async || {
        let mut wire = Wire::connect(host.serve.address()).await;
        wire.send_head("GET /healthz", "", &[]).await;
        let answer = wire.read_through("}").await;
        (wire, answer)
    };
    let held = [ask().await, ask().await];
    assert!(held.iter().all(|(_, answer)| answer.starts_with("HTTP/1.1 200")));
    let refused = host.anonymous("GET", "/healthz").reply().await;
    refused.refusal(503, "UNAVAILABLE");
    assert!(refused.text().contains("limit of 2 connections"));
    assert_eq!(host.metric("cubbyhole_http_connections_refused_total").await, 1.0);

    drop(held);
    eventually("a connection is free", async || ask().await.1.starts_with("HTTP/1.1 200")).await;
}

#[tokio::test]
async fn idle_and_slow_clients_are_let_go() {
    let patient = Host::start(Backend::Sqlite);
    let install = patient.notes("acme").await;
    let host = Host::over(patient.cli.clone(), &["--idle-timeout", "2s", "--body-timeout", "1s"]);
    let address = host.serve.address();

    let silent = Wire::connect(address).await;
    let mut half_a_head = Wire::connect(address).await;
    half_a_head.send("GET /healthz HTTP/1.1\r\nhost: ").await;
    let mut kept_alive = Wire::connect(address).await;
    kept_alive.send_head("GET /healthz", "", &[]).await;
    let mut half_a_body = begin_put(&host, &install).await;
    half_a_body.send(&PUT[..10]).await;

    assert_eq!(silent.read_to_close().await, "");
    assert!(!half_a_head.read_to_close().await.contains("200"));
    assert!(kept_alive.read_to_close().await.starts_with("HTTP/1.1 200"));
    let answer = half_a_body.read_to_close().await;
    assert!(answer.starts_with("HTTP/1.1 400") && answer.contains("within 1s"), "{answer}");
}

#[tokio::test]
async fn heads_and_bodies_without_a_length_are_bounded() {
    let host = Host::start(Backend::Sqlite);
    let target = format!("PUT /v1/installs/{}/storage", host.notes("acme").await);
    let padded = |bytes| host.anonymous("GET", "/healthz").header("x-padding", "x".repeat(bytes));
    padded(30_000).reply().await.ok();
    padded(40_000).reply().await.invalid("the limit is 32768");
    assert_eq!(padded(200_000).reply().await.status, 431);

    let mut wire = Wire::connect(host.serve.address()).await;
    wire.send_head(&target, &host.operator, &["transfer-encoding: chunked"]).await;
    for _ in 0..17 {
        wire.send(format!("10000\r\n{}\r\n", " ".repeat(0x10000))).await;
    }
    assert!(wire.read_through("over the limit of 1048576 bytes").await.starts_with("HTTP/1.1 400"));
}

#[tokio::test]
async fn a_connection_outlives_a_refusal_that_came_before_the_body() {
    let host = Host::start(Backend::Sqlite);
    let target = format!("PUT /v1/installs/{}/storage", host.notes("acme").await);
    let mut wire = Wire::connect(host.serve.address()).await;
    let length = format!("content-length: {}", PUT.len());
    wire.send_head(&target, "wrong", &[&length]).await;
    assert!(wire.read_through("}}").await.starts_with("HTTP/1.1 401"));
    wire.send(PUT).await;
    wire.send_head(&target, &host.operator, &[&length]).await;
    wire.send(PUT).await;
    assert!(wire.read_through("}").await.starts_with("HTTP/1.1 200"));
}

async fn a_write_that_cannot_get_its_lock_is_unavailable_and_not_applied(backend: Backend) {
    let patient = Host::start(backend);
    let [patient_door, _] = doors(&patient).await;
    let mut hasty = Host::over(patient.cli.clone(), &["--deadline", "1s"]);
    let lock = WriteLock::take(patient.cli.database()).await;
    for is_runner in [true, false] {
        let door = Door::new(&hasty, patient_door.install.clone(), is_runner);
        let refused = door.send("put", json!({"key": "k", "value": 1})).await;
        refused.refusal(503, "UNAVAILABLE");
        assert_eq!(refused.header("retry-after"), Some("1"));
    }
    drop(lock);
    assert!(hasty.serve.terminate().success());
    patient_door.send("get", json!({"key": "k"})).await.refusal(404, "NOT_FOUND");
}

#[tokio::test]
async fn a_commit_that_does_not_answer_in_time_has_an_unknown_outcome() {
    let patient = Host::start(Backend::Postgres);
    let install = patient.notes("acme").await;
    let hasty = Host::over(patient.cli.clone(), &["--deadline", "3s"]);
    // A deferred trigger runs inside the commit.
    let stall = "CREATE FUNCTION cubbyhole.stall() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM pg_sleep(60); RETURN NULL; END';
        CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON cubbyhole.records
            INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION cubbyhole.stall()";
    patient.cli.database().execute(stall).await;
    let door = Door::new(&hasty, install, true);
    let unknown = door.send("put", json!({"key": "k", "value": 1})).await;
    unknown.refusal(504, "OUTCOME_UNKNOWN");
    assert_eq!(unknown.header("retry-after"), None);
}

async fn sigterm_finishes_requests_and_queued_writes(backend: Backend) {
    let mut host = Host::start_with(backend, &["--body-timeout", "5m", "--drain-timeout", "5m"]);
    let install = host.notes("acme").await;
    let lock = WriteLock::take(host.cli.database()).await;
    let mut queued = Vec::new();
    for _ in 0..5 {
        let mut wire = begin_put(&host, &install).await;
        wire.send(PUT).await;
        queued.push(wire);
    }
    let mut unsent = begin_put(&host, &install).await;
    let mut idle = Wire::connect(host.serve.address()).await;
    idle.send_head("GET /healthz", "", &[]).await;
    idle.read_through("}").await;

    host.serve.signal(Signal::TERM);
    assert_eq!(idle.read_to_close().await, "");
    let address = host.serve.address();
    eventually("the port closes", async || TcpStream::connect(address).await.is_err()).await;
    let readiness = host.admin("GET", "/readyz").reply().await;
    assert_eq!((readiness.status, &readiness.json()["status"]), (503, &json!("draining")));

    drop(lock);
    unsent.send(PUT).await;
    for wire in queued.into_iter().chain([unsent]) {
        let answer = wire.read_to_close().await;
        assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
    }
    assert!(host.serve.wait().success());
    assert_eq!(host.cli.json(&["kv", "get", &install, "default", "k"])["revision"], 6);
}

#[tokio::test]
async fn a_client_cannot_hold_up_shutdown_for_ever() {
    let args = ["--body-timeout", "1h", "--drain-timeout", "1s"];
    let mut host = Host::start_with(Backend::Sqlite, &args);
    let stuck = begin_put(&host, &host.notes("acme").await).await;
    assert!(host.serve.terminate().success());
    assert_eq!(stuck.read_to_close().await, "");
    assert!(host.serve.stderr().contains("the time to drain is up"));
}

#[tokio::test]
async fn readiness_follows_the_database_and_health_does_not() {
    let mut postgres = Postgres::start();
    let host = Host::over(Cli::at(&postgres.url()), &["--deadline", "3s"]);
    let readiness = async || host.anonymous("GET", "/readyz").reply().await;
    eventually("it is ready", async || readiness().await.status == 200).await;

    postgres.stop();
    let away = readiness().await;
    assert_eq!(away.status, 503);
    assert_eq!(away.json(), json!({"status": "unavailable", "database": "unavailable"}));
    host.anonymous("GET", "/healthz").header("host", "runner.test").reply().await.ok();
    host.admin("GET", "/v1/tenants").reply().await.refusal(503, "UNAVAILABLE");

    postgres.restart();
    eventually("it is ready again", async || readiness().await.status == 200).await;
}

#[test]
fn a_port_that_is_taken_is_named() {
    let host = Host::start(Backend::Sqlite);
    let taken = host.serve.address().to_string();
    let complaint =
        host.cli.fails(1, &["serve", "--listen", &taken, "--admin-listen", "127.0.0.1:0"]);
    assert!(complaint.contains(&format!("cannot listen on {taken}")), "{complaint}");
}
