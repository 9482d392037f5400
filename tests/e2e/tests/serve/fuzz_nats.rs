//! Mutated subjects and bodies on the bus: each gets a reply, and none is the bridge's fault.

use std::{collections::BTreeMap, net::SocketAddr};

use cubbyhole_rules::text::printable;
use cubbyhole_testkit::{Backend, mutations, on_both};
use serde_json::{Value, json, value::RawValue};

use crate::{
    host::{fields, text},
    nats_bus::Bus,
    wire::Wire,
};

on_both!(fuzzed_subjects_and_bodies, the_bridge_outlives_a_message_that_its_client_cannot_read);

const SET: &str = r#"{"key":"round","value":{"a":[1,"é"]},"ttl":60}"#;
const SENDERS_FAULTS: [&str; 6] = [
    "INVALID_JSON",
    "MISSING_FIELD",
    "VALUE_TOO_LARGE",
    "INVALID_SUBJECT",
    "INVALID_PLUGIN_NAME",
    "VALIDATION_ERROR",
];

/// A route as NATS can carry it: one word of text, with no empty part and no wildcard.
fn as_route(bytes: &[u8]) -> String {
    let route =
        String::from_utf8_lossy(&bytes[..bytes.len().min(900)]).replace(char::is_whitespace, "_");
    let parts =
        route.split('.').map(|part| if matches!(part, "" | "*" | ">") { "_" } else { part });
    parts.collect::<Vec<_>>().join(".")
}

/// The reply's error code, or `ok`.
fn outcome(reply: &str, case: &str) -> String {
    // A stored value need not be one that `Value` can hold.
    let members: BTreeMap<String, Box<RawValue>> = serde_json::from_str(reply).expect(case);
    if members["success"].get() == "true" {
        return "ok".to_owned();
    }
    let error: Value = serde_json::from_str(reply).expect(case);
    let (code, message) = (text(&error["error_code"]), text(&error["message"]));
    assert_eq!(fields(&error), "error_code message success", "{case}");
    assert!(SENDERS_FAULTS.contains(&&*code), "{case}\ngot {reply}");
    assert!(printable(&message) == message && message.len() < 4000, "{case}\ngot {reply}");
    code
}

async fn fuzzed_subjects_and_bodies(backend: Backend) {
    let mut bus = Bus::start(backend).await;
    let mut outcomes = BTreeMap::<String, u64>::new();
    let mut ask = async |route: &str, body: Vec<u8>| {
        let case = format!("{route:?} {}", body.escape_ascii());
        let reply = bus.plugin.ask_raw(route, body).await;
        *outcomes.entry(outcome(&reply, &case)).or_default() += 1;
    };
    for (route, sample) in [
        ("p.set", SET),
        ("p.set", r#"{"key":"round","valueBase64":"/wAB","ttl":null}"#),
        ("p.get", r#"{"key":"round"}"#),
        ("p.list", r#"{"prefix":"r","limit":10}"#),
        ("p.delete", r#"{"key":"round","other":1}"#),
    ] {
        for body in mutations(&[sample], 200) {
            ask(route, body).await;
        }
    }
    for route in mutations(&["trivia.set", "trivia.get", "a-b_c.list", "trivia.delete"], 400) {
        ask(&as_route(&route), SET.into()).await;
    }

    println!("{} inputs, by outcome: {outcomes:?}", outcomes.values().sum::<u64>());
    for expected in ["ok", "INVALID_JSON", "VALIDATION_ERROR", "INVALID_SUBJECT"] {
        assert!(outcomes.contains_key(expected), "none got {expected}");
    }
    assert!(bus.serve.terminate().success());
    let log = bus.serve.stderr();
    assert!(!log.contains("panicked") && !log.contains("lost the connection"), "{log}");
}

/// NATS passes these on, and the client library answers them by connecting again.
async fn the_bridge_outlives_a_message_that_its_client_cannot_read(backend: Backend) {
    let bus = Bus::start(backend).await;
    let mut wire = Wire::connect(SocketAddr::from(([127, 0, 0, 1], bus.nats.port()))).await;
    wire.send("CONNECT {\"verbose\":false,\"headers\":true}\r\n").await;
    let messages: [&[u8]; 3] = [
        b"PUB db.kv.\xff.get 2\r\n{}\r\n",
        b"PUB db.kv.p.get \xff 2\r\n{}\r\n",
        b"HPUB db.kv.p.get 4 6\r\njunk{}\r\n",
    ];
    for (index, message) in messages.into_iter().enumerate() {
        wire.send([message, b"PING\r\n"].concat()).await;
        wire.read_through("PONG").await;
        let set = json!({"key": "k", "value": index});
        // A request that meets the reconnection is lost, like any other.
        bus.plugin.ask_until_answered("p.set", set).await;
        let reply = bus.plugin.ask_until_answered("p.get", json!({"key": "k"})).await;
        assert_eq!(reply["value"], index);
    }
}
