//! The bridge's four operations, and the order in which they apply.

use std::collections::BTreeMap;

use async_nats::ConnectOptions;
use cubbyhole_e2e::{Cli, Outcome};
use cubbyhole_testkit::{Backend, Nats, Process, eventually, on_both, repository, tool};
use serde_json::{Value, json};

use crate::nats_bus::{Bus, Plugin, UNHURRIED, WriteLock, runner};

on_both!(
    each_operation_gives_its_exact_reply,
    values_come_back_byte_for_byte,
    other_doors_share_the_records,
    a_ttl_ends_a_record_and_a_later_set_clears_it,
    an_unknown_plugin_is_empty_until_its_first_set,
    a_deleted_tenant_is_refused_until_it_is_created_again,
    lists_are_sorted_and_say_when_they_are_cut,
    a_list_stops_at_the_servers_largest_message,
    a_burst_of_mixed_requests_applies_in_order,
    a_waiting_plugin_holds_up_no_other,
    a_prefix_moves_the_subjects,
    an_independent_client_does_all_four_operations,
);

async fn each_operation_gives_its_exact_reply(backend: Backend) {
    let bus = Bus::start(backend).await;
    let absent = r#"{"success":true,"exists":false}"#;
    let one_key = r#"{"success":true,"keys":["a"],"count":1,"truncated":false}"#;
    for (route, request, reply) in [
        ("trivia.set", r#"{"key":"a","value":[1],"ttl":null,"extra":1}"#, r#"{"success":true}"#),
        ("trivia.get", r#"{"key":"a","ttl":"x"}"#, r#"{"success":true,"exists":true,"value":[1]}"#),
        ("trivia.get", "\u{feff} {\"key\":\"b\"}\r\n", absent),
        ("quotes.get", r#"{"key":"a","plugin":"trivia","plugin_name":"trivia"}"#, absent),
        ("trivia.list", "{}", one_key),
        ("trivia.list", "", one_key),
        ("trivia.list", r#"{"prefix":null,"limit":null}"#, one_key),
        ("trivia.delete", r#"{"key":"a"}"#, r#"{"success":true,"deleted":true}"#),
        ("trivia.delete", r#"{"key":"a"}"#, r#"{"success":true,"deleted":false}"#),
        ("trivia.get", r#"{"key":"a"}"#, absent),
    ] {
        assert_eq!(bus.plugin.ask_raw(route, request).await, reply, "{route} {request}");
    }
}

async fn values_come_back_byte_for_byte(backend: Backend) {
    let bus = Bus::start(backend).await;
    for field in [
        r#""value":null"#,
        r#""value":{"id":12345678901234567890123,"s":"\u0000","b":1.10, "a":1e400}"#,
        r#""value":"é\u00e9\ud800""#,
        &format!(r#""value":"{}""#, "x".repeat(65_534)),
        r#""valueBase64":"/wAB""#,
        r#""valueBase64":"""#,
    ] {
        let set = bus.plugin.ask_raw("trivia.set", format!(r#"{{"key":"k",{field}}}"#)).await;
        assert_eq!(set, r#"{"success":true}"#);
        let got = bus.plugin.ask_raw("trivia.get", r#"{"key":"k"}"#).await;
        assert_eq!(got, format!(r#"{{"success":true,"exists":true,{field}}}"#));
    }
}

async fn other_doors_share_the_records(backend: Backend) {
    let bus = Bus::start(backend).await;
    bus.plugin.set("trivia", "a/b c", json!({"n": 1})).await;
    assert_eq!(bus.cli.ok(&["kv", "get", "bus/trivia", "default", "a/b c"]), r#"{"n":1}"#);
    bus.cli.ok(&["kv", "put", "bus/trivia", "default", "from-cli", "[2]"]);
    assert_eq!(bus.plugin.get("trivia", "from-cli").await, Some(json!([2])));

    bus.cli.ok(&["tenant", "create", "other"]);
    bus.install("quotes", "capabilities = [\"storage\"]");
    bus.cli.ok(&["install", "other", "quotes"]);
    bus.cli.ok(&["kv", "put", "other/quotes", "default", "theirs", "1"]);
    assert_eq!(bus.plugin.get("quotes", "theirs").await, None);
}

async fn a_ttl_ends_a_record_and_a_later_set_clears_it(backend: Backend) {
    let bus = Bus::start(backend).await;
    for (key, ttl) in [("kept", json!(1)), ("kept", json!(null)), ("long", json!(2_147_483_647))] {
        let reply = bus.plugin.ask("trivia.set", json!({"key": key, "value": 1, "ttl": ttl})).await;
        assert_eq!(reply["success"], true);
    }
    let brief = bus.plugin.ask("trivia.set", json!({"key": "brief", "value": 1, "ttl": 1})).await;
    assert_eq!(brief["success"], true);
    eventually("the expiry", async || bus.plugin.get("trivia", "brief").await.is_none()).await;
    assert_eq!(bus.plugin.ask("trivia.list", json!({})).await["keys"], json!(["kept", "long"]));
}

#[tokio::test]
async fn a_field_that_changes_a_request_is_honoured_in_any_spelling_or_refused() {
    let bus = Bus::start(Backend::Sqlite).await;
    let harmless = r#""request_id":7,"namespace":"default","metadata":{},"ifRevision":null"#;
    for request in [
        r#"{"key":"a","value":1,"ttl_seconds":1}"#,
        r#"{"key":"b","value":1,"ttlSeconds":1,"ttl":null}"#,
        r#"{"Key":"c","Value":1,"TTL":1,"ttl_seconds":1}"#,
        &format!(r#"{{"key":"kept","value_base64":"MQ==",{harmless}}}"#),
        r#"{"key":"other","value":1,"ttl_seconds":null}"#,
    ] {
        assert_eq!(bus.plugin.ask_raw("p.set", request).await, r#"{"success":true}"#, "{request}");
    }
    let keys = async |request| bus.plugin.ask("p.list", request).await["keys"].clone();
    eventually("the expiry", async || keys(json!({})).await == json!(["kept", "other"])).await;
    assert_eq!(keys(json!({"key_prefix": "k", "offset": 0})).await, json!(["kept"]));

    for (route, field, value) in [
        ("p.set", "ttl_seconds", json!(9)),
        ("p.set", "ttl_ms", json!(500)),
        ("p.set", "expires_at", json!("2040-01-01T00:00:00Z")),
        ("p.set", "keepTtl", json!(true)),
        ("p.set", "ifRevision", json!(0)),
        ("p.set", "nx", json!(true)),
        ("p.set", "overwrite", json!(false)),
        ("p.set", "metadata", json!({"by": "me"})),
        ("p.delete", "if_revision", json!(7)),
        ("p.delete", "namespace", json!("drafts")),
        ("p.get", "namespace", json!("drafts")),
        ("p.list", "cursor", json!("kept")),
        ("p.list", "offset", json!(1)),
    ] {
        let request = json!({"key": "kept", "value": 2, "ttl": 60, field: value}).to_string();
        let message = bus.plugin.refused("VALIDATION_ERROR", route, request).await;
        assert!(message.contains(field), "{message}");
    }
    assert_eq!(bus.plugin.get("p", "kept").await, Some(json!(1)));
}

async fn an_unknown_plugin_is_empty_until_its_first_set(backend: Backend) {
    let bus = Bus::start(backend).await;
    assert_eq!(bus.plugin.get("new", "k").await, None);
    assert_eq!(bus.plugin.ask("new.list", json!({})).await["count"], 0);
    assert_eq!(bus.plugin.ask("new.delete", json!({"key": "k"})).await["deleted"], false);
    bus.plugin.refused("VALIDATION_ERROR", "new.set", r#"{"key":"k","value":1,"ttl":0}"#).await;
    assert_eq!(bus.cli.json(&["installs", "bus"]), json!([]));

    assert_eq!(bus.plugin.get("new", "k").await, None);
    bus.plugin.tell("new.set", json!({"key": "k", "value": 1})).await;
    assert_eq!(bus.plugin.get("new", "k").await, Some(json!(1)));
    let installs = bus.cli.json(&["installs", "bus"]);
    assert_eq!(installs[0]["name"], "new");
    assert_eq!(installs[0]["config"]["grants"], json!(["storage"]));

    bus.cli.ok(&["uninstall", "bus/new", "--yes"]);
    bus.plugin.set("new", "again", json!(2)).await;
    assert_eq!(bus.plugin.ask("new.list", json!({})).await["keys"], json!(["again"]));
}

async fn a_deleted_tenant_is_refused_until_it_is_created_again(backend: Backend) {
    let bus = Bus::start(backend).await;
    bus.cli.ok(&["tenant", "delete", "bus", "--yes"]);
    let set = json!({"key": "k", "value": 1});
    let message = bus.plugin.refused("UNAUTHORIZED", "trivia.set", set.to_string()).await;
    assert!(message.contains("tenant was deleted"), "{message}");
    bus.cli.ok(&["tenant", "create", "bus"]);
    eventually("a set", async || {
        bus.plugin.ask("trivia.set", set.clone()).await["success"] == true
    })
    .await;
}

async fn lists_are_sorted_and_say_when_they_are_cut(backend: Backend) {
    let bus = Bus::start(backend).await;
    let numbered = (0..2500).map(|number| format!("n{number:04}"));
    for key in ["ab", "B", "a_z", "a%", "é"].map(String::from).into_iter().chain(numbered) {
        bus.plugin.tell("trivia.set", json!({"key": key, "value": 0})).await;
    }
    for (request, first, last, count, truncated) in [
        (json!({"limit": 4}), "B", "ab", 4, true),
        (json!({"prefix": "a"}), "a%", "ab", 3, false),
        (json!({"prefix": "a", "limit": 3}), "a%", "ab", 3, false),
        (json!({"prefix": "a%"}), "a%", "a%", 1, false),
        (json!({"prefix": "a_"}), "a_z", "a_z", 1, false),
        (json!({"prefix": "n"}), "n0000", "n0999", 1000, true),
        (json!({"prefix": "n0"}), "n0000", "n0999", 1000, false),
        (json!({"prefix": "n", "limit": 2499}), "n0000", "n2498", 2499, true),
        (json!({"prefix": "", "limit": 10_000}), "B", "é", 2505, false),
    ] {
        let reply = bus.plugin.ask("trivia.list", request.clone()).await;
        let keys: Vec<String> = serde_json::from_value(reply["keys"].clone()).unwrap();
        assert!(keys.is_sorted_by(|a, b| a < b), "{request}");
        assert_eq!((&*keys[0], &*keys[keys.len() - 1], keys.len()), (first, last, count));
        assert_eq!((&reply["count"], &reply["truncated"]), (&json!(count), &json!(truncated)));
    }
}

async fn a_list_stops_at_the_servers_largest_message(backend: Backend) {
    let bus = Bus::start(backend).await;
    let key = |number: usize| format!("{number:0255}");
    for number in 0..10_000 {
        bus.plugin.tell("trivia.set", json!({"key": key(number), "value": 0})).await;
    }
    let text = bus.plugin.ask_raw("trivia.list", r#"{"limit":10000}"#).await;
    let largest = bus.plugin.0.max_payload();
    assert!((largest - 260..=largest).contains(&text.len()), "{} of {largest}", text.len());
    let reply: Value = serde_json::from_str(&text).unwrap();
    let count = reply["count"].as_u64().unwrap() as usize;
    assert_eq!(reply["keys"], json!((0..count).map(key).collect::<Vec<_>>()));
    assert_eq!(reply["truncated"], true);
    assert_eq!(bus.plugin.get("trivia", &key(9999)).await, Some(json!(0)));
}

async fn a_burst_of_mixed_requests_applies_in_order(backend: Backend) {
    let bus = Bus::start(backend).await;
    let (mut requests, mut expected) = (Vec::new(), Vec::new());
    let mut models = [("one", BTreeMap::new()), ("two", BTreeMap::new())];
    let mut seed = 7_u64;
    for step in 0..800 {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        let (plugin, model) = &mut models[(seed >> 63) as usize];
        let key = format!("k{}", (seed >> 40) % 3);
        let (operation, reply) = match (seed >> 50) % 10 {
            0..=3 => {
                model.insert(key.clone(), step);
                ("set", json!({"success": true}))
            }
            4..=5 => ("delete", json!({"success": true, "deleted": model.remove(&key).is_some()})),
            6..=8 => match model.get(&key) {
                Some(value) => ("get", json!({"success": true, "exists": true, "value": value})),
                None => ("get", json!({"success": true, "exists": false})),
            },
            _ => {
                let (keys, count) = (model.keys().collect::<Vec<_>>(), model.len());
                ("list", json!({"success": true, "keys": keys, "count": count, "truncated": false}))
            }
        };
        requests.push((format!("{plugin}.{operation}"), json!({"key": key, "value": step})));
        expected.push(reply);
    }
    let sent = requests.iter().map(|(route, body)| (route.as_str(), body.clone()));
    let mut replies = bus.plugin.pipeline(sent).await;
    for _ in 0..expected.len() {
        let (index, reply) = replies.next().await;
        assert_eq!(reply, expected[index], "request {index}: {:?}", requests[index]);
    }
}

async fn a_waiting_plugin_holds_up_no_other(backend: Backend) {
    let bus = Bus::start(backend).await;
    bus.plugin.set("slow", "k", json!("old")).await;
    bus.plugin.set("quick", "k", json!("quick")).await;
    let lock = WriteLock::take(bus.cli.database()).await;
    let mut replies = bus
        .plugin
        .pipeline([
            ("slow.set", json!({"key": "k", "value": "new"})),
            ("slow.get", json!({"key": "k"})),
            ("quick.get", json!({"key": "k"})),
        ])
        .await;
    assert_eq!(
        replies.next().await,
        (2, json!({"success": true, "exists": true, "value": "quick"}))
    );
    drop(lock);
    assert_eq!(replies.next().await, (0, json!({"success": true})));
    assert_eq!(replies.next().await, (1, json!({"success": true, "exists": true, "value": "new"})));
}

async fn a_prefix_moves_the_subjects(backend: Backend) {
    let (cli, nats) = (Cli::on(backend), Nats::start());
    let _serve = runner(&cli, &nats.url(), &[UNHURRIED, &["--nats-prefix", "eu.prod"]].concat());
    let plugin = Plugin::connect(&nats.url(), ConnectOptions::new()).await;
    plugin.wait_for_answer("eu.prod.db.kv.trivia.list").await;
    let set = plugin.0.request("eu.prod.db.kv.trivia.set", r#"{"key":"k","value":1}"#.into()).await;
    assert_eq!(set.unwrap().payload, r#"{"success":true}"#);
    assert_eq!(cli.ok(&["kv", "get", "bus/trivia", "default", "k"]), "1");
    assert!(plugin.has_no_responders("db.kv.trivia.list").await);
}

async fn an_independent_client_does_all_four_operations(backend: Backend) {
    let bus = Bus::start(backend).await;
    let script = repository().join("tests/e2e/tests/serve/nats_client.py");
    let mut python = bus.cli.program(tool("python"));
    let outcome = Outcome::of(Process::spawn(python.arg(script).arg(bus.nats.url())));
    assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
    assert_eq!(bus.cli.ok(&["kv", "get", "bus/python", "default", "score:bo"]), "null");
}
