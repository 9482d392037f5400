//! Each error that a plugin can get from the bridge.

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, Nats, block_on, eventually, on_both};
use serde_json::json;

use crate::nats_bus::{Bus, UNHURRIED, WriteLock};

on_both!(
    a_bad_request_is_refused_with_its_cause,
    a_bad_message_spoils_none_of_its_neighbours,
    the_operators_rules_hold_on_the_bus,
    a_rate_limit_counts_each_message_of_a_burst,
    creating_installs_can_be_turned_off,
    a_reply_that_cannot_fit_becomes_an_error,
    an_error_that_nobody_asked_for_is_logged_without_the_value,
    a_full_backlog_refuses_at_once_and_recovers,
    a_database_that_does_not_answer_is_a_database_error,
    a_broken_database_is_an_internal_error_with_a_reference,
);

const SET: &str = r#"{"key":"k","value":2}"#;
const GET: &str = r#"{"key":"k"}"#;
const STORAGE: &str = "capabilities = [\"storage\"]\n";

async fn a_bad_request_is_refused_with_its_cause(backend: Backend) {
    let bus = Bus::start(backend).await;
    bus.plugin.set("p", "k", json!(1)).await;
    let large = json!({"key": "k", "value": "x".repeat(65_535)}).to_string();
    let long_key = json!({"key": "k".repeat(256), "value": 2}).to_string();
    let long_prefix = json!({"prefix": "k".repeat(256)}).to_string();
    let long_name = format!("{}.get", "p".repeat(101));
    for (code, route, body, cause) in [
        ("INVALID_JSON", "p.set", r#"{"key":"k","value":"#, "line 1"),
        ("INVALID_JSON", "p.set", r#"{"key":"k","value":NaN}"#, "column"),
        ("INVALID_JSON", "p.set", r#"["k",2]"#, "object"),
        ("INVALID_JSON", "p.get", "", "object"),
        ("MISSING_FIELD", "p.set", r#"{"value":2}"#, "Missing required field: key"),
        ("MISSING_FIELD", "p.set", GET, "Missing required field: value"),
        ("MISSING_FIELD", "p.get", r#"{"key":null}"#, "Missing required field: key"),
        ("MISSING_FIELD", "p.delete", "{}", "Missing required field: key"),
        ("VALUE_TOO_LARGE", "p.set", &large, "65537 bytes"),
        ("VALUE_TOO_LARGE", "p.set", &large, "64 KiB"),
        ("INVALID_SUBJECT", "p", SET, "db.kv.<plugin>.<operation>"),
        ("INVALID_SUBJECT", "p.q.set", SET, "db.kv.<plugin>.<operation>"),
        ("INVALID_SUBJECT", "p.delte", GET, "did you mean `delete`"),
        ("INVALID_PLUGIN_NAME", "Trivia.set", SET, "a-z"),
        ("INVALID_PLUGIN_NAME", &long_name, GET, "100"),
        ("VALIDATION_ERROR", "p.get", r#"{"key":7}"#, "`key`"),
        ("VALIDATION_ERROR", "p.get", r#"{"key":""}"#, "255"),
        ("VALIDATION_ERROR", "p.get", r#"{"key":"a\u0000"}"#, "NUL"),
        ("VALIDATION_ERROR", "p.set", &long_key, "255"),
        ("VALIDATION_ERROR", "p.set", r#"{"key":"k","value":2,"ttl":0}"#, "2147483647"),
        ("VALIDATION_ERROR", "p.set", r#"{"key":"k","value":2,"ttl":-1}"#, "2147483647"),
        ("VALIDATION_ERROR", "p.set", r#"{"key":"k","value":2,"ttl":1.5}"#, "2147483647"),
        ("VALIDATION_ERROR", "p.set", r#"{"key":"k","value":2,"ttl":2147483648}"#, "2147483647"),
        ("VALIDATION_ERROR", "p.set", r#"{"key":"k","value":2,"ttl":"60"}"#, "whole number"),
        ("VALIDATION_ERROR", "p.set", r#"{"key":"k","valueBase64":"!"}"#, "base64"),
        ("VALIDATION_ERROR", "p.set", r#"{"key":"k","value":2,"valueBase64":""}"#, "not both"),
        ("VALIDATION_ERROR", "p.list", r#"{"limit":0}"#, "10000"),
        ("VALIDATION_ERROR", "p.list", r#"{"limit":10001}"#, "10000"),
        ("VALIDATION_ERROR", "p.list", r#"{"prefix":[]}"#, "`prefix`"),
        ("VALIDATION_ERROR", "p.list", &long_prefix, "255"),
    ] {
        let message = bus.plugin.refused(code, route, body).await;
        assert!(message.contains(cause), "{route} {body:.80}: {message}");
    }
    bus.plugin.refused("INVALID_JSON", "p.set", b"{\"key\":\"k\",\"value\":\"\xff\"}").await;
    assert_eq!(bus.plugin.get("p", "k").await, Some(json!(1)));
}

async fn a_bad_message_spoils_none_of_its_neighbours(backend: Backend) {
    let bus = Bus::start(backend).await;
    bus.cli.write("number.json", r#"{"type":"number"}"#);
    bus.install("p", &format!("{STORAGE}[namespaces.default]\nschema = \"number.json\""));
    let requests = (0..50).flat_map(|number| {
        let key = format!("k{number}");
        [("p.set", json!({"key": key, "value": 1})), ("p.set", json!({"key": key, "value": "x"}))]
    });
    let mut replies = bus.plugin.pipeline(requests).await;
    for _ in 0..100 {
        let (index, reply) = replies.next().await;
        let code = (index % 2 == 1).then_some("VALIDATION_ERROR");
        assert_eq!(reply["error_code"].as_str(), code, "{index}: {reply}");
    }
    assert_eq!(bus.plugin.ask("p.list", json!({})).await["count"], 50);
    assert_eq!(bus.plugin.get("p", "k49").await, Some(json!(1)));
}

async fn the_operators_rules_hold_on_the_bus(backend: Backend) {
    let bus = Bus::start(backend).await;
    bus.install("mute", "capabilities = []");
    for (route, body) in [("mute.set", SET), ("mute.get", GET), ("mute.list", "")] {
        assert!(bus.plugin.refused("UNAUTHORIZED", route, body).await.contains("`storage`"));
    }

    bus.install("p", STORAGE);
    bus.cli.ok(&["quota", "set", "bus/p", "--max-keys", "1"]);
    bus.plugin.set("p", "only", json!(1)).await;
    bus.plugin.refused("QUOTA_EXCEEDED", "p.set", SET).await;

    bus.cli.ok(&["archive", "bus/p"]);
    assert!(bus.plugin.refused("UNAUTHORIZED", "p.set", SET).await.contains("archived"));
    let get = async || bus.plugin.ask("p.get", json!({"key": "only"})).await;
    eventually("reads to stop", async || get().await["error_code"] == "UNAUTHORIZED").await;
    bus.cli.ok(&["restore", "bus/p"]);
    eventually("reads to resume", async || get().await["value"] == 1).await;
}

async fn a_rate_limit_counts_each_message_of_a_burst(backend: Backend) {
    let bus = Bus::start(backend).await;
    for (plugin, route) in [("reader", "reader.get"), ("writer", "writer.set")] {
        bus.install(plugin, STORAGE);
        bus.cli.ok(&["quota", "set", &format!("bus/{plugin}"), "--rate-limit", "5"]);
        let started = std::time::Instant::now();
        let burst = (0..300).map(|_| (route, json!({"key": "k", "value": 1})));
        let (mut replies, mut passed) = (bus.plugin.pipeline(burst).await, 0);
        for _ in 0..300 {
            match replies.next().await.1 {
                reply if reply["success"] == true => passed += 1,
                reply => assert_eq!(reply["error_code"], "RATE_LIMITED"),
            }
        }
        let allowed = 5 * (started.elapsed().as_secs() + 2);
        assert!((5..=allowed).contains(&passed), "{route}: {passed} passed");
    }
}

async fn creating_installs_can_be_turned_off(backend: Backend) {
    let args = [UNHURRIED, &["--nats-no-create"]].concat();
    let bus = Bus::start_with(Cli::on(backend), Nats::start(), &args).await;
    assert!(bus.plugin.refused("UNAUTHORIZED", "new.set", SET).await.contains("not installed"));
    assert_eq!(bus.plugin.get("new", "k").await, None);
    assert_eq!(bus.cli.json(&["installs", "bus"]), json!([]));
    bus.install("known", STORAGE);
    bus.plugin.set("known", "k", json!(1)).await;
}

async fn a_reply_that_cannot_fit_becomes_an_error(backend: Backend) {
    let nats = Nats::start_with("max_payload: 1024");
    let bus = Bus::start_with(Cli::on(backend), nats, UNHURRIED).await;
    bus.plugin.set("p", "k", json!(1)).await;
    bus.cli.ok(&["kv", "put", "bus/p", "default", "k", &"1".repeat(2000)]);
    assert!(bus.plugin.refused("VALUE_TOO_LARGE", "p.get", GET).await.contains("max_payload"));
}

async fn an_error_that_nobody_asked_for_is_logged_without_the_value(backend: Backend) {
    let args = [UNHURRIED, &["--log", "debug"]].concat();
    let mut bus = Bus::start_with(Cli::on(backend), Nats::start(), &args).await;
    bus.plugin.set("p", "line\nbreak\u{1b}[31m", json!("private-value")).await;
    bus.plugin.tell("p.set", json!({"key": "k", "value": "private-value", "ttl": -1})).await;
    let line = bus.serve.wait_for_stderr("VALIDATION_ERROR");
    assert!(line.contains("db.kv.p.set") && line.contains("TTL"), "{line}");
    let log = bus.serve.stderr();
    assert!(!log.contains("private-value") && !log.contains("line\nbreak"), "{log}");
    assert!(!log.contains("break\u{1b}"), "{log}");
}

async fn a_full_backlog_refuses_at_once_and_recovers(backend: Backend) {
    let args = [UNHURRIED, &["--nats-backlog", "20"]].concat();
    let bus = Bus::start_with(Cli::on(backend), Nats::start(), &args).await;
    bus.plugin.set("p", "first", json!(0)).await;
    let lock = WriteLock::take(bus.cli.database()).await;
    let burst = (0..100).map(|number| ("p.set", json!({"key": format!("k{number}"), "value": 0})));
    let mut replies = bus.plugin.pipeline(burst).await;
    // Ten may wait, beside at most ten that the store already has.
    for _ in 0..80 {
        let (_, reply) = replies.next().await;
        assert_eq!(reply["error_code"], "RATE_LIMITED");
        assert!(reply["message"].as_str().unwrap().contains("10 messages"), "{reply}");
    }
    assert_eq!(bus.plugin.get("other", "k").await, None);
    drop(lock);
    let mut written = 0;
    for _ in 0..20 {
        written += u64::from(replies.next().await.1["success"] == true);
    }
    assert!(written >= 10, "{written}");
    assert_eq!(bus.plugin.ask("p.list", json!({"prefix": "k"})).await["count"], written);
}

async fn a_database_that_does_not_answer_is_a_database_error(backend: Backend) {
    let args = ["--deadline", "3s", "--nats-lease", "600"];
    let bus = Bus::start_with(Cli::on(backend), Nats::start(), &args).await;
    bus.plugin.set("p", "k", json!(1)).await;
    let lock = WriteLock::take(bus.cli.database()).await;
    assert!(bus.plugin.refused("DATABASE_ERROR", "p.set", SET).await.contains("safe to retry"));
    drop(lock);
    bus.plugin.set("p", "later", json!(3)).await;
    assert_eq!(bus.plugin.get("p", "k").await, Some(json!(1)));
}

async fn a_broken_database_is_an_internal_error_with_a_reference(backend: Backend) {
    let mut bus = Bus::start(backend).await;
    bus.plugin.set("p", "k", json!(1)).await;
    bus.cli.database().execute("ALTER TABLE records RENAME TO mislaid").await;
    let message = bus.plugin.refused("INTERNAL_ERROR", "p.get", GET).await;
    assert!(!message.contains("records"), "{message}");
    let line = bus.serve.wait_for_stderr(message.rsplit(' ').next().unwrap());
    assert!(line.contains("records"), "{line}");
}

/// SQLite is in the runner's own process, so there an answer cannot get lost.
#[test]
fn a_commit_that_gets_no_answer_has_an_unknown_outcome() {
    const DIE_AT_COMMIT: &str = "
        CREATE FUNCTION die() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(10); RETURN NULL;
        END $$;
        CREATE CONSTRAINT TRIGGER die AFTER INSERT OR UPDATE ON records
            INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION die()";
    block_on(async {
        let bus = Bus::start(Backend::Postgres).await;
        bus.plugin.set("p", "k", json!(1)).await;
        bus.cli.database().execute(DIE_AT_COMMIT).await;
        bus.plugin.refused("OUTCOME_UNKNOWN", "p.set", SET).await;
    });
}
