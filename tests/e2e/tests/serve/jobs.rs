//! Jobs under `serve`: the operator's routes, metrics and shutdown.

use std::net::TcpStream;

use cubbyhole_testkit::{Backend, Signal, eventually, on_both, wait_until};
use serde_json::{Value, json};

use crate::host::{Exchange, Host, Reply, column, fields, text};

on_both!(
    the_operator_adds_reads_retries_and_cancels_jobs,
    a_runner_with_no_jobs_runs_them_only_when_it_is_asked_to,
    sigterm_lets_a_job_finish_and_claims_no_more,
    sigterm_hands_back_a_job_that_outlasts_the_drain,
);

const SCRIPT: &str = "acme/script";
const JOBS: &str = "/v1/installs/acme%2Fscript/jobs";

/// Its schedule is due once in four years.
async fn install(host: &Host) -> String {
    let manifest = json!({
        "name": "script",
        "version": "1.0.0",
        "capabilities": ["storage", "jobs"],
        "functions": {"leap": {"schedule": "0 3 29 2 *", "time_zone": "Europe/Berlin"}},
    });
    host.publish(manifest, Some("script")).await;
    host.install("acme", "script").await
}

/// Adds a job that takes these steps, with any more fields, and gives its ID.
async fn add(host: &Host, steps: &str, mut job: Value) -> String {
    use base64::{Engine, engine::general_purpose::STANDARD};
    job["function"] = json!("run");
    job["inputBase64"] = json!(STANDARD.encode(steps));
    text(&host.admin_send("POST", JOBS, job).await.ok()["id"])
}

async fn post(host: &Host, rest: &str) -> Reply {
    host.admin("POST", &format!("{JOBS}/{rest}")).reply().await
}

async fn stored(host: &Host, key: &str) -> String {
    host.call("acme%2Fscript", "run").body(format!("get {key}")).reply().await.text()
}

async fn wait_for(host: &Host, key: &str) {
    eventually(key, async || stored(host, key).await != "-").await;
}

async fn the_operator_adds_reads_retries_and_cancels_jobs(backend: Backend) {
    let host = Host::start(backend);
    install(&host).await;
    let tomorrow = json!({"delaySeconds": 86_400, "key": "k", "attempts": 3, "caller": {"u": 1}});
    let later = add(&host, "add ran", tomorrow).await;
    let failing = add(&host, "fail", json!({"attempts": 1})).await;
    let failed = async || host.admin_get(&format!("{JOBS}?failed=true")).await;
    eventually("a failure", async || column(&failed().await, "id") == json!([failing])).await;
    assert_eq!(column(&failed().await, "lastError"), json!(["as asked"]));
    assert_eq!(host.cli.json(&["jobs", "list", SCRIPT, "--failed"]), failed().await);

    let page = host.admin_get(JOBS).await;
    assert_eq!(host.cli.json(&["jobs", "list", SCRIPT]), page);
    assert_eq!(fields(&page), "items nextCursor paused schedules");
    assert_eq!(
        fields(&page["items"][0]),
        "attempts createdAt dueAt function id intendedAt key lastError maxAttempts state"
    );
    assert_eq!(column(&page, "state"), json!(["waiting"]));
    let schedule = &page["schedules"][0];
    assert_eq!(fields(schedule), "dueAt function schedule timeZone");
    assert!(text(&schedule["dueAt"]).contains("-02-29T02:0"), "{schedule}");
    let job = host.admin_get(&format!("{JOBS}/{later}")).await;
    assert_eq!(host.cli.json(&["jobs", "show", SCRIPT, &later]), job);
    let shown = json!([job["key"], job["maxAttempts"], job["caller"], job["inputBase64"]]);
    assert_eq!(shown, json!(["k", 3, {"u": 1}, "YWRkIHJhbg=="]));

    for (series, expected) in [
        (r#"jobs{state="waiting"}"#, 1.0),
        (r#"jobs{state="failed"}"#, 1.0),
        (r#"job_attempts_total{outcome="failed"}"#, 1.0),
        ("job_lateness_seconds_count", 1.0),
    ] {
        let name = format!("cubbyhole_{series}");
        eventually(series, async || host.metric(&name).await == expected).await;
    }

    assert_eq!(stored(&host, "ran").await, "-");
    let retried = post(&host, &format!("{later}/retry")).await.ok();
    assert_eq!(retried, json!({"id": later, "paused": false}));
    wait_for(&host, "ran").await;
    assert_eq!(post(&host, &format!("{failing}/cancel")).await.ok(), json!({"deleted": true}));
    assert_eq!(failed().await["items"], json!([]));
    for id in [&failing, "nonsense"] {
        host.admin("GET", &format!("{JOBS}/{id}")).reply().await.refusal(404, "NOT_FOUND");
        for action in ["cancel", "retry"] {
            post(&host, &format!("{id}/{action}")).await.refusal(404, "NOT_FOUND");
        }
    }
}

#[tokio::test]
async fn a_bad_job_is_refused_with_its_cause() {
    let host = Host::start(Backend::Sqlite);
    let id = install(&host).await;
    for (mut job, words) in [
        (json!({"delaySeconds": -1}), "0 or more"),
        (json!({"delaySeconds": 1e300}), "366 days"),
        (json!({"dueAt": "9000-01-01T00:00:00Z"}), "366 days"),
        (json!({"dueAt": "tomorrow"}), "RFC 3339"),
        (json!({"dueAt": "2030-01-01T00:00:00Z", "delaySeconds": 1}), "only one of"),
        (json!({"input": 1, "inputBase64": "MQ=="}), "only one of"),
        (json!({"input": "x".repeat(65_536)}), "65536"),
        (json!({"attempts": 0}), "1 to 100"),
        (json!({"caller": "ada"}), "JSON object"),
    ] {
        job["function"] = json!("run");
        host.admin_send("POST", JOBS, job).await.invalid(words);
    }
    host.admin("GET", &format!("{JOBS}?cursor=x")).reply().await.invalid("cursor");
    let too_many = json!({"jobConcurrency": 1001});
    host.admin_send("PATCH", &format!("/v1/installs/{id}"), too_many).await.invalid("1 to 1000");
    assert_eq!(host.admin_get(JOBS).await["items"], json!([]));

    let notes = format!("/v1/installs/{}/jobs", host.notes("acme").await);
    host.admin_send("POST", &notes, json!({"function": "run"})).await.invalid("not ask for `jobs`");
    assert!(host.cli.fails(1, &["serve", "--job-lease", "10ms"]).contains("500 ms to an hour"));
}

async fn a_runner_with_no_jobs_runs_them_only_when_it_is_asked_to(backend: Backend) {
    let host = Host::start_with(backend, &["--no-jobs"]);
    let id = install(&host).await;
    add(&host, "add ran", json!({})).await;
    add(&host, "fail", json!({"attempts": 1})).await;
    add(&host, "add early", json!({"delaySeconds": 3600})).await;
    let overdue = async || host.metric("cubbyhole_job_overdue_seconds").await;
    eventually("the jobs to be a second late", async || overdue().await > 1.0).await;
    assert_eq!(stored(&host, "ran").await, "-");

    let first = host.admin_get(&format!("{JOBS}?limit=2")).await;
    let rest = host.admin_get(&format!("{JOBS}?cursor={}", text(&first["nextCursor"]))).await;
    assert_eq!(
        json!([column(&first, "attempts"), column(&rest, "attempts")]),
        json!([[0, 0], [0]])
    );

    host.configure(&id, json!({"grants": ["storage"]})).await;
    assert_eq!(host.admin_get(JOBS).await["paused"], true);
    assert_eq!(post(&host, "run").await.ok()["done"], 0);
    host.configure(&id, json!({"grants": ["storage", "jobs"]})).await;
    let counts = json!({"done": 1, "retrying": 0, "failed": 1, "handedBack": 0, "lost": 0});
    assert_eq!(post(&host, "run").await.ok(), counts);
    add(&host, "add ran", json!({})).await;
    assert_eq!(host.admin("POST", "/v1/jobs/run").reply().await.ok()["done"], 1);
    assert_eq!([stored(&host, "ran").await, stored(&host, "early").await], ["2", "-"]);
}

#[tokio::test]
async fn jobs_at_once_and_imported_jobs_are_the_operators_choice() {
    let host = Host::start(Backend::Sqlite);
    let id = install(&host).await;
    for (change, expected) in [
        (json!({"jobConcurrency": 2}), json!(2)),
        (json!({"public": true}), json!(2)),
        (json!({"jobConcurrency": null}), Value::Null),
    ] {
        assert_eq!(host.configure(&id, change).await["config"]["jobConcurrency"], expected);
    }

    add(&host, "add ran", json!({"delaySeconds": 3600})).await;
    let export = host.admin("GET", &format!("/v1/installs/{id}/export")).reply().await.bytes;
    let copy = format!("/v1/installs/{}", host.install("staging", "script").await);
    for (query, kept) in [("", 0), ("?jobs=true", 1)] {
        let import = host.admin("POST", &format!("{copy}/import{query}")).body(export.clone());
        let imported = import.reply().await.ok();
        assert_eq!([&imported["jobs"], &imported["droppedJobs"]], [kept, 1 - kept]);
        let page = host.admin_get(&format!("{copy}/jobs")).await;
        assert_eq!(page["items"].as_array().unwrap().len(), kept as usize);
    }
}

async fn sigterm_lets_a_job_finish_and_claims_no_more(backend: Backend) {
    let mut host = Host::start_with(backend, &["--call-timeout", "5m", "--drain-timeout", "5m"]);
    install(&host).await;
    let running = add(&host, "add begun; wait go; add ended", json!({})).await;
    wait_for(&host, "begun").await;
    post(&host, &format!("{running}/retry")).await.refusal(409, "CONFLICT");
    host.serve.signal(Signal::TERM);
    wait_until("the public port to close", || TcpStream::connect(host.serve.address()).is_err());

    // The admin listener stays up for as long as the job runs.
    let late = add(&host, "add late", json!({})).await;
    host.cli.ok(&["kv", "put", SCRIPT, "default", "go", "1"]);
    assert!(host.serve.wait().success());
    assert_eq!(host.cli.ok(&["kv", "get", SCRIPT, "default", "ended"]), "1");
    let left = host.cli.json(&["jobs", "list", SCRIPT]);
    assert_eq!(json!([column(&left, "id"), column(&left, "attempts")]), json!([[late], [0]]));
}

async fn sigterm_hands_back_a_job_that_outlasts_the_drain(backend: Backend) {
    // With such a lease, no runner would get the job in time unless it is handed back.
    let flags = ["--call-timeout", "5m", "--drain-timeout", "200ms", "--job-lease", "1h"];
    let mut host = Host::start_with(backend, &flags);
    install(&host).await;
    let id = add(&host, "add begun; wait go; put attempt $attempt", json!({"attempts": 1})).await;
    wait_for(&host, "begun").await;
    assert!(host.serve.terminate().success());
    let job = host.cli.json(&["jobs", "show", SCRIPT, &id]);
    assert_eq!(json!([job["state"], job["attempts"]]), json!(["waiting", 0]));

    host.cli.ok(&["kv", "put", SCRIPT, "default", "go", "1"]);
    host.serve.restart();
    wait_for(&host, "attempt").await;
    assert_eq!([stored(&host, "begun").await, stored(&host, "attempt").await], ["2", "1"]);
}
